"""Linear modes over one step of an exponential method.

"Stiff steps" in `docs/mathematics.md` has the equations.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ... import paths
from ..._brownian.increments import SCALES
from ..._sde.equation import Equation, Increments, Term
from ..._sde.interval import Interval
from ..._sde.linear import LinearDrift
from ..._splitting.outline import noise_of_pieces
from ..._util.special import phi, root
from ..._util.trees import add
from ..._util.types import Scalar, Tree
from .decay import kept_noise

# The correlation of each path's middle piece C̃ with the scaled W, H and K.
_CORRELATIONS = {
    paths.SO2_cubic: (0.86386, 0.0, -0.39904),
    paths.SO2_smooth: (0.5**0.5, 0.0, -(0.5**0.5)),
}
# Where σ is read, as shares of the step before its end. A stiff mode sees only the last.
_LAGS = (0.0, 1 / 256, 1 / 32, 1 / 4, 1 / 2, 1.0)


def linear_terms(equation: Equation) -> list[Term]:
    return [term for term in equation.drifts if isinstance(term.field, LinearDrift)]


def stiffness_of(z: Array) -> Array:
    """From 0 for a mode that a step resolves, smoothly to 1 for one that it does not."""
    x = jnp.clip((z.real - 0.5) / 1.5, 0, 1)
    return x * x * (3 - 2 * x)


def _dot(weights: Sequence, values: Sequence) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, weights, values))


def _at_lag(lag: Array, values: Sequence[Array]) -> Array:
    """Interpolates `values`, which are at `_LAGS`, for each mode."""
    total = values[0]
    for low, high, a, b in zip(_LAGS, _LAGS[1:], values, values[1:], strict=False):
        total = total + jnp.clip((lag - low) / (high - low), 0, 1) * (b - a)
    return total


def _remembered(
    z: Array, at_end: Sequence, noises: Sequence
) -> tuple[list, Array | float]:
    """σ as a mode remembers it times the scaled W, H, K and C̃, and what σ's change adds.

    Gauss's two points for the mode's memory give the exact variance if σ is linear.
    """
    if len(noises) == 1:
        return list(noises[0]), 0.0
    r = 2 * jnp.maximum(z.real, -1)
    when = phi(2, r) / phi(1, r)
    # 1 - when, and the deviation, in forms that do not cancel for a stiff mode.
    safe = jnp.maximum(r, 1)
    tail = jnp.exp(-safe) / -jnp.expm1(-safe)
    lag = jnp.where(r > 1, 1 / safe - tail, 1 - when)
    variance = jnp.where(
        r > 1, safe**-2 - tail * (1 + tail), 2 * phi(3, r) / phi(1, r) - when**2
    )
    early, late = (
        [_at_lag(lag + side * root(variance), x) for x in zip(*noises, strict=True)]
        for side in (1, -1)
    )
    # The change acts through the part of H that is independent of the rest.
    total = _dot(at_end, list(map(jnp.conj, at_end))).real
    across = [(i == 1) - a * jnp.conj(at_end[1]) / total for i, a in enumerate(at_end)]
    size = jnp.sqrt(total / across[1].real)
    change = _dot(across, [(a - b) / 2 for a, b in zip(early, late, strict=True)])
    return [(a + b) / 2 for a, b in zip(early, late, strict=True)], size * change


class _Weights(NamedTuple):
    """Of the state and of a slope, across a time in which a mode decays by e⁻ᶻ."""

    state: Array
    slope: Array

    def __call__(self, y: Array, slope: Array) -> Array:
        return self.state * y + self.slope * slope


class Modes(NamedTuple):
    """One array of the state over a step. The second stage is at the share `c`."""

    z: Array
    c: Array
    y: Array
    end: Array  # ξ, the noise that is kept
    offsets: tuple[Array, Array]  # ξ₁ and ξ₂, the noise in the stages
    to_stage: _Weights  # exp(-cz) and c φ₁(cz)
    to_end: _Weights  # exp(-z) and φ₁(z)
    of_curvature: Array  # φ₂(z) / c

    @classmethod
    def of(
        cls,
        z: Array,
        c: Array,
        y: Array,
        *,
        path: Callable,
        noises: Sequence,
        reused: Callable[[Tree], Tree],
    ) -> "Modes":
        """`noises` has σ times the scaled W, H, K and C̃: at each of `_LAGS`, or once."""
        c = c.astype(z.real.dtype)
        r = jnp.maximum(z.real, -1)
        stiff = stiffness_of(z)
        at_end, mean = kept_noise(z)

        # The stages overweight the start of a stiff mode. Their centre takes the excess
        # back from the next step's start, so that a slow state sees the right integral.
        second = 1 / (2 * c)
        safe = jnp.maximum(r, 0.5)
        excess = 1 - second + second * jnp.exp(-c * safe) - phi(1, safe)
        excess *= stiff / -jnp.expm1(-safe)
        centre = [a - excess * b for a, b in zip(mean, at_end, strict=True)]
        # Their spread gives them the mode's variance, so that it sees the right square.
        variance = _dot(centre, list(map(jnp.conj, centre))).real
        along = stiff / jnp.sqrt(jnp.where(stiff > 0, variance, 1))
        overlap = 2 * (1 - stiff) * along * _dot(_CORRELATIONS[path], centre).real
        size = root(
            (phi(1, 2 * c * r) / 2 - variance) / ((1 - stiff) ** 2 + stiff**2 + overlap)
        )
        sides = (-size / jnp.sqrt(2 * c - 1), size * jnp.sqrt(2 * c - 1))
        # For each stage, the weights of the centre and of the path's middle piece.
        stages = [(1 + side * along, side * (1 - stiff)) for side in sides]
        to_stage = _Weights(state=jnp.exp(-c * z), slope=c * phi(1, c * z))
        to_end = _Weights(state=jnp.exp(-z), slope=phi(1, z))
        # These are the same on every path of a batch.
        at_end, centre, stages, to_stage, to_end, of_curvature = reused(
            (at_end, centre, stages, to_stage, to_end, phi(2, z) / c)
        )

        (*noises, middle), change = _remembered(z, at_end, noises)
        first, last = (a * _dot(centre, noises) + b * middle for a, b in stages)
        return cls(
            z=z,
            c=c,
            y=y,
            end=_dot(at_end, noises) + change,
            offsets=(first, last),
            to_stage=to_stage,
            to_end=to_end,
            of_curvature=of_curvature,
        )

    def first_stage(self) -> Array:
        return self.y + self.offsets[0]

    def second_stage(self, first: Array) -> Array:
        return self.to_stage(self.y, first) + self.offsets[1]

    def curvature(self, first: Array, second: Array) -> Array:
        return self.of_curvature * (second - first)

    def drifted(self, first: Array) -> Array:
        return self.to_end(self.y, first)

    def damped(self, term: Array) -> Array:
        return jnp.exp(-self.z / 2) * term

    def last(self, first: Array, curvature: Array) -> Array:
        return self.drifted(first) + curvature + self.end


def exponents(equation: Equation, duration: Scalar) -> list[Array]:
    """z = -rate × duration, for each array of the state."""
    zs = [jnp.zeros((), x.real.dtype) for x in jax.tree.leaves(equation.y)]
    h = jnp.asarray(equation.direction * duration)
    for term in linear_terms(equation):
        rates = jax.tree.leaves(term.field.rates_for(equation.y))
        zs = [z - a * h.astype(z.real.dtype) for z, a in zip(zs, rates, strict=True)]
    return zs


def modes_of(
    equation: Equation, interval: Interval, increments: Increments, y: Tree
) -> list[Modes]:
    ys = jax.tree.leaves(y)
    zs = exponents(equation, interval.h)
    # Ralston's stages are the more accurate, but only Heun's can both be typical states
    # of a stiff mode.
    c = (2 + jnp.max(jnp.stack([jnp.max(stiffness_of(z), initial=0) for z in zs]))) / 3

    path = paths.SO2_smooth if equation.available.is_data else paths.SO2_cubic

    def unit_scaled(inc: Tree) -> list[Tree]:
        fields = (inc.W, inc.H, inc.K, noise_of_pieces(path, inc)[1])
        pairs = zip(fields, (*SCALES, math.sqrt(2)), strict=True)
        return [jax.tree.map(lambda x, scale=scale: x / scale, x) for x, scale in pairs]

    noises = {
        term: unit_scaled(inc) for term, inc in equation.by_term(increments).items()
    }
    # Noise that reads the state is held at the start.
    moving = [x for x in noises if x in equation.additive and equation.changes_in_time(x)]
    held = [term for term in noises if term not in moving]
    at_start = equation.vf(interval.start, y, held)

    def products(lag: float) -> list[tuple[Array, ...]]:
        """σ times each of the four, for each array of the state."""
        at_lag = equation.vf(interval.at(1 - lag), y, moving)

        def product(i: int) -> Tree:
            value = at_start({term: noises[term][i] for term in held})
            if not moving:
                return value
            return add(value, 1, at_lag({term: noises[term][i] for term in moving}))

        return list(zip(*(jax.tree.leaves(product(i)) for i in range(4)), strict=True))

    by_leaf = zip(*map(products, _LAGS if moving else _LAGS[-1:]), strict=True)
    reused = functools.partial(equation.reused, interval=interval)
    return [
        Modes.of(z, c, x, path=path, noises=own, reused=reused)
        for z, x, own in zip(zs, ys, by_leaf, strict=True)
    ]
