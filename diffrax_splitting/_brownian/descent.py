"""The span of an interval, summed down a row of dyadic trees.

A cell's (W, H, K) fix the mean of every part of it, and each halving adds a surprise
of its own, independent of the rest. A node's surprise leaves the node's own span
unchanged, so only nodes that hold an end of the interval count: two a level. Their
terms are added up, and no prefix is ever subtracted. While one node holds both ends,
the descent simply follows that node.

Lengths are in cells. Arrays broadcast over "lanes" (noise coordinates and batch
members), and a loop runs until every lane has finished.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from .._backend.wide_loops import doubling_loop, while_loop
from .increments import (
    Span,
    asymmetry,
    embed,
    expect,
    free,
    half,
    mean_in_cell,
    surprise_of_cut,
    surprise_of_half,
)
from .normals import normal
from .positions import power_of_two_below

# A counter's second word holds the coordinate, under four bits that name the draw.
COORDINATE_BITS = 28
HALVING_DRAWS = range(3)
_CUT_DRAWS = range(3, 9)
CELL_DRAWS = range(9, 12)
CROSSING_DRAWS = range(12, 16)
# A node's index has 53 bits at most. Its level goes above them.
_LEVEL_SHIFT = 53 - 32

Sums = tuple[Array, ...]  # W, or W and H, or all three


class Source(NamedTuple):
    """The random numbers of some coordinates of some Brownian paths."""

    seed: tuple[Array, Array]
    coordinate: Array

    def draw(
        self,
        size: Array,
        index: Array,
        draws: range,
        dtype: DTypeLike,
        law: Callable[..., Array] = normal,
    ) -> Array:
        """Numbers on a new first axis, for the node `[index, index + 1] * size`."""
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
            address = jnp.expand_dims(address, axis)
            index = jnp.expand_dims(index, axis)
        draw = lax.broadcasted_iota(jnp.uint32, (len(draws),) + (1,) * rank, 0)
        lane = self.coordinate | (draw + draws.start) << COORDINATE_BITS
        values = law((self.seed[0] ^ address, self.seed[1]), (index, lane), dtype)
        return jnp.moveaxis(values, axis, 0)

    def cell(self, index: Array, num_values: int, dtype: DTypeLike) -> Array:
        """A cell's first `num_values` of W, H and K, each scaled to variance 1."""
        return self.draw(jnp.ones_like(index), index, CELL_DRAWS[:num_values], dtype)

    def asymmetry(self, size: Array, index: Array, K: Array) -> Array:
        [second] = self.draw(size, index, HALVING_DRAWS[1:2], K.dtype)
        return asymmetry(jnp.sqrt(size).astype(K.dtype), K, second)


class Segment(NamedTuple):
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
        start = self.start * scale
        end = self.end * scale
        inside = (jnp.floor(start) < start) | (jnp.floor(end) < end)
        return inside if self.leaf is None else inside & (self.leaf * scale < 1)

    def enclosing_scale(self) -> Array:
        """One over the length of the least node that holds the interval; 1 if none does.

        It stops at the depth that an integer as wide as a time can address.
        """
        bits = jnp.finfo(self.start.dtype).bits
        integer = np.dtype(f"int{bits}")
        cell = jnp.floor(self.start)
        first = ((self.start - cell) * 2.0 ** (bits - 2)).astype(integer)
        last = jnp.ceil(jnp.minimum(self.end - cell, 1) * 2.0 ** (bits - 2)).astype(
            integer
        )
        level = lax.clz(first ^ (last - 1)) - 2
        return jnp.where(self.in_one_node(1.0), (1 << level).astype(cell.dtype), 1)

    def in_one_node(self, scale: Array | float) -> Array:
        return jnp.floor(self.start * scale) + 1 >= self.end * scale


class _Ends(NamedTuple):
    """Where the ends lie in nodes of one length, on a first axis: start, then end."""

    inward: Array  # 1 at the start and -1 at the end
    node: Array  # its index
    outside: Array  # the fraction of the node that is beyond the end
    inside: Array  # the rest, which is accurate even when it is tiny


def _place(interval: Segment, scale: Array) -> _Ends:
    is_start = lax.broadcasted_iota(jnp.int32, (2,) + (1,) * interval.start.ndim, 0) == 0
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


def _sum_cells(source: Source, interval: Segment, zeros: Span) -> Span:
    """The interval's mean given the cells that it meets, or else the one cell's span."""
    start, end, _ = interval
    first = jnp.floor(start)
    is_one = interval.in_one_node(1.0)
    start = jnp.where(is_one, first, start)
    end = jnp.where(is_one, first + 1, end)
    per_length = 1 / (end - start)

    def add_cell(state: tuple[Array, Span]) -> tuple[Array, Span]:
        index, sums = state
        cell = free(1.0, source.cell(index, 3, zeros.W.dtype))
        part = mean_in_cell(cell, index, start, end, per_length)
        return index + 1, Span(*_add(sums, part))

    return while_loop(lambda x: jnp.any(x[0] < end), add_cell, (first, zeros))[1]


