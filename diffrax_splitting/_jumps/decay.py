"""The decay that a `linear_drift` gives to jumps within a step.

Strang's splitting moves each jump to an end of its step, where a stiff mode would keep
all of it or none. So between the jumps of half a step, the state relaxes as the linear
drift would have it. "Jumps beside a linear drift" in `docs/mathematics.md` has the
equations, in these symbols.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._sde.equation import Equation
from .._sde.interval import Interval
from .._sde.ito import is_correction
from .._solvers.exponential.modes import exponents, stiffness_of
from .._util.trees import add, difference, subtract, where, where_finite
from .._util.types import Tree

# A mode with a smaller |z| is left to Strang's splitting, which is then off by 2e-4.
_RESOLVED = 0.05


class Relaxing(NamedTuple):
    """The state `y`, of which the part `transient` decays."""

    y: Tree
    transient: Tree


class Handover(NamedTuple):
    """How the early jumps reach the end of the step."""

    start: Tree  # of the solver's step, which damps the share w of them
    leftover: Tree  # in the middle of the step, of what that share does not account for
    has_jumped: Array


def _faded(z: Array) -> Array:
    x = jnp.clip(abs(z) / _RESOLVED - 1, 0, 1)
    return z * (x * x * (3 - 2 * x))


class LinearDecay:
    """Over one step."""

    def __init__(self, equation: Equation, interval: Interval):
        self.equation = equation
        self.interval = interval
        self.true_z = jax.tree.structure(equation.y).unflatten(
            exponents(equation, interval.h)
        )
        self.z = jax.tree.map(_faded, self.true_z)

    @property
    def fastest(self) -> Array:
        """The largest |z| of half a step."""
        sizes = [jnp.max(abs(z), initial=0) for z in jax.tree.leaves(self.z)]
        return lax.stop_gradient(jnp.max(jnp.stack(sizes)) / 2)

    def first_rest(self) -> Tree:
        """The level to which the start of the solve relaxes."""
        return subtract(self.equation.y, self._from_equilibrium(self.equation.y))

    def relaxed(self, now: Relaxing, share: Array) -> Relaxing:
        """After this share of half a step."""

        def change(z: Array, transient: Array) -> Array:
            return jnp.expm1(-z * share.astype(z.real.dtype) / 2) * transient

        changes = jax.tree.map(change, self.z, now.transient)
        return Relaxing(add(now.y, 1, changes), add(now.transient, 1, changes))

    def early(self, y0: Tree, rest: Tree) -> Relaxing:
        """Where the first half starts."""
        return Relaxing(
            y0, self._blended(self._from_equilibrium(y0), difference(y0, rest))
        )

    def handover(self, early: Relaxing, middle: Tree, has_jumped: Array) -> Handover:
        """From the start and the end of the first half."""
        jumped = difference(middle, self.relaxed(early, jnp.ones(())).y)

        def start(z: Array, y0: Array, middle: Array, jumped: Array) -> Array:
            return jnp.where(z == 0, middle, y0 + _share_of_solver(z) * jumped)

        leftover = self._times(
            lambda z: 1 - _share_of_solver(z) * jnp.exp(-z / 2), jumped
        )
        return where(
            has_jumped,
            Handover(
                jax.tree.map(start, self.z, early.y, middle, jumped), leftover, has_jumped
            ),
            Handover(early.y, jax.tree.map(jnp.zeros_like, leftover), has_jumped),
        )

    def kept(self, handover: Handover) -> Tree:
        """What the leftover adds to the end of the solver's step."""
        return self._times(lambda z: jnp.exp(-z / 2), handover.leftover)

    def late(self, y1: Tree, handover: Handover, rest: Tree) -> Relaxing:
        """Where the second half starts, so that without a jump it ends at `y1`."""
        of_solver = subtract(y1, self.kept(handover))
        # Each mode is either taken back from the end, or forwards from the start.
        backwards = self._times(_share_of_solver, self._from_equilibrium(of_solver))
        forwards = self._times(
            lambda z: jnp.exp(-z / 2), difference(handover.start, rest)
        )
        transient = add(self._blended(backwards, forwards), 1, handover.leftover)
        change = self._times(lambda z: jnp.expm1(-z / 2), transient)
        return Relaxing(subtract(y1, change), transient)

    def _from_equilibrium(self, y: Tree) -> Tree:
        """The drift over its rate. Itô's correction is part of the noise."""
        equation = self.equation
        controls = equation.drift_controls(self.interval.h)
        controls = {x: h for x, h in controls.items() if not is_correction(x.original)}

        def each(z: Array, drift: Array) -> Array:
            relaxes = abs(z) > _RESOLVED
            return jnp.where(relaxes, -drift / jnp.where(relaxes, z, 1), 0)

        drift = equation.vf_prod(self.interval.at(1 / 2), y, controls)
        return where_finite(jax.tree.map(each, self.true_z, drift))

    def _blended(self, if_slow: Tree, if_stiff: Tree) -> Tree:
        """A stiff mode's noise is renewed as fast as it decays, so that is left out."""
        return add(if_slow, 1, self._times(stiffness_of, subtract(if_stiff, if_slow)))

    def _times(self, factor: Callable[[Array], Array], tree: Tree) -> Tree:
        return jax.tree.map(lambda z, x: factor(z) * x, self.z, tree)


def _share_of_solver(z: Array) -> Array:
    """w, which takes a slow mode back by half a step, and leaves a stiff one as it is."""
    return jnp.exp((z - stiffness_of(z) * z.real) / 2)
