"""How much of a step's error is left to add up with the errors of the other steps.

"What is left of an error" in `docs/mathematics.md` has the equations.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._util.trees import dot, where_finite
from .._util.types import Scalar, Tree

# An error that lives for less than this share of the span needs no margin.
_SHORT_LIVED = 1 / 256
# Over more time scales of the SDE than this, errors of one sign outweigh the random ones.
_RANDOM_SCALES = 6
# The noise's own rate counts for this much of the drift's.
_NOISE_SHARE = 1 / 8
# An entry that is within so many stationary deviations of zero is done decaying.
_CLEAR_DEVIATIONS = 4


def accumulation(sample: Tree, *, of_drift: Tree, of_noise: Tree, span: Scalar) -> Array:
    """By how much errors that last add up to more than a random walk would.

    A step's mean error is about √(λh) of its random error, where λ is the rate at which
    the SDE moves an error. Means add in full, so over a span T they gain √(λT). The rate
    comes from how much the drift, and the noise of unit time, differ across a `sample`.
    """
    square = dot(sample, sample)
    rate = jnp.sqrt(dot(of_drift, of_drift) / square)
    if of_noise is not None:
        rate += _NOISE_SHARE * dot(of_noise, of_noise) / square
    # The sample may be zero, or its square beyond the range of its dtype.
    return jnp.sqrt(jnp.maximum(where_finite(rate) * span / _RANDOM_SCALES, 1))


def noise_at_zero(y0: Tree, y1: Tree, g0: Tree, g1: Tree) -> Tree:
    """Each entry's noise if it were zero, along the line through its noise at two
    states."""

    def each(y0: Array, y1: Array, g0: Array, g1: Array) -> Array:
        return where_finite((g1 * y0 - g0 * y1) / (y0 - y1))

    return jax.tree.map(each, y0, y1, g0, g1)


def decay_of_state(y0: Tree, y1: Tree, *, slope: Tree, noise: Tree, h: Scalar) -> Tree:
    """The rate at which each entry follows its drift down to zero, if it does.

    A relative tolerance then shrinks as fast, so that much damping gains nothing. But
    a `noise` that is left at zero ends the decay, and the entry only fluctuates.
    """

    def each(before: Array, after: Array, slope: Array, noise: Array) -> Array:
        of_drift = -(slope / after).real
        has_followed = (of_drift > 0) & (jnp.log(abs(before / after)) > of_drift * h / 2)
        deviation = abs(noise) / jnp.sqrt(2 * of_drift)
        decays = has_followed & (abs(after) >= _CLEAR_DEVIATIONS * deviation)
        return jnp.where(decays, of_drift, 0).astype(after.dtype)

    return jax.tree.map(each, y0, y1, slope, noise)


def damped_error(
    size: Tree,
    *,
    sample: Tree,
    change: Tree,
    h: Scalar,
    span: Scalar,
    kept: Tree,
    margin: float,
    gain: Scalar,
) -> Tree:
    """`size`, less what the drift damps of a `sample` of the error that it moves at the
    rate `change`.

    Following that rate for a time `life` leaves the least. What is left then lasts, and
    takes the `gain` of `accumulation`. The rest adds up only over that time, not over the
    `span`. If it is gone within the step `h`, only the share `kept` of it counts at all.
    If that is also a tiny share of the span, the SDE cannot magnify it later, so it sheds
    the `margin` within `size`.
    """
    life = -dot(sample, change) / dot(change, change)
    is_damped = (life > 0) & (life < span)
    weight = jnp.sqrt(jnp.minimum(2 * jnp.maximum(life, h) / span, 1))
    is_short_lived = life < jnp.minimum(h, _SHORT_LIVED * span)
    weight = jnp.where(is_short_lived, weight / margin, weight)

    def each(size: Array, e: Array, rate: Array, kept: Array | float = 1.0) -> Array:
        left = jnp.hypot(gain * abs(e + life * rate), weight * abs(life * rate))
        # An entry may also gain the error of another, as a position gains a velocity's.
        damped = jnp.maximum(abs(size) * jnp.fmin(left / abs(e), gain), left / 2)
        damped *= jnp.where(life < h / 4, kept, 1)
        return jnp.where(is_damped, damped, gain * size).astype(size.dtype)

    return jax.tree.map(each, size, sample, change, *([] if kept is None else [kept]))
