"""Runs a large batch of paths in chunks, on a pool of threads.

XLA shares out only the wide operations of a program, and an adaptive batch has few. Whole
chunks need no such width, and one executable serves any number of keys.
"""

import collections
import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._util import checks
from .._util.trees import is_key
from .._util.types import Tree
from .compiler import is_tracing
from .tuning import reaches, tuning

# The last chunk is padded, so it should be a small share of the work.
FEWEST_CHUNKS = 4
# That further threads may add. XLA itself shares out the work of so wide a chunk.
_MOST_BYTES = 2**30
# XLA's name for the pass that shares each kernel out between the cores.
SHARING_PASS = "cpu-parallel-task-assigner"
# What `whole_program` gives.
Program = Any


@functools.cache
def whole_program(function: Callable[..., Tree], *, is_narrow: bool = False) -> Program:
    """For `on_threads`. Only the outermost program may choose its options.

    `is_narrow` says that the state has few entries, so that the kernels are brief. To
    share each out, between cores that are busy with other chunks, would only add waits.
    """
    options: dict[str, int | str] = {"xla_cpu_prefer_vector_width": 512}
    if is_narrow:
        options["xla_disable_hlo_passes"] = SHARING_PASS
    return eqx.filter_jit(function, compiler_options=options)  # pyright: ignore[reportCallIssue]


def may_use_threads(arguments: Tree) -> bool:
    """Whether a call on these is outside any trace, and is for one CPU device alone."""
    is_traced = is_tracing() or checks.is_traced(arguments)
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    is_debugging = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # pyright: ignore[reportAttributeAccessIssue]
    if is_traced or has_mesh or is_debugging or tuning().chunk_size is None:
        return False
    here = jnp.zeros(()).devices()
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    return all(x.devices() == here for x in arrays)


def _num_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


def _num_threads(executable: jax.stages.Compiled) -> int:
    memory: Any = executable.memory_analysis()
    if memory.alias_size_in_bytes:  # A call takes over the buffer of a `Ref`.
        return 1
    # While one thread of a core waits for Python, the other computes.
    return min(2 * _num_cores(), 1 + _MOST_BYTES // max(memory.temp_size_in_bytes, 1))


def on_threads(
    program: Program, chunks: Iterable[Tree], shared: tuple
) -> Generator[Tree, None, None]:
    """`program(chunk, *shared)` for each chunk, in order. Close it to stop early.

    JAX's contexts belong to a thread, so the others only run the executable.
    """
    # On another thread, a NumPy array might be given another dtype.
    arrays, rest = eqx.partition(shared, eqx.is_array)
    shared = eqx.combine(jax.tree.map(jnp.asarray, arrays), rest)
    chunks = iter(chunks)
    if (first := next(chunks, None)) is None:
        return
    executable = program.lower(first, *shared).compile()

    def run(chunk: Tree) -> Tree:
        return jax.block_until_ready(executable(chunk, *shared))

    num_threads = _num_threads(executable.compiled)
    pool = ThreadPoolExecutor(num_threads)
    begun = collections.deque()
    try:
        for chunk in itertools.chain([first], chunks):
            begun.append(pool.submit(run, chunk))
            if len(begun) > num_threads:
                yield begun.popleft().result()
        yield from (future.result() for future in begun)
    finally:
        pool.shutdown(cancel_futures=True)


def is_large(num_paths: int) -> bool:
    """Whether threads would repay the wait for Python."""
    return reaches(num_paths // FEWEST_CHUNKS, tuning().chunk_size)


def in_chunks(
    program: Program,
    keys: Array,
    shared: tuple,
    meter: dfx.AbstractProgressMeter | None,
) -> Tree:
    """The results for all the keys, from a `program` that takes the data of a chunk."""
    size = tuning().chunk_size or keys.size
    count = math.ceil(keys.size / size)
    data = np.asarray(jr.key_data(keys)).reshape(keys.size, -1)
    data = np.pad(data, ((0, count * size - keys.size), (0, 0)), mode="edge")
    chunks = np.split(data, count)
    results = []
    state = None if meter is None else meter.init()
    with contextlib.closing(on_threads(program, chunks, shared)) as running:
        for result in running:
            results.append(result)
            if meter is not None:
                state = meter.step(state, jnp.asarray(len(results) / count))
    if meter is not None:
        meter.close(state)
    return _joined(results, keys.shape)


def _joined(chunks: list[Tree], shape: tuple[int, ...]) -> Tree:
    """With the `shape` of the keys as its first axes, and without the padding."""

    def of_leaf(*parts: Array) -> Array:
        # JAX would compile again for each number of chunks, but NumPy holds no keys.
        whole = (jnp if is_key(parts[0]) else np).concatenate(parts)
        return jax.device_put(whole[: np.prod(shape)].reshape(shape + whole.shape[1:]))

    return jax.tree.map(of_leaf, *chunks)
