"""Answers one query of a Brownian path, for all its coordinates and a whole batch."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .descent import Segment, Source, Sums, cover
from .increments import SCALES, sign
from .positions import Row, find_cell, is_resolved, is_within, locate, power_of_two_below
from .slow import warning_of_steps


class Query(NamedTuple):
    """The interval from `s` to `t >= s`. Arrays have one rank, and broadcast."""

    source: Source
    row: Row
    s: Array
    t: Array
    tol: Array | None = None
    given_asymmetry: Array | None = None  # what given cells add to the asymmetry


class Request(NamedTuple):
    """What is fixed about a query when it is compiled."""

    num_values: int  # how many of W, H and K
    with_swing: bool
    many_cells: bool
    with_cells: bool  # or else only the surprises below them
    dtype: np.dtype
    eps: float
    range_error: str
    kind: str | None  # of path, for a warning of slow steps

    @property
    def count(self) -> int:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.num_values + self.with_swing

    def answer(self, query: Query) -> list[Array]:
        return _answer(self, query)


def resolution_error(eps: float, got: str = "") -> str:
    return (
        "The grid has more cells than its times can tell apart. At this precision the "
        f"limit is {1 / (6 * eps):.1e} cells from time 0, and fewer from a large `t0`."
        f"{got} Use a larger `dt`, or float64 times with "
        '`jax.config.update("jax_enable_x64", True)`.'
    )


def _cover(request: Request, source: Source, interval: Segment, num_values: int) -> Sums:
    start, end, leaf = interval
    empty = ~(start < end)
    interval = Segment(jnp.where(empty, 0, start), jnp.where(empty, 1, end), leaf)
    sums = cover(
        source,
        interval,
        num_values=num_values,
        many_cells=request.many_cells,
        with_cells=request.with_cells,
        dtype=request.dtype,
    )
    return tuple(jnp.where(empty, 0, x) for x in sums)


def _sign(query: Query, asymmetry: Array) -> Array:
    given = query.given_asymmetry
    return sign(asymmetry if given is None else asymmetry + given)


def _swing(request: Request, query: Query, interval: Segment, K: Array) -> Array:
    source = query.source
    start, end, leaf = interval

    def of_node() -> Array:
        return source.asymmetry(end - start, start / (end - start), K)

    def of_halves() -> Array:
        middle = locate(query.row, query.s + (query.t - query.s) / 2, request.eps)
        halves = Segment(
            jnp.stack([start, middle]),
            jnp.stack([middle, end]),
            None if leaf is None else jnp.stack([leaf, leaf]),
        )
        _, H = _cover(request, source, halves, 2)
        return (H[0] - H[1]) / 2

    empty = ~(start < end)
    asymmetry = lax.cond(jnp.all(interval.is_node() | empty), of_node, of_halves)
    return jnp.where(empty, 0, _sign(query, asymmetry))


def _any_interval(
    request: Request, query: Query, start: Array, end: Array
) -> tuple[Array, Array | None]:
    leaf = None
    if query.tol is not None:
        # Leaves of tol / 2 keep the ends and the midpoint in three different leaves,
        # which makes one cut of each exact. A shorter interval descends in full. The
        # factors are off 1 and 1/2 so that rounding does not decide common cases.
        tol = query.tol / query.row.width
        leaf = jnp.where(end - start < 0.995 * tol, 0, power_of_two_below(0.501 * tol))
    interval = Segment(start, end, leaf)
    sums = _cover(request, query.source, interval, request.num_values)
    values = jnp.stack([x / scale for x, scale in zip(sums, SCALES, strict=False)])
    if not request.with_swing:
        return values, None
    return values, _swing(request, query, interval, sums[2])


def _one_cell(request: Request, query: Query, index: Array) -> tuple[Array, Array | None]:
    values = query.source.cell(index, request.num_values, request.dtype)
    if not request.with_cells:
        values = jnp.zeros_like(values)
    if not request.with_swing:
        return values, None
    asymmetry = query.source.asymmetry(jnp.ones_like(index), index, SCALES[2] * values[2])
    return values, _sign(query, asymmetry)


@jax.numpy_rank_promotion("allow")
def _answer(request: Request, query: Query) -> list[Array]:
    """W, H and K over their standard deviations on a cell, and then the swing."""
    times = (query.row, query.s, query.t, query.tol)
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(times)))
    row, s, t, tol = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), times)
    query = query._replace(row=row, s=s, t=t, tol=tol)
    cell, is_cell = (
        find_cell(row, s, t, request.eps) if request.many_cells else (s, False)
    )

    def any_interval() -> tuple[Array, Array | None]:
        # Stacking the ends halves the code to compile.
        times = jnp.stack([s, t])
        ends = jnp.where(
            is_cell, jnp.stack([cell, cell + 1]), locate(row, times, request.eps)
        )
        problem = jnp.where(jnp.all(is_within(row, times, request.eps)), 0, 1)
        if request.many_cells:
            resolved = jnp.all(is_resolved(t, row.t0, row.width, request.eps))
            problem = jnp.where((problem == 0) & ~resolved, 2, problem)
        messages = [request.range_error, resolution_error(request.eps)]
        ends = eqx.branched_error_if(ends, problem > 0, problem - 1, messages)
        # Under `EQX_ON_ERROR=nan` a failed check makes the ends NaN, and so this.
        zero = (0 * (ends[0] + ends[1])).astype(request.dtype)
        if request.kind is not None:
            zero += warning_of_steps(request.kind, row, s, t, ends).astype(zero.dtype)
        return jax.tree.map(lambda x: x + zero, _any_interval(request, query, *ends))

    if request.many_cells:
        values, n = lax.cond(
            jnp.all(is_cell), lambda: _one_cell(request, query, cell), any_interval
        )
    else:
        values, n = any_interval()
    # Given cells may make a batch of the swing alone.
    return list(jnp.broadcast_arrays(*values, *([] if n is None else [n])))
