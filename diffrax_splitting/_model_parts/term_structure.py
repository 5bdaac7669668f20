"""Parameters that may be functions of time, and their averages over a step.

A step with the averages of its generator's coefficients has weak order 2, wherever the
knots of a piecewise constant parameter fall. So the quadrature looks for jumps. It
watches the function's comparisons and indices, since its values can hide a short spike.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._analysis.decisions import decisions
from .._util.special import root
from .._util.types import Scalar

Parameter = Array | Callable[[Scalar], ArrayLike]

# So many jumps are found in each panel of a step, to this share of the step.
_PANELS = 16
_JUMPS = 4
_RESOLUTION = 2.0**-36
_GAUSS = np.array([0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12)])


def at(parameter: Parameter, t: Scalar) -> Array:
    return jnp.asarray(parameter(t)) if callable(parameter) else parameter


class _Derived(eqx.Module):
    formula: Callable[..., Array] = eqx.field(static=True)
    inputs: tuple[Parameter, ...]

    @jax.numpy_dtype_promotion("standard")
    def __call__(self, t: Scalar) -> Array:
        return self.formula(*(at(x, t) for x in self.inputs))


def derived(formula: Callable[..., Array], *inputs: Parameter) -> Parameter:
    """`formula` of the inputs, which is a function of time if any of them is."""
    return _Derived(formula, inputs) if any(map(callable, inputs)) else formula(*inputs)


class Profile(NamedTuple):
    """A parameter over a step. The squares of the three add up to its mean square."""

    mean: Array
    tilt: Array | None = None  # along √12 (x - 1/2); `None` for a constant
    rest: Array | None = None

    def root_mean_square(self) -> Array:
        if self.tilt is None or self.rest is None:
            return self.mean
        return root(self.mean**2 + self.tilt**2 + self.rest**2)


def _cuts(decided: Callable[[Array], Array], edges: Array) -> Array:
    """Each panel's ends on a first axis, with its first few jumps between them."""
    low = edges[:-1]
    high = edges[1:]
    # A knot at the step's very end is no jump within it.
    inner = jnp.clip(edges, _RESOLUTION, 1 - _RESOLUTION)
    if not (at_edges := decided(inner)).size:
        return jnp.stack([low, high])

    def next_jump(start: Array, _: object) -> tuple[Array, Array]:
        before = decided(start)

        def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            left, right, width = state
            middle = (left + right) / 2
            has_changed = jnp.any(decided(middle) != before, axis=1)
            ends = jnp.where(
                has_changed, jnp.stack([left, middle]), jnp.stack([middle, right])
            )
            return *ends, width / 2

        is_left = jnp.any(before != at_edges[1:], axis=1)
        state = (start, inner[1:], edges[1] * jnp.any(is_left))
        _, found, _ = lax.while_loop(lambda x: x[2] > _RESOLUTION, halve, state)
        return jnp.where(is_left, found, inner[1:]), jnp.where(is_left, found, high)

    _, jumps = lax.scan(next_jump, inner[:-1], length=_JUMPS)
    return jnp.vstack([low, jumps, high])


def _weighted(weights: Array, samples: Array) -> Array:
    return jnp.tensordot(weights, samples, 1, precision="highest")


@jax.numpy_dtype_promotion("standard")
def profile(parameter: Parameter, start: Scalar, length: Scalar) -> Profile:
    """Over the times from `start` to `start + length`, which may run backwards."""
    if not callable(parameter):
        return Profile(parameter)

    def values(shares: Array) -> Array:
        return jax.vmap(lambda t: at(parameter, t))(start + shares * length)

    dtype = jnp.result_type(start, length, float)
    edges = jnp.arange(_PANELS + 1, dtype=dtype) / _PANELS

    def decided(share: Array) -> Array:
        return decisions(
            lambda t: at(parameter, t), lax.stop_gradient(share * length + start)
        )

    cuts = lax.stop_gradient(
        _cuts(lambda x: lax.stop_gradient(jax.vmap(decided)(x)), edges)
    )
    lows = cuts[:-1].ravel()
    highs = cuts[1:].ravel()
    shares = jnp.concatenate([lows + float(x) * (highs - lows) for x in _GAUSS])
    weights = jnp.tile((highs - lows) / 2, 2)
    line = math.sqrt(12) * (shares - 0.5)

    samples = values(shares)
    mean, tilt = (_weighted(x, samples) for x in (weights, weights * line))
    left_over = samples - mean[None] - jnp.tensordot(line, tilt, 0, precision="highest")
    return Profile(mean, tilt, root(_weighted(weights, left_over**2)))
