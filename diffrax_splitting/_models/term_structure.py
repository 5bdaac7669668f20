"""Parameters that may be functions of time, and their averages over a step.

A step with the averages of its generator's coefficients has weak order 2, wherever the
knots of a piecewise constant parameter fall. So the quadrature looks for jumps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._special import root
from .._types import Scalar

Parameter = Array | Callable[[Scalar], Any]

# One jump is found in each panel of a step, to this share of the step.
_PANELS, _RESOLUTION = 16, 2.0**-36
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


def _jumps(values: Callable[[Array], Array], edges: Array) -> Array:
    """A point in each panel, at which the function jumps if it does so at all."""

    def sampled(x: Array) -> Array:
        return lax.stop_gradient(values(x)).reshape(len(x), -1)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, width, left, right, _ = state
        middle = sampled(low + width / 2)
        first, second = abs(middle - left).sum(1), abs(right - middle).sum(1)
        is_first = (first >= second)[:, None]
        return (
            jnp.where(is_first[:, 0], low, low + width / 2),
            width / 2,
            jnp.where(is_first, left, middle),
            jnp.where(is_first, middle, right),
            jnp.any(abs(first - second) > (first + second) / 2) & (width > _RESOLUTION),
        )

    # A knot at the step's very end is no jump within it.
    ends = sampled(jnp.clip(edges, _RESOLUTION, 1 - _RESOLUTION))
    state = (edges[:-1], edges[1], ends[:-1], ends[1:], jnp.array(True))
    low, width, *_ = lax.while_loop(lambda state: state[-1], halve, state)
    return low + width / 2


@jax.numpy_dtype_promotion("standard")
def profile(parameter: Parameter, start: Scalar, length: Scalar) -> Profile:
    """Over the times from `start` to `start + length`, which may run backwards."""
    if not callable(parameter):
        return Profile(parameter)

    def values(shares: Array) -> Array:
        return jax.vmap(lambda t: at(parameter, t))(start + shares * length)

    dtype = jnp.result_type(start, length, float)
    edges = jnp.arange(_PANELS + 1, dtype=dtype) / _PANELS
    cuts = _jumps(values, edges)
    lows, highs = jnp.append(edges[:-1], cuts), jnp.append(cuts, edges[1:])
    shares = jnp.concatenate([lows + float(x) * (highs - lows) for x in _GAUSS])
    weights, line = jnp.tile((highs - lows) / 2, 2), math.sqrt(12) * (shares - 0.5)

    samples = values(shares)
    mean, tilt = (jnp.tensordot(x, samples, 1) for x in (weights, weights * line))
    left_over = samples - mean[None] - jnp.tensordot(line, tilt, 0)
    return Profile(mean, tilt, root(jnp.tensordot(weights, left_over**2, 1)))
