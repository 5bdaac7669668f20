"""Runs a large batch of keys in chunks, on a thread for each core.

XLA shares out only the wide operations of a program, and an adaptive batch has few. Whole
chunks need no such width, and one executable serves any number of keys.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.extend import core
from jaxtyping import Array

from .._util import checks
from .._util.trees import is_key
from .._util.types import Tree
from .tuning import tuning

# Only the outermost program may choose its options.
WIDEST_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# The last chunk is padded, so it should be a small share of the work.
_FEWEST_CHUNKS = 4


def size_of_chunks(keys: Array) -> int | None:
    """`None` if this batch is small, or is not the CPU's alone, or is being traced."""
    size = tuning().chunk_size
    if size is None or keys.size < _FEWEST_CHUNKS * size or checks.is_traced(keys):
        return None
    with core.take_current_trace() as trace:
        is_traced = type(trace).__name__ != "EvalTrace"
    is_plain = jax.sharding.get_abstract_mesh().empty and not jax.config.jax_disable_jit  # pyright: ignore[reportAttributeAccessIssue]
    is_here = keys.devices() == jnp.zeros(()).devices()
    return size if is_plain and not is_traced and is_here else None


def _num_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


def in_chunks(
    compile_for: Callable[[Array], Callable[[Array], Tree]],
    keys: Array,
    size: int,
    meter: dfx.AbstractProgressMeter | None,
) -> list[Tree]:
    """The result of each chunk, from a function that is compiled for the first.

    JAX's contexts belong to a thread, so the others only run the executable.
    """
    data = np.asarray(jr.key_data(keys)).reshape(keys.size, -1)
    data = np.pad(data, ((0, -keys.size % size), (0, 0)), mode="edge")
    chunks = [
        jr.wrap_key_data(jax.device_put(x), impl=jr.key_impl(keys))
        for x in np.split(data, len(data) // size)
    ]
    run = compile_for(chunks[0])
    results = []
    state = None if meter is None else meter.init()
    # After an error or Ctrl-C, `map` cancels the chunks that have not begun.
    with ThreadPoolExecutor(_num_cores()) as pool:
        for result in pool.map(lambda x: jax.block_until_ready(run(x)), chunks):
            results.append(result)
            if meter is not None:
                state = meter.step(state, jnp.asarray(len(results) / len(chunks)))
    if meter is not None:
        meter.close(state)
    return results


def joined(chunks: list[Tree], shape: tuple[int, ...]) -> Tree:
    """With the `shape` of the keys as its first axes, and without the padding."""

    def of_leaf(*parts: Array) -> Array:
        # JAX would compile again for each number of chunks, but NumPy holds no keys.
        whole = (jnp if is_key(parts[0]) else np).concatenate(parts)
        return jax.device_put(whole[: np.prod(shape)].reshape(shape + whole.shape[1:]))

    return jax.tree.map(of_leaf, *chunks)
