"""Running means and variances of batches of samples, across devices."""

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

from .._types import Tree

Sample = Callable[[Array], Tree]

# Paths are numbered by 32-bit integers, with room for a last batch to overhang.
MAX_PATHS = 2**32 - 2**28
_AXIS = "paths"


class Moments(NamedTuple):
    """Of the samples so far. The last three fields have the structure of one sample."""

    seen: Array
    nonfinite: Array
    kept: Array  # those seen, less any that were dropped
    mean: Tree
    lost: Tree  # what rounding took from `mean`, to be given back (Kahan)
    squares: Tree  # Σ |x - mean|²

    def variance(self) -> Tree:
        return jax.tree.map(lambda x: x / (self.kept.astype(x.dtype) - 1), self.squares)

    def standard_error(self) -> Tree:
        return jax.tree.map(
            lambda x: jnp.sqrt(x / self.kept.astype(x.dtype)), self.variance()
        )


class Plan(NamedTuple):
    """How samples are drawn: `per_device` at a time on each of `devices`."""

    per_device: int
    devices: tuple[Any, ...]
    drop_nonfinite: bool = False

    @classmethod
    def of(
        cls, batch_size: int, devices: Sequence[Any] | None, drop_nonfinite: bool = False
    ) -> "Plan":
        chosen = tuple(jax.devices() if devices is None else devices)
        if not chosen or not all(isinstance(x, jax.Device) for x in chosen):
            raise ValueError(
                "`devices` must be a list of JAX devices, such as `jax.devices()`; got "
                f"{devices!r}."
            )
        return cls(-(-batch_size // len(chosen)), chosen, drop_nonfinite)

    @property
    def batch_size(self) -> int:
        return self.per_device * len(self.devices)


def _as_inexact(x: Any) -> Array:
    if not eqx.is_array_like(x):
        raise TypeError(
            f"`sample` must return numbers or arrays; got a {type(x).__name__}. Return "
            "`solution.ys`, or a function of it, rather than the whole solution."
        )
    x = jnp.asarray(x)
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(float)
    return x.astype(jnp.float32 if x.dtype.itemsize < 4 else x.dtype)


def _square(x: Array) -> Array:
    return jnp.real(x * jnp.conj(x))


@jax.numpy_dtype_promotion("standard")
def _merge(old: Moments, new: Moments) -> Moments:
    """Chan, Golub and LeVeque's update, which never forms a raw sum of squares."""
    count = old.kept + new.kept

    def merge(mean: Array, lost: Array, squares: Array, *others: Array) -> tuple:
        other_mean, other_lost, other_squares = others
        weight = new.kept.astype(squares.dtype) / jnp.maximum(count, 1)
        gap = (other_mean - mean) + (other_lost - lost)
        change = weight * gap + lost
        moved = mean + change
        between = old.kept.astype(squares.dtype) * weight * _square(gap)
        return moved, change - (moved - mean), squares + other_squares + between

    merged = jax.tree.map(merge, *old[3:], *new[3:])
    parts = jax.tree.transpose(jax.tree.structure(old.mean), None, merged)
    return Moments(old.seen + new.seen, old.nonfinite + new.nonfinite, count, *parts)


def _summarise(
    sample: Sample, key: Array, index: Array, stop: Array, drop_nonfinite: bool
) -> Moments:
    """The moments of the paths in `index` that come before `stop`."""
    wanted = index < stop
    # The overhang repeats a real path, so it cannot fail where no real path does.
    keys = jax.vmap(jr.fold_in, (None, 0))(key, jnp.minimum(index, stop - 1))
    values = jax.vmap(lambda key: jax.tree.map(_as_inexact, sample(key)))(keys)
    leaves = jax.tree.leaves(values)
    if not leaves:
        raise TypeError("`sample` must return at least one number; got nothing.")
    finite = jnp.stack([jnp.isfinite(x).all(range(1, x.ndim)) for x in leaves]).all(0)
    kept = wanted & finite if drop_nonfinite else wanted
    seen, nonfinite, count = (
        jnp.sum(mask, dtype=jnp.uint32) for mask in (wanted, wanted & ~finite, kept)
    )

    def summarise(x: Array) -> tuple[Array, Array, Array]:
        mask = kept.reshape((-1,) + (1,) * (x.ndim - 1))
        size = jnp.maximum(count, 1).astype(x.dtype)
        mean = jnp.where(mask, x, 0).sum(axis=0) / size
        deviation = jnp.where(mask, x - mean[None], 0)
        lost = deviation.sum(axis=0) / size
        return mean, lost, _square(jnp.where(mask, deviation - lost[None], 0)).sum(axis=0)

    parts = jax.tree.map(summarise, values)
    parts = jax.tree.transpose(jax.tree.structure(values), None, parts)
    return Moments(seen, nonfinite, count, *parts)


def _batch(sample: Sample, key: Array, start: Array, stop: Array, plan: Plan) -> Moments:
    index = start + jnp.arange(plan.batch_size, dtype=jnp.uint32)
    if len(plan.devices) == 1:
        return _summarise(sample, key, index, stop, plan.drop_nonfinite)
    arrays, static = eqx.partition(sample, eqx.is_array)

    def on_device(arrays: Tree, key: Array, index: Array, stop: Array) -> Moments:
        local = eqx.combine(arrays, static)
        moments = _summarise(local, key, index, stop, plan.drop_nonfinite)
        shares = lax.all_gather(moments, _AXIS)
        nothing = jax.tree.map(jnp.zeros_like, moments)
        return lax.scan(lambda total, x: (_merge(total, x), None), nothing, shares)[0]

    # Each device runs its own loops, so adaptive solves never wait on one another.
    everywhere, split = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(
        on_device,
        mesh=Mesh(np.array(plan.devices), (_AXIS,)),
        in_specs=(everywhere, everywhere, split, everywhere),
        out_specs=everywhere,
        check_vma=False,
    )(arrays, key, index, stop)


def no_moments(sample: Sample, key: Array) -> Moments:
    one = np.ones(1, np.uint32)
    shapes = eqx.filter_eval_shape(_summarise, sample, key, one, one[0], False)
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def meets(moments: Moments, target_error: Array) -> Array:
    errors = jax.tree.leaves(moments.standard_error())
    # With no spread at all, a rare event may simply not have happened yet.
    spread = jnp.stack([jnp.any(x > 0) for x in errors]).any()
    return (
        spread
        & jnp.stack([jnp.all(x <= target_error.astype(x.dtype)) for x in errors]).all()
    )


@eqx.filter_jit
def extend(
    moments: Moments,
    sample: Sample,
    key: Array,
    stop: np.ndarray | Array,
    plan: Plan,
    num_batches: int | np.ndarray | Array,
    is_done: Callable[[Moments], Array] | None = None,
) -> Moments:
    """Adds up to `num_batches` more batches, stopping at path `stop` or when done."""

    # Reverse mode then stores the moments between batches, and no paths.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add_batch(moments: Moments) -> Moments:
        batch = _batch(sample, key, moments.seen, jnp.asarray(stop), plan)
        return _merge(moments, batch)

    def add_if_needed(_: Array, moments: Moments) -> Moments:
        needed = moments.seen < stop
        if is_done is not None:
            needed &= ~is_done(moments)
        return lax.cond(needed, add_batch, lambda moments: moments, moments)

    return lax.fori_loop(0, num_batches, add_if_needed, moments)
