"""Draws an estimator's samples in batches, on threads or across devices."""

import contextlib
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
from .._backend.threads import is_large, may_use_threads, on_threads, whole_program
from .._util.types import Device, Tree
from .moments import Moments, empty, merged, moments_of

# (key, number of a path) to that path's sample.
Draw = Callable[[Array, Array], Tree]
IsDone = Callable[[Moments], Array]

# Paths are numbered by 32-bit integers, with room for a last batch to overhang.
MAX_PATHS = 2**32 - 2**28
_AXIS = "paths"
# Threads take the paths in so many shares, of a size within these bounds. Ctrl-C waits
# for the shares that have begun.
_SHARES = 16
_PATHS_OF_SHARE = (2**13, 2**16)


class ByKey(eqx.Module):
    """Draws path i from the key `fold_in(key, i)`."""

    sample: Callable[[Array], Tree]

    def __call__(self, key: Array, index: Array) -> Tree:
        return self.sample(jr.fold_in(key, index))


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


def _summarise(
    draw: Draw, key: Array, index: Array, stop: Array, drop_nonfinite: bool
) -> Moments:
    """The moments of the paths in `index` that come before `stop`."""
    wanted = index < stop
    # The overhang repeats a real path, so it cannot fail where no real path does.
    index = jnp.minimum(index, stop - 1)
    values = jax.vmap(lambda i: jax.tree.map(as_inexact, draw(key, i)))(index)
    return moments_of(values, wanted, drop_nonfinite)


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
            lambda total, x: (merged(total, x), None), empty(moments), shares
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


def _each_key(function: Callable, key: Array) -> Callable:
    """Several keys make as many independent runs, on a first axis of the moments."""
    return jax.vmap(function) if key.ndim else function


def no_moments(draw: Draw, key: Array, plan: Plan) -> Moments:
    # A whole batch, so that `extend` finds the solves inside it traced already.
    ones = jnp.ones(plan.per_device, jnp.uint32)
    summarise = _each_key(lambda key: _summarise(draw, key, ones, ones[0], False), key)
    return empty(jax.eval_shape(summarise, key))


def _add_batches(
    skipped: np.ndarray | Array,
    moments: Moments,
    draw: Draw,
    key: Array,
    stop: np.ndarray | Array,
    plan: Plan,
    num_batches: int | np.ndarray | Array,
    is_done: IsDone | None,
) -> Moments:
    """`extend` as one program, where so many paths are `skipped` before the first."""

    # Reverse mode then stores the moments between batches, and no paths.
    @checkpoint
    def add_batch(moments: Moments) -> Moments:
        start = moments.seen.max() + skipped

        def add(moments: Moments, key: Array) -> Moments:
            return merged(moments, _batch(draw, key, start, jnp.asarray(stop), plan))

        return _each_key(add, key)(moments, key)

    def add_if_needed(_: object, moments: Moments) -> Moments:
        needed = skipped + moments.seen.max() < stop
        if is_done is not None:
            needed &= ~is_done(moments)
        return lax.cond(needed, add_batch, lambda moments: moments, moments)

    return lax.fori_loop(
        0, num_batches, add_if_needed, jax.tree.map(jnp.asarray, moments)
    )


_within_any_program = eqx.filter_jit(_add_batches)
_as_a_whole_program = whole_program(_add_batches)


@jax.jit
def _merged_runs(old: Moments, new: Moments) -> Moments:
    return _each_key(merged, old.seen)(old, new)


def _as_count(number: int) -> np.ndarray:
    """An array, so that another number compiles nothing."""
    return np.asarray(number, np.uint32)


def _on_threads(
    moments: Moments,
    draw: Draw,
    key: Array,
    starts: range,
    plan: Plan,
    is_done: IsDone | None,
) -> Moments:
    """Adds the batches that begin at the paths in `starts`."""
    has_enough = eqx.filter_jit(is_done) if is_done else lambda moments: False
    if has_enough(moments):
        return moments
    # Cheap batches would wait for Python, but a stopping rule must see each one.
    paths_of_batch = key.size * plan.batch_size
    paths = np.clip(len(starts) * paths_of_batch // _SHARES, *_PATHS_OF_SHARE)
    together = 1 if is_done else math.ceil(paths / paths_of_batch)
    batches = np.asarray(together, np.int32)
    shared = (empty(moments), draw, key, _as_count(starts.stop), plan, batches, None)
    parts = on_threads(_as_a_whole_program, map(_as_count, starts[::together]), shared)
    with contextlib.closing(parts):
        for part in parts:
            moments = _merged_runs(moments, part)
            if has_enough(moments):
                break
    return moments


def extend(
    moments: Moments,
    draw: Draw,
    key: Array,
    stop: np.ndarray,
    plan: Plan,
    num_batches: int | np.ndarray,
    is_done: IsDone | None = None,
) -> Moments:
    """Adds up to `num_batches` more batches, stopping at path `stop` or when done."""
    if plan.mesh is not None or not may_use_threads((moments, draw, key, is_done)):
        return _within_any_program(
            _as_count(0), moments, draw, key, stop, plan, num_batches, is_done
        )
    start = int(np.max(moments.seen))
    end = min(int(stop), start + int(num_batches) * plan.batch_size)
    if not is_large(key.size * (end - start)):
        batches = np.asarray(num_batches, np.int32)
        return _as_a_whole_program(
            _as_count(0), moments, draw, key, stop, plan, batches, is_done
        )
    starts = range(start, end, plan.batch_size)
    return _on_threads(moments, draw, key, starts, plan, is_done)
