"""A user's list of times: its checks, and the steps that share its gaps.

Plain numbers are worked on in NumPy, which saves compiling. Counts decide the path, so
they come from operations that round alike there and in XLA.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import _checks as checks
from .._types import Scalar

Vector = Array | np.ndarray
_MOST_TABULATED = 2**14


def running_count(counts: Vector) -> Vector:
    """The sums of the first 0, 1, 2 and so on."""
    counts = counts.astype(np.int32)
    if not checks.is_traced(counts):
        return np.append(0, np.cumsum(counts)).astype(np.int32)
    # One kernel, where `cumsum` compiles several.
    last, sums = lax.scan(lambda total, x: (total + x, total), np.int32(0), counts)
    return jnp.append(sums, last)


class Times(NamedTuple):
    """Times that run one way, and may repeat."""

    ts: Vector
    elapsed: Vector  # since the first: never negative, and exact where `ts` is too coarse
    rank: Vector  # how many different times come before each

    @classmethod
    def of(cls, ts: Any) -> "Times":
        ts = list(ts) if isinstance(ts, range) else ts
        xp = checks.numpy_for(ts)
        is_numbers = ts is not None and all(map(eqx.is_array_like, jax.tree.leaves(ts)))
        exact = xp.asarray(ts) if is_numbers else np.zeros(())
        if exact.ndim != 1 or len(exact) < 2 or xp.iscomplexobj(exact):
            raise ValueError(
                "`ts` must be a list or a vector of two or more real times, the start "
                f"included; got {eqx.tree_pformat(ts)}. Use `jax.vmap` for a batch of "
                "them."
            )
        ts = exact.astype(checks.float_dtype(exact))
        rises, falls = xp.all(exact[1:] >= exact[:-1]), xp.all(exact[1:] <= exact[:-1])
        holds = xp.all(xp.isfinite(ts)) & (rises | falls)
        if checks.is_traced(holds) or not holds:
            message = (
                "`ts` must be finite and monotone: it may repeat, but not turn. Got "
                f"{checks.describe(exact)}. Sort it, and pad a series with its last time."
            )
            ts = checks.require(ts, holds, message)
        elapsed = abs(ts - ts[0])
        if xp is np and ts.dtype != exact.dtype:
            finer = abs(exact - exact[0])
            if abs(elapsed - finer).max() > 1e-3 * finer[-1] / len(ts):
                elapsed = finer.astype(ts.dtype)
        return cls(ts, elapsed, running_count(elapsed[1:] > elapsed[:-1]))

    @property
    def gaps(self) -> Vector:
        return self.elapsed[1:] - self.elapsed[:-1]

    def is_backward(self) -> Any:
        return self.ts[-1] < self.ts[0]

    def steps_of_length(self, dt: Scalar, most: int) -> Vector:
        """How many steps come before each time, if none is longer than `dt` beyond
        rounding. A gap takes `most` at most."""
        xp, dtype = checks.numpy_for(self, dt), self.ts.dtype
        eps, rate = float(jnp.finfo(dtype).eps), 1 / xp.asarray(dt, dtype)
        slack = xp.minimum(4 * eps * xp.max(abs(self.ts)) * rate, 1e-2)
        shares = (self.gaps * rate) * (1 - 4 * eps)
        counts = xp.where(
            shares - xp.floor(shares) > slack, xp.ceil(shares), xp.floor(shares)
        )
        return running_count(xp.where(self.gaps > 0, xp.clip(counts, 1, most), 0))

    def steps_in_all(self, total: int) -> Vector:
        """The same, if each gap takes one step and a share of the rest by its length."""
        xp, dtype = checks.numpy_for(self), self.ts.dtype
        spare, span = total - self.rank[-1], self.elapsed[-1]
        rate = (64 * spare.astype(dtype)) / xp.where(span > 0, span, 1).astype(dtype)
        # To the nearest but for a little, so that rounding decides no tie of even gaps.
        shares = xp.floor((xp.floor(self.elapsed * rate) + 31) / 64).astype(np.int32)
        is_last = (self.elapsed == span) & (span > 0)
        return self.rank + xp.where(is_last, spare, xp.minimum(shares, spare))


class Step(NamedTuple):
    """Its times increase, so they are negated if the solve runs backwards."""

    start: Any
    end: Any
    length: Any
    cell: Any  # its number in the order of time
    slot: Any  # the rank of the time at which it ends, or one beyond them all
    is_last: Any


class Steps(NamedTuple):
    """Equal steps within each gap, numbered in the order of the solve."""

    times: Times
    first: Vector  # how many come before each time
    direction: int | Array
    table: Step | None = None  # every step and one more, if worked out beforehand

    def tabulated(self, bound: int) -> "Steps":
        if checks.is_traced(self) or bound > _MOST_TABULATED:
            return self
        return self._replace(table=self.at(np.arange(bound + 1, dtype=np.int32)))

    def run(self, first: Array, count: int) -> Step:
        numbers = first + jnp.arange(count, dtype=jnp.int32)
        if self.table is None:
            return self.at(numbers)
        return Step(*(jnp.take(x, numbers, mode="clip") for x in self.table))

    @jax.numpy_dtype_promotion("standard")
    def at(self, number: Vector) -> Step:
        """Any number past the last step gives that step again, and saves nothing."""
        xp = checks.numpy_for(self, number)
        (ts, elapsed, rank), first = map(xp.asarray, self.times), xp.asarray(self.first)
        i = xp.clip(number, 0, xp.maximum(first[-1] - 1, 0))
        after = xp.searchsorted(first[:-1], i, "right")
        before, stop = first[after - 1], first[after]
        length = (elapsed[after] - elapsed[after - 1]) / xp.maximum(
            stop - before, 1
        ).astype(ts.dtype)
        origin = self.direction * ts[after - 1]
        start, end = (origin + (j - before).astype(ts.dtype) * length for j in (i, i + 1))
        return Step(
            start,
            xp.where(i + 1 >= stop, self.direction * ts[after], end),
            length,
            xp.where(self.direction > 0, i, first[-1] - 1 - i),
            xp.where(number + 1 == stop, rank[after], len(ts)),
            i + 1 >= first[-1],
        )
