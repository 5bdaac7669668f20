"""Warns of steps that a Brownian path answers right but slowly.

Times are traced, so this happens as the solve runs, in the branch that is slow already.
"""

import functools
import os
import warnings
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._util.types import Flag
from .positions import Row, power_of_two_below

# A time is cheap if the descent reaches it within this many levels below a step.
_SHALLOW = {32: 3, 64: 12}
_REMIND_EVERY = 64


def warning_if(condition: Flag, message: Callable[..., str], *numbers: Array) -> Array:
    """A zero, which must be used. If `condition`, it warns `message(*numbers)`."""
    zero = jnp.zeros((), jnp.float32)
    if os.environ.get("EQX_ON_ERROR", "raise") != "raise":  # Asks for no callbacks.
        return zero

    def warn(zero: Array, *numbers: Array) -> Array:
        text = message(*(float(np.asarray(x).flat[0]) for x in numbers))
        warnings.warn(f"These steps are slow: {text}", UserWarning, stacklevel=1)
        return zero

    def call() -> Array:
        inputs = lax.stop_gradient(numbers)
        return jax.pure_callback(warn, zero, zero, *inputs, vmap_method="broadcast_all")

    return lax.cond(eqxi.unvmap_any(condition), call, lambda: zero)


def is_deep(position: Array, length: Array) -> Array:
    """Whether the end of a step of `length` lies far below it. Both are in cells."""
    unit = power_of_two_below(jnp.minimum(length, 1))
    scaled = position / unit * 2.0 ** _SHALLOW[jnp.finfo(position.dtype).bits]
    return scaled != jnp.floor(scaled)


def _advice(kind: str, t0: float, t1: float, width: float, step: float) -> str:
    reason = "so each descends a tree in full. The result is right. For speed,"
    if kind == "given":
        return (
            f"they miss the cells of the given increments, {reason} make `dt0` their "
            f"length, {width:.6g}, or that times a power of two, and let it divide the "
            "span."
        )
    count = (t1 - t0) / step
    is_share = count < float("inf") and abs(count - round(count)) < 1e-5 * count
    is_short = abs(float(f"{step:.3g}") - step) < 1e-5 * step
    dt = f"{t1 - t0:.6g} / {count:.0f}" if is_share and not is_short else f"{step:.6g}"
    line = f"`LevyGrid({t0:.6g}, {t1:.6g}, {dt}, shape, key)` and `dt0={dt}`"
    if not (is_share or is_short):
        # Such steps are adaptive, and each new number would be a new warning.
        line = "a `LevyGrid` whose `dt` is the fixed step"
    if abs(step - width) < 1e-2 * width:
        line = (
            "a grid that starts where the solve does. In float32 an endless solve also "
            "needs a step that is a power of two"
        )
    elif kind == "tree":
        line += (
            ". Adaptive steps need a tree over the solve's own span, with a `tol` under "
            "`PIDController`"
        )
    return f"they miss the cells of the {kind}, {reason} use `solve`, or write {line}."


def warning_of_steps(kind: str, row: Row, s: Array, t: Array, ends: Array) -> Array:
    """For a query from `s` to `t`, which lie at `ends` in cells. It is taken for a step
    if it is the third or fourth of equal ones, or has the length of a cell."""
    length = ends[1] - ends[0]
    safe = jnp.where(length > 0, length, 1)
    close = jnp.sqrt(jnp.finfo(s.dtype).eps)
    steps_before = ends[0] / safe
    is_early = (abs(steps_before - 2) < close) | (abs(steps_before - 3) < close)
    is_shifted = (abs(length - 1) < 30 * close) & (ends[0] % _REMIND_EVERY < 1)
    is_slow = (is_early | is_shifted) & jnp.any(is_deep(ends, safe[None]), axis=0)
    first = jnp.argmax(is_slow)
    numbers = (x.ravel()[first] for x in (*row, t - s))
    return warning_if(jnp.any(is_slow), functools.partial(_advice, kind), *numbers)
