"""The span of an interval, summed down a row of dyadic trees.

A cell's (W, H, K) fix the mean of every part of it, and each halving adds a surprise
of its own, independent of the rest. A node's surprise leaves the node's own span
unchanged, so only nodes that hold an end of the interval count: two a level. Their
terms are added up, and no prefix is ever subtracted.

Lengths are in cells. Arrays broadcast over "lanes" (noise coordinates and batch
members), and a loop runs until every lane has finished.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from .increments import (
    Span,
    embed,
    expect,
    free,
    lean,
    mean_in_cell,
    surprise_of_cut,
    surprise_of_half,
)
from .normals import normal
from .positions import power_of_two_below

# A counter's second word holds the coordinate, under four bits that name the draw.
COORDINATE_BITS = 28
_HALVING_DRAWS, _CUT_DRAWS, _CELL_DRAW = range(3), range(3, 9), 9
# A node's index has 53 bits at most. Its level goes above them.
_LEVEL_SHIFT = 53 - 32

Sums = tuple[Array, ...]  # W, or W and H, or all three


class Source(NamedTuple):
    """The random numbers of some coordinates of some Brownian paths."""

    seed: tuple[Array, Array]
    coordinate: Array

    def draw(self, size: Array, index: Array, draws: range, dtype: DTypeLike) -> Array:
        """Normals on a new first axis, for the node `[index, index + 1] * size`."""
        info = jnp.finfo(size.dtype)
        integer = np.dtype(f"int{info.bits}")
        exponent = lax.bitcast_convert_type(size, integer) >> info.nmant
        level = (info.maxexp - 1 - exponent).astype(jnp.uint32)
        index = index.astype(integer)
        address = level << _LEVEL_SHIFT | (index >> 31 >> 1).astype(jnp.uint32)
        index = index.astype(jnp.uint32)
        # Threads share out the outermost axis, and two ends divide better than three
        # draws. So the draws go inside any axes that the lanes lack.
        rank = self.coordinate.ndim
        axis = max(address.ndim - rank, 0)
        if axis:
            address, index = jnp.expand_dims(address, axis), jnp.expand_dims(index, axis)
        draw = lax.broadcasted_iota(jnp.uint32, (len(draws),) + (1,) * rank, 0)
        lane = self.coordinate | (draw + draws.start) << COORDINATE_BITS
        values = normal((self.seed[0] ^ address, self.seed[1]), (index, lane), dtype)
        return jnp.moveaxis(values, axis, 0)

    def cell(self, index: Array, num_values: int, dtype: DTypeLike) -> Array:
        """A cell's first `num_values` of W, H and K, each scaled to variance 1."""
        draws = range(_CELL_DRAW, _CELL_DRAW + num_values)
        return self.draw(jnp.ones_like(index), index, draws, dtype)

    def lean(self, size: Array, index: Array, K: Array) -> Array:
        [second] = self.draw(size, index, _HALVING_DRAWS[1:2], K.dtype)
        return lean(jnp.sqrt(size).astype(K.dtype), K, second)


class Interval(NamedTuple):
    """From `start` to `end > start`. Its ends stop in nodes of length `leaf`."""

    start: Array
    end: Array
    leaf: Array | None

    def is_node(self) -> Array:
        size = self.end - self.start
        dyadic = (size == power_of_two_below(size)) & (size <= 1)
        return dyadic & (jnp.floor(self.start / size) * size == self.start)

    def cuts(self, scale: Array) -> Array:
        """Whether the descent must halve a node of length `1 / scale`."""
        start, end = self.start * scale, self.end * scale
        inside = (jnp.floor(start) < start) | (jnp.floor(end) < end)
        return inside if self.leaf is None else inside & (self.leaf * scale < 1)

    def in_one_node(self, scale: Array) -> Array:
        return jnp.floor(self.start * scale) + 1 >= self.end * scale


class _Ends(NamedTuple):
    """Where the ends lie in nodes of one length, on a first axis: start, then end."""

    inward: Array  # 1 at the start and -1 at the end
    node: Array  # its index
    outside: Array  # the fraction of the node that is beyond the end
    inside: Array  # the rest, which is accurate even when it is tiny


def _place(interval: Interval, scale: Array, num_ends: int) -> _Ends:
    shape = (num_ends,) + (1,) * interval.start.ndim
    is_start = lax.broadcasted_iota(jnp.int32, shape, 0) == 0
    # In a mirror, the end is a start.
    position = jnp.where(is_start, interval.start, -interval.end) * scale
    below = jnp.floor(position)
    return _Ends(
        jnp.where(is_start, 1, -1).astype(position.dtype),
        jnp.where(is_start, below, -below - 1),
        position - below,
        below + 1 - position,
    )


def _add(sums: Sums, span: Span) -> Sums:
    return tuple(total + x for total, x in zip(sums, span, strict=False))


