"""Nodes of a path by their numbers: no search, no check and no descent."""

import dataclasses
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._types import Scalar
from . import coordinates
from .base import AbstractLevyPath
from .descent import CELL_DRAWS, HALVING_DRAWS, Interval, Source
from .increments import (
    LevyAreaWithSwing,
    Span,
    expect,
    free,
    lean,
    sign,
    surprise_of_half,
)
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


def _half(span: Span, root_h: Array, normals: list[Array], which: Array) -> Span:
    """The first half for 0, and the second for 1."""
    root_h, side = (x.astype(span.W.dtype) for x in (root_h, 1 - 2 * which))
    mean = expect(span, -side / 2, 1 / 2)
    return Span(*map(jnp.add, mean, surprise_of_half(root_h, normals, side)))


def is_node(path: AbstractLevyPath, low: Scalar, high: Scalar) -> Array:
    (start, _), (end, _) = map(path._position, lax.stop_gradient((low, high)))
    is_within = (path.t0 <= low) & (high <= path.t1)
    return (Interval(start, end, None).is_node() & is_within) | (high == low)


def between(path: AbstractLevyPath, low: Scalar, high: Scalar) -> Node:
    """The node with these ends, which must be a node's."""
    low, high = lax.stop_gradient((low, high))
    middle, width = path._position(low + (high - low) / 2)
    size = power_of_two_below(1.5 * jnp.where(high > low, (high - low) / width, 1))

    # The scale is the same throughout a batch, which spares each path its roots.
    def descend(carry: tuple[Array, Span]) -> tuple[Array, Span]:
        scale, span = carry
        index = jnp.floor(middle * scale)
        normals = _normals(path, 1 / scale, index, HALVING_DRAWS)
        which = jnp.floor(2 * middle * scale) - 2 * index
        half = _half(span, lax.rsqrt(scale), normals, which)
        return 2 * scale, jax.tree.map(
            lambda a, b: jnp.where(scale * size < 1, a, b), half, span
        )

    one = jnp.ones((), size.dtype)
    _, span = lax.while_loop(
        lambda carry: eqxi.unvmap_any(carry[0] * size < 1),
        descend,
        (one, cell(path, jnp.floor(middle), one).span),
    )
    width = jnp.where(high > low, width, 0)
    span = Span(*(jnp.sqrt(width).astype(x.dtype) * x for x in span))
    return Node(size, jnp.floor(middle / size), size * width, span)


def levels(path: AbstractLevyPath, node: Node, count: int) -> dict[int, Node]:
    """A node in 1, 2, 4 and up to `count` equal parts, in order on a first axis."""

    def parts(n: int, span: Any = None) -> Node:
        places, ones = (make(n, dtype=node.h.dtype) for make in (jnp.arange, jnp.ones))
        return Node(
            node.size / n * ones, node.index * n + places, node.h / n * ones, span
        )

    counts = [2**k for k in range(count.bit_length() - 1)]
    halved = jax.tree.map(lambda *xs: jnp.concatenate(xs), *map(parts, counts))
    normals = jax.vmap(lambda x: _normals(path, x.size, x.index, HALVING_DRAWS))(halved)
    both = jax.vmap(jax.vmap(_half, (None, None, None, 0)), (0, None, 0, None))
    found = {1: parts(1, Span(*(x[None] for x in node.span)))}
    for n in counts:
        own = [x[n - 1 : 2 * n - 1] for x in normals]
        halves = both(found[n].span, jnp.sqrt(node.h / n), own, jnp.arange(2))
        found[2 * n] = parts(2 * n, Span(*(x.reshape(2 * n, -1) for x in halves)))
    return found


def increment(path: AbstractLevyPath, node: Node, with_swing: bool) -> LevyAreaWithSwing:
    n = jnp.zeros_like(node.span.W)
    if with_swing:
        [second] = _normals(path, node.size, node.index, HALVING_DRAWS[1:2])
        n = sign(lean(jnp.sqrt(node.h).astype(n.dtype), node.span.K, second))
    return path._shaped(LevyAreaWithSwing, node.h, [*node.span, n])
