"""The control of the error of a whole solve, for `solve` and for `DyadicController`.

Errors add up like a random walk, so each of n steps may have 1 / √n of the tolerance, and
the steps so far foretell n. An estimate is noisy. So the next step follows a running mean
of them, and has not yet seen its own noise, and few steps are rejected.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._util.types import Scalar, Tree

# A step is halved once the mean of its squared error passes this. Lengths come in powers
# of two, so errors lie on both sides of the tolerance.
_HALVE_ABOVE = 2.07
_NEWEST_SHARE = 0.75  # of the running mean
_MOST_LEVELS = 2  # by which one decision lengthens or shortens the step
# A path that may stop is foreseen to live no more than so many times as long as it has.
# The shares of the tolerance then add up to less than 1, however late the last time is.
_HORIZON = 256


class History(NamedTuple):
    span: Array
    covered: Array
    count: Array  # of the steps that covered it  # pyright: ignore[reportIncompatibleMethodOverride]
    length: Array  # of the last attempt
    error: Array  # a running root mean square, as for a step of that length

    @classmethod
    def over(cls, span: Array) -> "History":
        span = jnp.where(span > 0, span, 1)
        zero = jnp.zeros_like(span)
        return cls(span, covered=zero, count=zero, length=span, error=zero)


class Judgement(NamedTuple):
    passes: Array
    growth: Array  # of the next step's length: a power of two
    history: History


def scaled_error(
    rtol: Scalar, atol: Scalar, norm: Callable, *, y0: Tree, y1: Tree, error: Tree
) -> Array:
    """The error over what is allowed."""

    def of_leaf(before: Array, after: Array, error: Array) -> Array:
        allowed = atol + rtol * jnp.maximum(abs(before), abs(after))
        return jnp.where(error == 0, 0, abs(error) / allowed)

    return jnp.asarray(norm(jax.tree.map(of_leaf, y0, y1, error)))


def judge(
    history: History, length: Array, error: Array, order: Scalar, may_stop: bool = False
) -> Judgement:
    """On an attempt of this `length`, whose scaled `error` falls as `length ** order`."""
    length = jnp.where(length > 0, length, history.length)
    foreseen_steps = (history.count + 1) * history.span / (history.covered + length)
    if may_stop:
        foreseen_steps = jnp.minimum(foreseen_steps, _HORIZON * (history.count + 1))
    square = error.astype(length.dtype) ** 2 * foreseen_steps
    square = jnp.where(jnp.isnan(square), jnp.inf, square)
    per_level = 4.0**order
    # Only a step that should have been halved is rejected, but the first has no mean.
    passes = square < jnp.where(history.count > 0, per_level, _HALVE_ABOVE)

    # An old estimate is never carried to a far longer step, since it may be only
    # rounding, and it is soon forgotten once the errors fall.
    stretch = jnp.minimum(length / history.length, 4)
    remembered = jnp.minimum(history.error**2 * stretch ** (2 * order), 64 * square)
    newest = jnp.minimum(square, 16 * per_level**2)
    mean = _NEWEST_SHARE * newest + (1 - _NEWEST_SHARE) * remembered
    growth = jnp.full_like(length, 2.0**_MOST_LEVELS)
    for level in range(-_MOST_LEVELS, _MOST_LEVELS):
        growth = jnp.where(mean > _HALVE_ABOVE * per_level**level, growth / 2, growth)
    return Judgement(
        passes=passes,
        growth=jnp.where(passes, growth, jnp.minimum(growth, 1 / 2)),
        history=History(
            span=history.span,
            covered=history.covered + passes * length,
            count=history.count + passes,
            length=length,
            error=jnp.sqrt(mean),
        ),
    )