def _sum_cells(source: Source, interval: Interval, sums: Sums, many_cells: bool) -> Sums:
    """Adds the mean of the interval, given the cells that it meets."""
    start, end, _ = interval
    dtype = sums[0].dtype

    def add_cell(state: tuple[Array, Sums]) -> tuple[Array, Sums]:
        index, sums = state
        cell = free(1.0, source.cell(index, 3, dtype))
        return index + 1, _add(sums, mean_in_cell(cell, index, start, end, per_length))

    per_length = 1 / (end - start)
    state = (jnp.floor(start), sums)
    if not many_cells:
        return add_cell(state)[1]
    return lax.while_loop(lambda state: jnp.any(state[0] < end), add_cell, state)[1]


def _surprise(source: Source, interval: Interval, scale: Array, like: Array) -> Span:
    """What halving the nodes of length `1 / scale` adds, for each end."""
    inward, half, outside, inside = _place(interval, 2 * scale, like.shape[0])
    index = jnp.floor(half / 2)
    side = 1 - 2 * (half - 2 * index)
    normals = source.draw(1 / scale, index, _HALVING_DRAWS, like.dtype)
    root_h = lax.rsqrt(scale).astype(like.dtype)
    surprise = surprise_of_half(root_h, normals, side.astype(like.dtype))

    # `reach` is how much of its half an end answers for, inwards. From the outer half,
    # the rest of the node adds minus what the piece outside the interval would add.
    length = (interval.end - interval.start) * 2 * scale
    direct = interval.in_one_node(scale) | (side != inward)
    reach = jnp.where(direct, inside, -outside)
    alone = jnp.where(inward > 0, length, 0)
    reach = jnp.where(interval.in_one_node(2 * scale), alone, reach)
    reach = jnp.where(interval.cuts(scale), reach, 0)
    share = reach * (0.5 / scale) * (1 / (interval.end - interval.start))

    places = (inward * (2 * outside + reach - 1), reach, inward * (share - 1), share)
    places = [x.astype(like.dtype) for x in places]
    return embed(expect(surprise, *places[:2]), *places[2:])


def _descend(
    source: Source, interval: Interval, scale: Array, sums: Sums, num_ends: int
) -> tuple[Array, Sums]:
    """Goes down from nodes of length `1 / scale`; with one end, while both agree."""

    def can_go_on(state: tuple[Array, Sums]) -> Array:
        cuts = interval.cuts(state[0])
        if num_ends == 2:
            return jnp.any(cuts)
        return jnp.any(cuts) & jnp.all(~cuts | interval.in_one_node(2 * state[0]))

    def add_level(state: tuple[Array, Sums]) -> tuple[Array, Sums]:
        scale, sums = state
        return 2 * scale, _add(sums, _surprise(source, interval, scale, sums[0]))

    return lax.while_loop(can_go_on, add_level, (scale, sums))


def _cut_leaves(source: Source, interval: Interval, leaf: Array, sums: Sums) -> Sums:
    """Adds, in one draw, all that the levels below `leaf` would add."""
    dtype = sums[0].dtype
    size = jnp.where(leaf > 0, leaf, 1)
    inward, index, outside, inside = _place(interval, 1 / size, 2)
    normals = source.draw(size, index, _CUT_DRAWS, dtype)
    is_cut = (leaf > 0) & (outside > 0)
    root_h = jnp.where(is_cut, jnp.sqrt(size), 0).astype(dtype)
    p = jnp.where(inward > 0, outside, inside).astype(dtype)
    part = surprise_of_cut(root_h, normals, p, inward < 0)
    share = inside * (leaf / (interval.end - interval.start))
    centre = inward * (share - 1)
    return _add(sums, embed(part, centre.astype(dtype), share.astype(dtype)))


def cover(
    source: Source,
    interval: Interval,
    num_values: int,
    many_cells: bool,
    with_cells: bool,
    dtype: DTypeLike,
) -> Sums:
    """The first `num_values` of W, H and K over `interval`."""
    shapes = (x.shape for x in jax.tree.leaves((source, interval)))
    lanes = jnp.broadcast_shapes(*shapes)
    sums = (jnp.zeros(lanes, dtype),) * num_values
    if with_cells:
        sums = _sum_cells(source, interval, sums, many_cells)
    scale = jnp.ones((), interval.start.dtype)
    scale, sums = _descend(source, interval, scale, tuple(x[None] for x in sums), 1)
    apart = (jnp.zeros((2, *lanes), dtype),) * num_values
    _, apart = _descend(source, interval, scale, apart, 2)
    if interval.leaf is not None:
        apart = _cut_leaves(source, interval, interval.leaf, apart)
    return tuple(x[0] + y[0] + y[1] for x, y in zip(sums, apart, strict=True))
