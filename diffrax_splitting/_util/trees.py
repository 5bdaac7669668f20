"""Arithmetic on PyTrees of arrays."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .types import Flag, Scalar, Tree


def add(y: Tree, scale: Scalar, dy: Tree) -> Tree:
    return jax.tree.map(lambda x, dx: x + scale * dx, y, dy)


def subtract(y: Tree, other: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, y, other)


def difference(y: Tree, other: Tree) -> Tree:
    """`subtract` for two states, in which an entry that never moves may be infinite."""
    return jax.tree.map(lambda a, b: jnp.where(a == b, 0, a - b), y, other)


def where(condition: Flag | Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def dot(first: Tree, second: Tree) -> Array:
    products = jax.tree.map(lambda a, b: jnp.sum(jnp.conj(a) * b).real, first, second)
    return functools.reduce(jnp.add, jax.tree.leaves(products))


def magnitude(error: Tree, *others: Tree) -> Tree:
    """One error estimate from several, which must not cancel. Any other may be `None`."""
    others = tuple(x for x in others if x is not None)
    if not others:
        return error
    return jax.tree.map(
        lambda *xs: jnp.asarray(sum(map(abs, xs)), xs[0].dtype), error, *others
    )


def scaled(factor: Scalar, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: factor * x, tree)


def instances_in(tree: Tree, kind: Any) -> list[Any]:
    """The nodes of a PyTree that are of this class, or of this union of classes."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, kind))
    return [x for x in nodes if isinstance(x, kind)]


def map_instances(change: Callable[[Any], Any], tree: Tree, kind: Any) -> Tree:
    """Replaces each of those nodes."""
    return jax.tree.map(
        lambda x: change(x) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )


def size_of(tree: Tree) -> int:
    return sum(jnp.size(x) for x in jax.tree.leaves(tree))


def is_finite(tree: Tree) -> Array:
    each = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, each)


def stays_finite(y: Tree, y0: Tree) -> Array:
    """Whether each entry is finite, or is as infinite as it was at the start."""
    each = jax.tree.map(lambda x, x0: jnp.all(jnp.isfinite(x) | (x == x0)), y, y0)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(each))


def where_finite(tree: Tree) -> Tree:
    """`tree`, with zero in place of each NaN or infinity."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), tree)


def rows(tree: Tree, index: int | slice | Array) -> Tree:
    """Indexes the first axis of every array."""
    return jax.tree.map(lambda x: x[index], tree)


def total(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def matrix_times(matrix: Array, vector: Array) -> Array:
    """Contracts the last axes of `matrix` with all of `vector`'s, in full precision."""
    if vector.ndim == 0:
        return matrix * vector
    if vector.ndim == 1 and 0 < len(vector) <= 4:
        # A few columns then fuse with the rest of a step, as a matrix product does not.
        return total([matrix[..., i] * vector[i] for i in range(len(vector))])
    return jnp.tensordot(matrix, vector, vector.ndim, precision="highest")


def is_key(x: Any) -> bool:
    return eqx.is_array(x) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def as_arrays(tree: Tree) -> Tree:
    """Numbers as arrays with no weak type, as the carry of a loop must be."""
    return jax.tree.map(
        lambda x: x if is_key(x) else jnp.asarray(x, jnp.result_type(x)), tree
    )


def root_sum_of_squares(values: Array) -> Array:
    """Over the first axis."""
    # Term by term, since XLA gives a reduction to a library that is slow on so few.
    return jnp.sqrt(sum(abs(x) ** 2 for x in values)).astype(values.dtype)


def in_place_of_none(tree: Tree, defaults: Tree) -> Tree:
    """`tree`, with the same part of `defaults` wherever it has `None`. If the two do not
    fit, it is left for the caller's check of shapes."""

    def is_none(x: object) -> bool:
        return x is None

    def filled(part: Tree, default: Tree) -> Tree:
        return default if part is None else part

    try:
        return jax.tree.map(filled, tree, defaults, is_leaf=is_none)
    except ValueError:
        return tree
