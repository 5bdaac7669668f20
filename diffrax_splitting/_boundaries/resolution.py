"""Steps that no bridge describes, and what is still known of them.

That is so if the drift undoes the noise within a step, and if the noise vanishes on the
boundary. A bridge would then give too high a chance of a hit. "Steps that no bridge
describes" in `docs/mathematics.md` has the bounds that stand in for it.
"""

import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.loops import without_derivatives
from .._sde.equation import Equation
from .._sde.fields import ItoDiffusion
from .._util import checks
from .._util.trees import add, scaled
from .._util.types import Tree
from .bridge import Bridge
from .distances import FEW_DISTANCES, Each, Response, Which, any_of, least, picked

# The noise vanishes on a boundary if it is below this share of the step's own.
_VANISHING = 0.03
# Beyond this exponent the chance of a dip is below any rounding.
NEVER = 100.0
# Noise that vanishes as a higher power of the distance than this never gets there.
_STEEP = 0.75
_ROOT = 0.45  # and as a higher power than this, not against a strong inward drift


class Resolution(NamedTuple):
    is_unresolved: Which
    exponents: Each  # If unresolved, the chance of a dip is exp(-exponent) at most.


class _Across:
    """The fields along two lines across one boundary: the noise's, and the shortest."""

    def __init__(self, bridge: Bridge, which: Which):
        self.bridge = bridge
        self.which = which
        self.equation = bridge.distances.equation
        self.t, self.y = bridge.middle
        response = bridge.response
        self.spread = picked(which, bridge.spreads)
        self.unit = bridge.root_h * response.unit_loadings(which, bridge.volatilities)
        # Each moves the distance by its spread. The noise's own line may cross a place
        # where it vanishes, such as Heston's zero variance, which a path can go around.
        self.kick = response.diffusion(self.unit)
        self.normal = scaled(self.spread, response.shortest_move(which))
        # All lengths are in units of the spread.
        self.distance = picked(which, response.values) / self.spread

    def is_unresolved(self) -> Array:
        return (abs(self.damping()) > 1) | self.vanishes()

    def damping(self) -> Array:
        """λh, where the drift pulls the distance back at the rate λ."""
        if not any(map(self.equation.reads_state, self.equation.drifts)):
            return jnp.zeros_like(self.spread)
        return self._drift(self.y) - self._drift(self._moved(1.0, self.kick))

    def vanishes(self) -> Array:
        if self.equation.is_additive:
            return jnp.zeros_like(self.spread, bool)
        return ~(self._noise(-self.distance) >= _VANISHING)

    def least_exponent(self, exponent: Array) -> Array:
        """From the bridge's own, which is too small."""
        of_damped = jnp.where(self.damping() > 1, self._exponent_if_damped(), 0)
        of_vanishing = jnp.where(
            self.vanishes(), self._exponent_if_vanishing(exponent), 0
        )
        return jnp.fmax(exponent, jnp.fmax(of_damped, of_vanishing))

    def _exponent_if_damped(self) -> Array:
        z = self.damping()
        nearer_end = picked(
            self.which, jnp.minimum(self.bridge.before, self.bridge.after)
        )
        # In stationary deviations: from the mean to the boundary, and to the nearer end.
        b = (self.distance + self._drift(self.y) / z) * jnp.sqrt(2 * z)
        x = jnp.maximum(b - nearer_end / self.spread * jnp.sqrt(2 * z), 0)
        return jnp.where(b > 1, (b**2 - x**2) / 2 - jnp.log((2 + z) * b), 0)

    def _exponent_if_vanishing(self, exponent: Array) -> Array:
        power = jnp.log(self._noise(-self.distance / 8)) / jnp.log(7 / 8)
        inflow = self._drift(self._moved(-self.distance, self.normal))
        dimension = 4 * inflow * self.distance  # of the Bessel process, if power is 1/2
        # In Stratonovich's sense, no drift at all still pushes a path back inside.
        is_ito = bool(self.equation.marked(ItoDiffusion))
        rounding = 1e-4 * abs(self._drift(self.y)) * self.distance
        cannot_return = dimension <= (rounding if is_ito else -1)
        cannot_arrive = (power > _STEEP) | ((power > _ROOT) & (dimension >= 2))
        # Where the noise is constant, the boundary is further by 1 / (1 - power).
        bound = exponent / (1 - jnp.clip(power, 0, 1 / 2)) ** 2 - jnp.log(2.0)
        return jnp.where(cannot_return | cannot_arrive, NEVER, bound)

    def _moved(self, spreads: Array | float, direction: Tree) -> Tree:
        moved = add(self.y, spreads, direction)
        return checks.like_state(moved, self.y, "The diffusion")

    def _drift(self, y: Tree) -> Array:
        """How far it moves the distance in a step."""
        drift = self.bridge.distances.drift(self.t, y, self.bridge.interval.h)
        return picked(self.which, self.bridge.response.slopes(drift)) / self.spread

    def _noise(self, spreads: Array) -> Array:
        """The same for the noise, so many spreads further inside than the middle."""
        y = self._moved(spreads, self.normal)
        response = Response(self.bridge.distances, self.t, y)
        return abs(picked(self.which, response(self.unit))) / self.spread


def _is_always_resolved(equation: Equation) -> bool:
    return equation.is_additive and not any(map(equation.reads_state, equation.drifts))


def is_unresolved(bridge: Bridge, exponents: Each, among: Which) -> Array:
    """Whether no bridge describes one of these. Of many, the nearest answers."""
    if _is_always_resolved(bridge.distances.equation):
        return jnp.zeros((), bool)
    count = len(exponents)
    each = jnp.eye(count, dtype=bool) if count <= FEW_DISTANCES else [least(exponents)]
    found = (any_of(x & among) & _Across(bridge, x).is_unresolved() for x in each)
    return functools.reduce(jnp.logical_or, found)


def resolution_of(bridge: Bridge, exponents: Each) -> Resolution:
    """For a bridge with these `exponents`, which must have no derivative."""
    count = len(exponents)
    may_dip = (exponents > 0) & (exponents < NEVER)
    resolved = Resolution(jnp.zeros_like(may_dip), exponents)
    if _is_always_resolved(bridge.distances.equation):
        return resolved
    has_doubt = without_derivatives(lambda: is_unresolved(bridge, exponents, may_dip))

    def of_one(number: Array) -> Resolution:
        across = _Across(bridge, jnp.arange(count) == number)
        exponent = across.least_exponent(picked(across.which, exponents))
        return Resolution(across.is_unresolved(), exponent)

    def bounded() -> Resolution:
        found = lax.map(of_one, jnp.arange(count))
        is_found = has_doubt & may_dip & found.is_unresolved
        return Resolution(is_found, jnp.where(is_found, found.exponents, exponents))

    return lax.cond(
        eqxi.unvmap_any(has_doubt), lambda: without_derivatives(bounded), lambda: resolved
    )
