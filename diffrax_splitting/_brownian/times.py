"""A user's list of times: its checks, and how many steps each gap between them takes.

Plain numbers are worked on in NumPy, which saves compiling. Counts decide the path, so
they come from operations that round alike there and in XLA. They are made in the order
of time, so that a backward solve takes the steps of the forward one.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._util import checks
from .._util.types import Scalar

Vector = Array | np.ndarray


def running_count(counts: Vector) -> Vector:
    """The sums of the first 0, 1, 2 and so on."""
    counts = counts.astype(np.int32)
    if not checks.is_traced(counts):
        return np.append(0, np.cumsum(counts)).astype(np.int32)
    # One kernel, where `cumsum` compiles several.
    last, sums = lax.scan(lambda total, x: (total + x, total), np.int32(0), counts)
    return jnp.append(sums, last)


def _as_vector(ts: Any) -> Vector:
    """The times as they were given, in their own precision."""
    try:
        array = checks.numpy_for(ts).asarray(ts)
    except (TypeError, ValueError):
        array = np.zeros(())
    first = array.flat[0] if isinstance(array, np.ndarray) and array.size else None
    is_dates = (
        array.dtype.kind in "Mm" or hasattr(first, "year") or hasattr(first, "days")
    )
    if is_dates:
        raise TypeError(
            "`ts` must be numbers; got dates or durations. Count them in the unit of "
            "time of your SDE, as in `(ts - ts[0]) / numpy.timedelta64(1, 'D')` for days."
        )
    if array.ndim != 1 or len(array) < 2 or array.dtype.kind in "cOUS":
        raise ValueError(
            "`ts` must be a list or a vector of two or more real times, the start "
            f"included; got {eqx.tree_pformat(ts)}. Use `jax.vmap` for a batch of them."
        )
    return array


class Times(NamedTuple):
    """Times that run one way, and may repeat."""

    ts: Vector  # in the user's order
    direction: int | Array
    # The rest are in the order of time.
    elapsed: Vector  # since the earliest, and exact even where `ts` is too coarse
    rank: Vector  # how many different times come before each

    @classmethod
    def of(cls, ts: Any) -> "Times":
        if isinstance(ts, Times):
            return ts
        exact = _as_vector(ts)
        xp = checks.numpy_for(exact)
        dtype = checks.float_dtype(exact)
        ts = exact.astype(dtype if dtype.itemsize >= 4 else np.float32)
        rises = xp.all(exact[1:] >= exact[:-1])
        falls = xp.all(exact[1:] <= exact[:-1])
        holds = xp.all(xp.isfinite(ts)) & (rises | falls)
        if checks.is_traced(holds) or not holds:
            message = (
                "`ts` must be finite and monotone: it may repeat, but not turn. Got "
                f"{checks.describe(exact)}. Sort it, and pad a series with its last time."
            )
            ts = checks.require(ts, holds, message)
        direction = jnp.where(rises, 1, -1) if xp is jnp else 1 if rises else -1
        ordered = in_order(ts, direction)
        elapsed = ordered - ordered[0]
        if xp is np and ts.dtype != exact.dtype:
            finer = in_order(exact, direction) - exact.min()
            if abs(elapsed - finer).max() > 1e-3 * finer[-1] / len(ts):
                elapsed = finer.astype(ts.dtype)
        return cls(ts, direction, elapsed, running_count(elapsed[1:] > elapsed[:-1]))

    @property
    def gaps(self) -> Vector:
        return self.elapsed[1:] - self.elapsed[:-1]

    def from_zero(self) -> "Times":
        """The same gaps, on a clock that reads 0 at the earliest time."""
        return self._replace(ts=in_order(self.elapsed, self.direction))

    def steps_of_length(self, dt: Scalar, most: int) -> Vector:
        """How many steps come before each time, if none is longer than `dt` beyond
        rounding. A gap takes `most` at most."""
        xp = checks.numpy_for(self, dt)
        eps = float(jnp.finfo(self.ts.dtype).eps)
        rate = 1 / xp.asarray(dt, self.ts.dtype)
        slack = xp.minimum(4 * eps * xp.max(abs(self.ts)) * rate, 1e-2)
        shares = (self.gaps * rate) * (1 - 4 * eps)
        whole = xp.floor(shares)
        counts = xp.where(shares - whole > slack, xp.ceil(shares), whole)
        return running_count(xp.where(self.gaps > 0, xp.clip(counts, 1, most), 0))

    def steps_in_all(self, total: int) -> Vector:
        """The same, if each gap takes one step and a share of the rest by its length."""
        xp = checks.numpy_for(self)
        dtype = self.ts.dtype
        spare = total - self.rank[-1]
        span = self.elapsed[-1]
        rate = (64 * spare.astype(dtype)) / xp.where(span > 0, span, 1).astype(dtype)
        # To the nearest but for a little, so that rounding decides no tie of even gaps.
        shares = xp.floor((xp.floor(self.elapsed * rate) + 31) / 64).astype(np.int32)
        is_last = (self.elapsed == span) & (span > 0)
        return self.rank + xp.where(is_last, spare, xp.minimum(shares, spare))


def in_order(values: Vector, direction: int | Array) -> Vector:
    """Turns the order of time into the order of the solve, or back."""
    if isinstance(direction, int):
        return values if direction > 0 else values[::-1]
    return jnp.where(direction > 0, values, values[::-1])
