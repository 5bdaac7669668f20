"""Nodes of a path by their numbers: no search and no check."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.compiler import kept_apart
from .._util.types import Scalar
from . import coordinates
from .base import AbstractLevyPath
from .descent import CELL_DRAWS, HALVING_DRAWS, Segment, Source, follow
from .increments import LevyAreaWithSwing, Span, asymmetry, free, half, sign
from .normals import normal
from .positions import power_of_two_below
from .primitive import ask


@dataclasses.dataclass(frozen=True)
class _Draws:
    draws: range
    dtype: np.dtype
    law: Callable[..., Array]

    @property
    def count(self) -> int:
        return len(self.draws)

    @jax.numpy_rank_promotion("allow")
    def answer(self, query: tuple[Source, Array, Array]) -> list[Array]:
        source, size, index = query
        values = source.draw(size, index, self.draws, self.dtype, self.law)
        return list(kept_apart(values))


@dataclasses.dataclass(frozen=True)
class _Descent:
    dtype: np.dtype
    count: int = 3

    @jax.numpy_rank_promotion("allow")
    def answer(self, query: tuple[Source, Array, Array]) -> list[Array]:
        source, place, followed_scale = query
        place, followed_scale = jnp.broadcast_arrays(place, followed_scale)
        root = free(1.0, source.cell(jnp.floor(place), 3, self.dtype))
        # The parts of a block cost more than its descent, so narrowing would gain little.
        return list(follow(source, place, followed_scale, root, narrows=False))


class Node(NamedTuple):
    """`[index, index + 1] * size` in cells, which lasts a time `h`."""

    size: Array
    index: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    h: Array
    span: Span


def draw(
    source: Source,
    size: Array,
    index: Array,
    draws: range,
    dtype: np.dtype,
    law: Callable[..., Array] = normal,
) -> list[Array]:
    """Each of a node's `draws`, for all the coordinates of `source`."""
    address = lax.stop_gradient((size[None], index[None]))
    return list(ask(_Draws(draws, dtype, law), (source, *address)))


def _normals(
    path: AbstractLevyPath, size: Array, index: Array, draws: range
) -> list[Array]:
    return draw(path.source(), size, index, draws, coordinates.dtype_of(path.shape))


def cell(path: AbstractLevyPath, index: Array, h: Array, num_values: int = 3) -> Node:
    """If it is drawn, only its first `num_values` are not zero."""
    size = jnp.ones_like(index)
    if path.given is not None:
        row = index.astype(jnp.int32)
        values = (jnp.take(x, row, axis=0, mode="clip") for x in path.given)
        return Node(size, index, h, Span(*values))
    normals = _normals(path, size, index, CELL_DRAWS[:num_values])
    normals += [jnp.zeros_like(normals[0])] * (3 - num_values)
    return Node(size, index, h, free(jnp.sqrt(h).astype(normals[0].dtype), normals))


def numbered(path: AbstractLevyPath, size: Array, index: Array, h: Array) -> Node:
    """The node `[index, index + 1] * size`, found by a descent from its cell."""
    query = (path.source(), *lax.stop_gradient(((index * size)[None], 1 / size[None])))
    unit = ask(_Descent(coordinates.dtype_of(path.shape)), query)
    root_width = jnp.sqrt(h / size).astype(unit[0].dtype)
    return Node(size, index, h, Span(*(root_width * x for x in unit)))


def between(path: AbstractLevyPath, low: Scalar, high: Scalar) -> Node:
    """The node with these ends, which must be a node's."""
    low, high = lax.stop_gradient((low, high))
    middle, width = path.position_of(low + (high - low) / 2)
    size = power_of_two_below(1.5 * jnp.where(high > low, (high - low) / width, 1))
    h = jnp.where(high > low, size * width, 0)
    return numbered(path, size, jnp.floor(middle / size), h)


def is_node(path: AbstractLevyPath, low: Scalar, high: Scalar) -> Array:
    (start, _), (end, _) = map(path.position_of, lax.stop_gradient((low, high)))
    is_within = (path.t0 <= low) & (high <= path.t1)
    return (Segment(start, end, None).is_node() & is_within) | (high == low)


@functools.cache
def _weights(count: int) -> np.ndarray:
    """The spans of a unit node, its halves, and so on down to `count` parts. They are
    linear in its own span and the normals that halve it: (field, part, draw, source)."""
    units = np.eye(3 * count).reshape(3, count, 3, count)
    spans = [Span(*units[:, 0])]
    for i in range(1, count):
        root_h = 0.5 ** ((i.bit_length() - 1) / 2)
        spans += [half(spans[i - 1], root_h, units[:, i], side) for side in (1.0, -1.0)]
    return np.stack(spans, 1)


def _below(node: Node, count: np.ndarray, number: np.ndarray) -> tuple[Array, Array]:
    """The size and the index of part `number` of `count` equal ones."""
    counts = jnp.asarray(count, node.h.dtype)
    return node.size / counts, node.index * counts + jnp.asarray(number, counts.dtype)


def parts(path: AbstractLevyPath, node: Node, count: int) -> Node:
    """A node in `count` equal parts, a power of two, on a first axis."""
    # The nodes to halve are numbered as in a heap, from 1.
    heap = np.arange(1, count)
    siblings = 2 ** np.floor(np.log2(heap))
    normals = jax.vmap(lambda size, index: _normals(path, size, index, HALVING_DRAWS))(
        *_below(node, siblings, heap - siblings)
    )
    root_h = jnp.sqrt(node.h).astype(node.span.W.dtype)
    sources = [
        jnp.vstack([x, root_h * z]) for x, z in zip(node.span, normals, strict=True)
    ]
    weights = jnp.asarray(_weights(count)[:, count - 1 :], root_h.dtype)
    spans = jnp.tensordot(weights, jnp.stack(sources), precision="highest")
    size, index = _below(node, np.full(count, count), np.arange(count))
    return Node(size, index, jnp.full(count, node.h / count), Span(*spans))


def increment(path: AbstractLevyPath, node: Node, with_swing: bool) -> LevyAreaWithSwing:
    n = jnp.zeros_like(node.span.W)
    if with_swing and not path.draws_within_cells:
        n = jnp.sign(node.span.K)  # It too is a fair sign, independent of W and H.
    elif with_swing:
        [second] = _normals(path, node.size, node.index, HALVING_DRAWS[1:2])
        n = sign(asymmetry(jnp.sqrt(node.h).astype(n.dtype), node.span.K, second))
    return path.shaped_increment(LevyAreaWithSwing, node.h, [*node.span, n])
