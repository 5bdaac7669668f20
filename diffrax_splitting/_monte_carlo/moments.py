"""Running means and variances."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._util.special import squared
from .._util.types import Tree


class Moments(NamedTuple):
    """Of the samples so far. From `mean` on, fields have the structure of one sample."""

    seen: Array
    nonfinite: Array
    kept: Array  # those seen, less any that were dropped
    mean: Tree
    lost: Tree  # what rounding took from `mean`, to be given back (Kahan)
    squares: Tree  # Σ |x - mean|²
    low: Tree
    high: Tree

    def average(self) -> Tree:
        return self._needing(1, jax.tree.map(jnp.add, self.mean, self.lost))

    def variance(self) -> Tree:
        freedom = jnp.maximum(self.kept, 2) - 1
        return jax.tree.map(lambda x: x / freedom.astype(x.dtype), self.squares)

    def standard_error(self) -> Tree:
        count = jnp.maximum(self.kept, 1)
        errors = jax.tree.map(
            lambda x: jnp.sqrt(x / count.astype(x.dtype)), self.variance()
        )
        return self._needing(2, errors)

    def spread(self) -> Tree:
        """The range of the samples, which is exactly 0 if they are all alike."""
        return jax.tree.map(lambda a, b: jnp.maximum(b - a, 0), self.low, self.high)

    def _needing(self, count: int, values: Tree) -> Tree:
        # A branch, so that `jax.debug_nans` meets this NaN only if it is the answer.
        def unknown() -> Tree:
            return jax.tree.map(lambda x: x * jnp.nan, values)

        return lax.cond(self.kept >= count, lambda: values, unknown)


class _OfLeaf(NamedTuple):
    """The fields of `Moments` from `mean` on, for one array of a sample."""

    mean: Array
    lost: Array
    squares: Array
    low: Array
    high: Array


def _by_leaf(moments: Moments) -> list[_OfLeaf]:
    fields = (jax.tree.leaves(getattr(moments, name)) for name in _OfLeaf._fields)
    return list(map(_OfLeaf, *fields))


def _by_field(leaves: Sequence[_OfLeaf], like: Tree) -> dict[str, Tree]:
    structure = jax.tree.structure(like)
    return {
        name: structure.unflatten([getattr(leaf, name) for leaf in leaves])
        for name in _OfLeaf._fields
    }


@jax.numpy_dtype_promotion("standard")
def merged(old: Moments, new: Moments) -> Moments:
    """Chan, Golub and LeVeque's update, which never forms a raw sum of squares."""
    kept = old.kept + new.kept

    def merge(first: _OfLeaf, second: _OfLeaf) -> _OfLeaf:
        dtype = first.squares.dtype
        weight = new.kept.astype(dtype) / jnp.maximum(kept, 1)
        gap = (second.mean - first.mean) + (second.lost - first.lost)
        change = weight * gap + first.lost
        mean = first.mean + change
        between = old.kept.astype(dtype) * weight * squared(gap)
        return _OfLeaf(
            mean=mean,
            lost=change - (mean - first.mean),
            squares=first.squares + second.squares + between,
            low=jnp.minimum(first.low, second.low),
            high=jnp.maximum(first.high, second.high),
        )

    leaves = list(map(merge, _by_leaf(old), _by_leaf(new)))
    return Moments(
        seen=old.seen + new.seen,
        nonfinite=old.nonfinite + new.nonfinite,
        kept=kept,
        **_by_field(leaves, old.mean),
    )


def moments_of(values: Tree, wanted: Array, drop_nonfinite: bool) -> Moments:
    """Of the samples that are `wanted`, among the `values` on a first axis."""
    leaves = jax.tree.leaves(values)
    if not leaves:
        raise TypeError("`sample` must return at least one number; got nothing.")
    finite = jnp.stack([jnp.isfinite(x).all(range(1, x.ndim)) for x in leaves]).all(0)
    kept = wanted & finite if drop_nonfinite else wanted
    seen, nonfinite, count = (
        jnp.sum(mask, dtype=jnp.uint32) for mask in (wanted, wanted & ~finite, kept)
    )

    def summarise(x: Array) -> _OfLeaf:
        mask = kept.reshape((-1,) + (1,) * (x.ndim - 1))
        size = jnp.maximum(count, 1).astype(x.dtype)
        mean = jnp.where(mask, x, 0).sum(axis=0) / size
        deviation = jnp.where(mask, x - mean[None], 0)
        lost = deviation.sum(axis=0) / size
        squares = squared(jnp.where(mask, deviation - lost[None], 0)).sum(axis=0)
        level = lax.stop_gradient(x.real + x.imag)
        low = jnp.where(mask, level, jnp.inf).min(axis=0)
        high = jnp.where(mask, level, -jnp.inf).max(axis=0)
        return _OfLeaf(mean=mean, lost=lost, squares=squares, low=low, high=high)

    return Moments(
        seen, nonfinite, count, **_by_field(list(map(summarise, leaves)), values)
    )


def empty(like: Moments) -> Moments:
    def full(tree: Tree, value: float) -> Tree:
        return jax.tree.map(lambda x: np.full(x.shape, value, x.dtype), tree)

    zeros = full(like, 0.0)
    return zeros._replace(low=full(like.low, np.inf), high=full(like.high, -np.inf))
