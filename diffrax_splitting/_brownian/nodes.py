"""Nodes of a path by their numbers: no search and no check."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._checks import numpy_for
from .._types import Scalar
from . import coordinates
from .base import AbstractLevyPath
from .descent import CELL_DRAWS, HALVING_DRAWS, Interval, Source, follow
from .increments import LevyAreaWithSwing, Span, free, half, lean, sign
from .positions import power_of_two_below
from .primitive import ask


@dataclasses.dataclass(frozen=True)
class _Normals:
    draws: range
    dtype: np.dtype

    @property
    def count(self) -> int:
        return len(self.draws)

    @jax.numpy_rank_promotion("allow")
    def answer(self, query: tuple[Source, Array, Array]) -> list[Array]:
        source, size, index = query
        # Or XLA in JAX 0.12 fuses the draws into a step, where they are not vectorised.
        return list(
            lax.optimization_barrier(source.draw(size, index, self.draws, self.dtype))
        )


@dataclasses.dataclass(frozen=True)
class _Descent:
    dtype: np.dtype
    count: int = 3

    @jax.numpy_rank_promotion("allow")
    def answer(self, query: tuple[Source, Array, Array]) -> list[Array]:
        source, place, own = query[0], *jnp.broadcast_arrays(*query[1:])
        root = free(1.0, source.cell(jnp.floor(place), 3, self.dtype))
        return list(follow(source, place, own, root))


class Node(NamedTuple):
    """`[index, index + 1] * size` in cells, which lasts a time `h`."""

    size: Array
    index: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    h: Array
    span: Span


def _normals(path: AbstractLevyPath, size: Array, index: Array, draws: range) -> list:
    request = _Normals(draws, coordinates.dtype_of(path.shape))
    return list(ask(request, (path._source(), size[None], index[None])))


def cell(path: AbstractLevyPath, index: Array, h: Array, num_values: int = 3) -> Node:
    """A cell that is drawn, not given. Only its first `num_values` are not zero."""
    index = index.astype(h.dtype)
    size = jnp.ones_like(index)
    normals = _normals(path, size, index, CELL_DRAWS[:num_values])
    normals += [jnp.zeros_like(normals[0])] * (3 - num_values)
    return Node(size, index, h, free(jnp.sqrt(h).astype(normals[0].dtype), normals))


def is_node(path: AbstractLevyPath, low: Scalar, high: Scalar) -> Array:
    (start, _), (end, _) = map(path._position, lax.stop_gradient((low, high)))
    is_within = (path.t0 <= low) & (high <= path.t1)
    return (Interval(start, end, None).is_node() & is_within) | (high == low)


def between(path: AbstractLevyPath, low: Scalar, high: Scalar) -> Node:
    """The node with these ends, which must be a node's."""
    low, high = lax.stop_gradient((low, high))
    middle, width = path._position(low + (high - low) / 2)
    size = power_of_two_below(1.5 * jnp.where(high > low, (high - low) / width, 1))

    query = path._source(), middle[None], 1 / size[None]
    span = ask(_Descent(coordinates.dtype_of(path.shape)), query)
    width = jnp.where(high > low, width, 0)
    span = Span(*(jnp.sqrt(width).astype(x.dtype) * x for x in span))
    return Node(size, jnp.floor(middle / size), size * width, span)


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


def _places(counts: Sequence[int], direction: int | Array = 1) -> tuple[Any, Any]:
    """For each part, how many there are of its size, and which of those it is."""
    n, i = np.repeat(counts, counts), np.concatenate([np.arange(n) for n in counts])
    return n, numpy_for(direction).where(direction > 0, i, n - 1 - i)


def parts(
    path: AbstractLevyPath, node: Node, counts: Sequence[int], direction: int | Array
) -> Node:
    """A node in each of `counts` equal parts, which are powers of two. They lie on one
    first axis, in the order of a walk in `direction`."""

    def numbered(places: tuple, span: Any = None) -> Node:
        n, i = (jnp.asarray(x, node.h.dtype) for x in places)
        return Node(node.size / n, node.index * n + i, node.h / n, span)

    halved = numbered(_places([2**k for k in range(max(counts).bit_length() - 1)]))
    normals = jax.vmap(lambda x: _normals(path, x.size, x.index, HALVING_DRAWS))(halved)
    root_h = jnp.sqrt(node.h).astype(node.span.W.dtype)
    sources = [
        jnp.vstack([x, root_h * z]) for x, z in zip(node.span, normals, strict=True)
    ]
    n, i = _places(counts, direction)
    weights = jnp.asarray(_weights(max(counts)), root_h.dtype)[:, n - 1 + i]
    spans = jnp.tensordot(weights, jnp.stack(sources), precision="highest")
    return numbered((n, i), Span(*spans))


def increment(path: AbstractLevyPath, node: Node, with_swing: bool) -> LevyAreaWithSwing:
    n = jnp.zeros_like(node.span.W)
    if with_swing:
        [second] = _normals(path, node.size, node.index, HALVING_DRAWS[1:2])
        n = sign(lean(jnp.sqrt(node.h).astype(n.dtype), node.span.K, second))
    return path._shaped(LevyAreaWithSwing, node.h, [*node.span, n])
