"""Builds the cells of a grid from normals, the coarsest scales first."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._brownian.increments import SCALES, Span, embed
from .._util.trees import total

Numbers = Array | np.ndarray
# For so few cells, one product is as fast as the levels and far quicker to compile.
FEW_CELLS = 16


class _Level(NamedTuple):
    """For each node: its parent, the parent's place among those that were split, and
    the weights of the parent's three values and three normals in the node's own."""

    parents: np.ndarray
    splits: np.ndarray
    weights: np.ndarray


@functools.cache
def _split(first: int, second: int) -> np.ndarray:
    """The orthogonal map from a parent's scaled W, H and K and three normals to those of
    its two parts. The first normal alone decides how W is shared."""
    p = first / (first + second)
    q = second / (first + second)
    scales = np.array(SCALES)

    def joined(centre: float, share: float) -> np.ndarray:
        part = Span._make(np.diag(scales * share**0.5))
        return np.array(embed(part, centre, share)) / scales[:, None]

    join = np.hstack([joined(-q, p), joined(p, q)])
    basis, triangle = np.linalg.qr(np.hstack([join.T, np.eye(6, 3)]))
    return basis * np.sign(np.diag(triangle))


@functools.cache
def _levels(count: int) -> list[_Level]:
    levels = []
    lengths = [count]
    while max(lengths) > 1:
        nodes = []
        split = 0
        for parent, length in enumerate(lengths):
            if length == 1:
                nodes.append((1, parent, 0, np.eye(3, 6)))
                continue
            parts = (length // 2, length - length // 2)
            for part, weights in zip(parts, np.split(_split(*parts), 2), strict=True):
                nodes.append((part, parent, split, weights))
            split += 1
        lengths, parents, splits, weights = zip(*nodes, strict=True)
        # JAX remembers how it narrowed a cached array, even once x64 has changed.
        indices = np.array(parents, np.int32), np.array(splits, np.int32)
        levels.append(_Level(*indices, np.array(weights)))
    return levels


def _by_levels(normals: Numbers) -> Numbers:
    """The scaled W, H and K of each cell, on the first two axes."""
    nodes = normals[:3, None]
    used = 3
    for parents, splits, weights in _levels(len(normals) // 3):
        count = splits.max() + 1
        fresh = normals[used : used + 3 * count].reshape(3, count, -1)
        inputs = [*nodes[:, parents], *fresh[:, splits]]
        columns = weights.T[..., None].astype(normals.dtype)
        nodes = total([w * x[None] for w, x in zip(columns, inputs, strict=True)])
        used += 3 * count
    return nodes


def cells(normals: Array, width: float, room: int) -> Span:
    """The spans of N cells, from 3N rows of normals in order of their importance. Zeros
    follow them, up to `room` cells."""
    spare = ((0, 0), (0, room - len(normals) // 3), (0, 0))
    if room <= FEW_CELLS:
        matrix = np.pad(_by_levels(np.eye(len(normals))), spare).astype(normals.dtype)
        # In this order, a batch's normals need no transposing.
        product = jnp.tensordot(normals, matrix, (0, 2), precision="highest")
        nodes = jnp.moveaxis(product, 0, -1)
    else:
        nodes = jnp.pad(_by_levels(normals), spare)
    return Span(*(scale * width**0.5 * x for scale, x in zip(SCALES, nodes, strict=True)))