def follow(
    source: Source, place: Array, followed_scale: Array, cell: Span, *, narrows: bool
) -> Span:
    """From a cell down to the node of length `1 / followed_scale` that holds `place`."""
    dtype = cell.W.dtype

    def halve(scale: Array, lanes: tuple[Source, Array, Array], node: Span) -> Span:
        source, place, followed_scale = lanes
        index = jnp.floor(place * scale)
        root_h = lax.rsqrt(scale).astype(dtype)
        side = (1 - 2 * (jnp.floor(place * (2 * scale)) - 2 * index)).astype(dtype)
        normals = source.draw(1 / scale, index, HALVING_DRAWS, dtype)
        halved = half(node, root_h, normals, side)
        return Span(
            *map(functools.partial(jnp.where, scale < followed_scale), halved, node)
        )

    return doubling_loop(
        halve, followed_scale, (source, place, followed_scale), cell, narrows=narrows
    )


def _surprise(source: Source, interval: Segment, scale: Array, like: Array) -> Span:
    """What halving the nodes of length `1 / scale` adds, for each end."""
    inward, child, outside, inside = _place(interval, 2 * scale)
    index = jnp.floor(child / 2)
    side = 1 - 2 * (child - 2 * index)
    normals = source.draw(1 / scale, index, HALVING_DRAWS, like.dtype)
    root_h = lax.rsqrt(scale).astype(like.dtype)
    surprise = surprise_of_half(root_h, normals, side.astype(like.dtype))

    # `reach` is how much of its half an end answers for, inwards. There are three cases.
    # An end in the inner half, or in a node that holds both, answers for the part inside.
    # From the outer half, the rest of the node adds minus what the part outside would.
    is_direct = interval.in_one_node(scale) | (side != inward)
    reach = jnp.where(is_direct, inside, -outside)
    # If one half holds both ends, the start answers for the whole interval.
    length = (interval.end - interval.start) * 2 * scale
    for_both = jnp.where(inward > 0, length, 0)
    reach = jnp.where(interval.in_one_node(2 * scale), for_both, reach)
    reach = jnp.where(interval.cuts(scale), reach, 0)

    dtype = like.dtype
    centre_in_half = inward * (2 * outside + reach - 1)
    part = expect(surprise, centre_in_half.astype(dtype), reach.astype(dtype))
    share_of_interval = reach * (0.5 / scale) * (1 / (interval.end - interval.start))
    centre_in_interval = inward * (share_of_interval - 1)
    return embed(part, centre_in_interval.astype(dtype), share_of_interval.astype(dtype))


def _descend(source: Source, interval: Segment, scale: Array, sums: Sums) -> Sums:
    """Goes down along both ends, from nodes of length `1 / scale`."""

    def add_level(state: tuple[Array, Sums]) -> tuple[Array, Sums]:
        scale, sums = state
        return 2 * scale, _add(sums, _surprise(source, interval, scale, sums[0]))

    return while_loop(lambda x: jnp.any(interval.cuts(x[0])), add_level, (scale, sums))[1]


def _cut_leaves(source: Source, interval: Segment, leaf: Array, sums: Sums) -> Sums:
    """Adds, in one draw, all that the levels below `leaf` would add."""
    dtype = sums[0].dtype
    size = jnp.where(leaf > 0, leaf, 1)
    inward, index, outside, inside = _place(interval, 1 / size)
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
    interval: Segment,
    *,
    num_values: int,
    many_cells: bool,
    with_cells: bool,
    dtype: DTypeLike,
) -> Sums:
    """The first `num_values` of W, H and K over `interval`."""
    shapes = (x.shape for x in jax.tree.leaves((source, interval)))
    lanes = jnp.broadcast_shapes(*shapes)
    start, end, leaf = interval
    node = Span(*(jnp.zeros(lanes, dtype),) * 3)
    if not many_cells:
        node = free(
            1.0, source.cell(jnp.zeros_like(start, shape=(1,) * start.ndim), 3, dtype)
        )
        node = Span(*(jnp.broadcast_to(x, lanes) for x in node))
    elif with_cells:
        node = _sum_cells(source, interval, node)
    # Every lane is followed for as long as all lie in one node, or are one.
    enclosing_scale = interval.enclosing_scale()
    scale = jnp.min(
        jnp.where(interval.is_node(), jnp.max(enclosing_scale), enclosing_scale)
    )
    followed_scale = jnp.minimum(enclosing_scale, scale)
    node = follow(source, start, followed_scale, node, narrows=True)

    def below_the_node() -> Sums:
        share = jnp.where(interval.in_one_node(1.0), (end - start) * followed_scale, 1)
        place = start * followed_scale
        before = jnp.where(share < 1, place - jnp.floor(place), 0)
        mean = expect(node, (2 * before + share - 1).astype(dtype), share.astype(dtype))
        apart = (jnp.zeros((2, *lanes), dtype),) * max(num_values, 2)
        apart = _descend(source, interval, scale, apart)
        if leaf is not None:
            apart = _cut_leaves(source, interval, leaf, apart)
        if num_values == 1:
            # Unless H is kept too, XLA fuses the draws into W, and does not vectorise.
            apart = (apart[0] + 0 * apart[1],)
        return tuple(x + y[0] + y[1] for x, y in zip(mean, apart, strict=False))

    if many_cells:
        return below_the_node()
    is_done = jnp.all((end - start) * followed_scale == 1)
    return lax.cond(is_done, lambda: tuple(node[:num_values]), below_the_node)
