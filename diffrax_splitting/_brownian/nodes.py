"""Nodes of a path by their numbers: no search, no check and no descent."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._types import Scalar
from . import coordinates
from .base import AbstractLevyPath
from .descent import CELL_DRAWS, HALVING_DRAWS, Source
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


def _half(path: AbstractLevyPath, node: Node, which: Array) -> Node:
    """The first half for 0, and the second for 1."""
    normals = _normals(path, node.size, node.index, HALVING_DRAWS)
    root_h, side = (
        x.astype(node.span.W.dtype) for x in (jnp.sqrt(node.h), 1 - 2 * which)
    )
    mean = expect(node.span, -side / 2, 1 / 2)
    span = Span(*map(jnp.add, mean, surprise_of_half(root_h, normals, side)))
    return Node(node.size / 2, 2 * node.index + which, node.h / 2, span)


def between(path: AbstractLevyPath, low: Scalar, high: Scalar) -> Node:
    """The node with these ends, which must be a node's."""
    low, high = lax.stop_gradient((low, high))
    middle, width = path._position(low + (high - low) / 2)
    size = power_of_two_below(1.5 * jnp.where(high > low, (high - low) / width, 1))

    def descend(node: Node) -> Node:
        return _half(path, node, jnp.floor(2 * middle / node.size) - 2 * node.index)

    top = cell(path, jnp.floor(middle), jnp.where(high > low, width, 0))
    return lax.while_loop(lambda node: node.size > size, descend, top)


def halved(path: AbstractLevyPath, nodes: Node) -> Node:
    """The halves of the nodes on a first axis, in order."""
    both = jax.vmap(lambda node, which: _half(path, node, which), (None, 0))
    halves = jax.vmap(both, (0, None))(nodes, jnp.arange(2, dtype=nodes.index.dtype))
    return jax.tree.map(lambda x: x.reshape(2 * len(x), *x.shape[2:]), halves)


def increment(path: AbstractLevyPath, node: Node, with_swing: bool) -> LevyAreaWithSwing:
    n = jnp.zeros_like(node.span.W)
    if with_swing:
        [second] = _normals(path, node.size, node.index, HALVING_DRAWS[1:2])
        n = sign(lean(jnp.sqrt(node.h).astype(n.dtype), node.span.K, second))
    return path._shaped(LevyAreaWithSwing, node.h, [*node.span, n])
