"""Running means and variances of batches of samples, across devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from .._backend.compiler import checkpoint
from .._util.special import squared
from .._util.types import Device, Tree

# (key, number of a path) to that path's sample.
Draw = Callable[[Array, Array], Tree]

# Paths are numbered by 32-bit integers, with room for a last batch to overhang.
MAX_PATHS = 2**32 - 2**28
_AXIS = "paths"


class ByKey(eqx.Module):
    """Draws path i from the key `fold_in(key, i)`."""

    sample: Callable[[Array], Tree]

    def __call__(self, key: Array, index: Array) -> Tree:
        return self.sample(jr.fold_in(key, index))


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


class Plan(NamedTuple):
    """How samples are drawn: `batch_size` at a time, shared by the devices of `mesh`."""

    batch_size: int
    mesh: Mesh | None
    drop_nonfinite: bool = False

    @classmethod
    def of(
        cls,
        batch_size: int,
        devices: Sequence[Device] | None,
        drop_nonfinite: bool = False,
    ) -> "Plan":
        chosen = tuple(jax.devices() if devices is None else devices)
        if not chosen or not all(isinstance(x, jax.Device) for x in chosen):
            raise ValueError(
                "`devices` must be a list of JAX devices, such as `jax.devices()`; got "
                f"{devices!r}."
            )
        # JAX allows no mesh but the one that is set, and `diffeqsolve` cannot be split
        # over that one.
        if len(chosen) == 1 or not jax.sharding.get_abstract_mesh().empty:
            return cls(batch_size, None, drop_nonfinite)
        return cls(batch_size, Mesh(np.array(chosen), (_AXIS,)), drop_nonfinite)

    @property
    def per_device(self) -> int:
        return math.ceil(self.batch_size / (1 if self.mesh is None else self.mesh.size))


def as_inexact(x: Any) -> Array:
    if not eqx.is_array_like(x):
        raise TypeError(
            f"`sample` must return numbers or arrays; got a {type(x).__name__}. Return "
            "`solution.ys`, or a function of it, rather than the whole solution."
        )
    x = jnp.asarray(x)
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(float)
    return x.astype(jnp.float32 if x.dtype.itemsize < 4 else x.dtype)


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
def _merge(old: Moments, new: Moments) -> Moments:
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

    merged = list(map(merge, _by_leaf(old), _by_leaf(new)))
    return Moments(
        seen=old.seen + new.seen,
        nonfinite=old.nonfinite + new.nonfinite,
        kept=kept,
        **_by_field(merged, old.mean),
    )


def _summarise(
    draw: Draw, key: Array, index: Array, stop: Array, drop_nonfinite: bool
) -> Moments:
    """The moments of the paths in `index` that come before `stop`."""
    wanted = index < stop
    # The overhang repeats a real path, so it cannot fail where no real path does.
    index = jnp.minimum(index, stop - 1)
    values = jax.vmap(lambda i: jax.tree.map(as_inexact, draw(key, i)))(index)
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


def _batch(draw: Draw, key: Array, start: Array, stop: Array, plan: Plan) -> Moments:
    index = start + jnp.arange(plan.per_device, dtype=jnp.uint32)
    if plan.mesh is None:
        return _summarise(draw, key, index, stop, plan.drop_nonfinite)
    stop = jnp.minimum(stop, start + plan.batch_size)
    arrays, static = eqx.partition(draw, eqx.is_array)

    def on_device(arrays: Tree, key: Array, index: Array, stop: Array) -> Moments:
        index += lax.axis_index(_AXIS).astype(jnp.uint32) * plan.per_device
        local = eqx.combine(arrays, static)
        moments = _summarise(local, key, index, stop, plan.drop_nonfinite)
        shares = lax.all_gather(moments, _AXIS)
        return lax.scan(
            lambda total, x: (_merge(total, x), None), _empty(moments), shares
        )[0]

    # Each device runs its own loops, so adaptive solves never wait on one another.
    everywhere = PartitionSpec()
    return jax.shard_map(
        on_device,
        mesh=plan.mesh,
        in_specs=everywhere,
        out_specs=everywhere,
        check_vma=False,
    )(arrays, key, index, stop)


def _empty(like: Moments) -> Moments:
    def full(tree: Tree, value: float) -> Tree:
        return jax.tree.map(lambda x: np.full(x.shape, value, x.dtype), tree)

    zeros = full(like, 0.0)
    return zeros._replace(low=full(like.low, np.inf), high=full(like.high, -np.inf))


def _each_key(function: Callable, key: Array) -> Callable:
    """Several keys make as many independent runs, on a first axis of the moments."""
    return jax.vmap(function) if key.ndim else function


def no_moments(draw: Draw, key: Array, plan: Plan) -> Moments:
    # A whole batch, so that `extend` finds the solves inside it traced already.
    ones = jnp.ones(plan.per_device, jnp.uint32)
    summarise = _each_key(lambda key: _summarise(draw, key, ones, ones[0], False), key)
    return _empty(jax.eval_shape(summarise, key))


@eqx.filter_jit
def extend(
    moments: Moments,
    draw: Draw,
    key: Array,
    stop: np.ndarray | Array,
    plan: Plan,
    num_batches: int | np.ndarray | Array,
    is_done: Callable[[Moments], Array] | None = None,
) -> Moments:
    """Adds up to `num_batches` more batches, stopping at path `stop` or when done."""

    # Reverse mode then stores the moments between batches, and no paths.
    @checkpoint
    def add_batch(moments: Moments) -> Moments:
        start = moments.seen.max()

        def add(moments: Moments, key: Array) -> Moments:
            return _merge(moments, _batch(draw, key, start, jnp.asarray(stop), plan))

        return _each_key(add, key)(moments, key)

    def add_if_needed(_: object, moments: Moments) -> Moments:
        needed = moments.seen.max() < stop
        if is_done is not None:
            needed &= ~is_done(moments)
        return lax.cond(needed, add_batch, lambda moments: moments, moments)

    return lax.fori_loop(
        0, num_batches, add_if_needed, jax.tree.map(jnp.asarray, moments)
    )
