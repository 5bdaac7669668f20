"""Ways to steer how XLA compiles a step. None changes a value."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._util import checks
from .._util.types import Scalar, Tree

# XLA shares a kernel between threads only if it counts more operations than bytes, and
# it does not count a sine. These multiplications by 1 tip a short step over that line.
_BALLAST = 8


def computed_once(tree: Tree, time: Scalar) -> Tree:
    """`tree`, computed once.

    XLA's CPU backend copies cheap work, such as a whole step, into each of its consumers,
    and stops only at a division. So this divides by a 1 that the compiler cannot see.
    """
    one = lax.stop_gradient(1 + 0 * jnp.asarray(time))
    return jax.tree.map(
        lambda x: x if jnp.iscomplexobj(x) else _divided(x, one.astype(x.dtype)), tree
    )


@jax.custom_jvp
def _divided(x: Array, one: Array) -> Array:
    for _ in range(_BALLAST):
        x = x * one
    # A division by a scalar would become a product.
    return x / jnp.where(x == x, one, 1)


_divided.defjvp(lambda primals, tangents: (_divided(*primals), tangents[0]))


def reproducibly(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Calls `function` so that it rounds alike wherever it is compiled.

    The default adjoint recomputes steps from checkpoints. Under `PIDController`, one
    ulp in an error estimate moves the next time, the noise magnifies that, and the
    recomputed steps no longer meet the checkpoints: the gradient is silently wrong. So
    barriers keep the code around a step out of its fusions, and `checkpoint` keeps out
    the values that autodiff would save. The results cross with one more axis, or XLA may
    write them over an operand, in a scalar loop that rounds unlike the vector one.
    """

    def each(change: Callable[[Array], Array], tree: Tree) -> Tree:
        return jax.tree.map(lambda x: change(x) if isinstance(x, jax.Array) else x, tree)

    arguments = each(lax.optimization_barrier, arguments)
    results = checkpoint(lambda: function(*arguments))()
    return each(lambda x: lax.optimization_barrier(x[..., None])[..., 0], results)


def checkpoint(function: Callable, **options: Tree) -> Callable:
    """`jax.checkpoint`, for use inside a loop or a branch."""
    return jax.checkpoint(function, prevent_cse=False, **options)  # pyright: ignore[reportPrivateImportUsage]


def mapped_size() -> int:
    """How many members the `vmap`s that are being traced have in all, as far as JAX
    shows.

    It only sizes the blocks of a loop, so a wrong answer costs time and changes no value.
    """
    size = 1
    with core.take_current_trace() as trace:
        while trace is not None:
            members = getattr(getattr(trace, "axis_data", None), "size", 1)
            size *= members if isinstance(members, int) else 1
            trace = getattr(trace, "parent_trace", None)
    return max(size, 1)


@contextlib.contextmanager
def at_compile_time(values: Tree) -> Iterator[None]:
    """Work on `values` is done at once, unless any is traced."""
    if checks.is_traced(values):
        yield
        return
    # Inside `shard_map`, JAX can compute at once only off the mesh.
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.sharding.use_abstract_mesh(no_mesh), jax.ensure_compile_time_eval():
        yield


def on_every_device(state: Tree) -> Tree:
    """Inside `shard_map`, a loop's state must vary between devices from the start."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return state

    def vary(x: Array) -> Array:
        missing = tuple(axis for axis in axes if axis not in jax.typeof(x).mat.varying)
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(vary, state)
