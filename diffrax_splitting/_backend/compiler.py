"""Ways to steer how XLA compiles a step. None changes a value."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike

from .._util import checks
from .._util.trees import map_instances
from .._util.types import Tree
from .tuning import reaches, tuning

# JAX would drop a call that only returns its argument.
_identity = jax.jit(lax.optimization_barrier)


def computed_once(tree: Tree) -> Tree:
    """`tree`, which is computed once and stored, as its derivatives are.

    XLA's CPU backend copies cheap work, such as a whole step, into each of its consumers,
    and no barrier stops that. But it fuses nothing across a call that it may not inline.
    """
    if not tuning().stores_reused:
        return tree
    with set_xla_metadata(inlineable="false"):
        return jax.tree.map(_identity, tree)


def with_idle_work(tree: Tree) -> Tree:
    """`tree`, after some subtractions of zero. XLA shares a kernel between threads only
    if it counts more operations than bytes, and it counts no sine."""

    def of_leaf(x: Array) -> Array:
        if jnp.issubdtype(x.dtype, jnp.floating):
            for _ in range(tuning().idle_subtractions):
                x = x - (x != x).astype(x.dtype)
        return x

    return jax.tree.map(of_leaf, tree)


def kept_apart(values: Array) -> Array:
    """`values`, in a kernel of their own where the platform gains by that."""
    return lax.optimization_barrier(values) if tuning().fences_draws else values


def threaded(size: int) -> contextlib.AbstractContextManager:
    """For a loop over `size` numbers, which XLA in JAX 0.12 would run on one thread."""
    if not reaches(size, tuning().threaded_from):
        return contextlib.nullcontext()
    return set_xla_metadata(xla_cpu_small_call="false")


def reproducibly(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Calls `function` so that it rounds alike wherever it is compiled.

    The default adjoint recomputes steps from checkpoints. Under `PIDController`, one
    ulp in an error estimate moves the next time, the noise magnifies that, and the
    recomputed steps no longer meet the checkpoints: the gradient is silently wrong. So
    barriers keep the code around a step out of its fusions, and `checkpoint` keeps out
    the values that autodiff would save. The results cross with one more axis, or XLA may
    write them over an operand, in a scalar loop that rounds unlike the vector one.
    """
    arguments = map_instances(lax.optimization_barrier, arguments, jax.Array)
    results = checkpoint(lambda: function(*arguments))()
    return map_instances(
        lambda x: lax.optimization_barrier(x[..., None])[..., 0], results, jax.Array
    )


def checkpoint(function: Callable, **options: Tree) -> Callable:
    """`jax.checkpoint`, for use inside a loop or a branch."""
    return jax.checkpoint(function, prevent_cse=False, **options)  # pyright: ignore[reportPrivateImportUsage]


def mapped_size() -> int:
    """How many members the `vmap`s that are being traced have in all, as far as JAX
    shows.

    It is only a hint for the blocks of a loop. It is wrong in a trace that `jit` has
    cached and then maps again, so no block may be long enough for that to cost much.
    """
    size = 1
    with core.take_current_trace() as trace:
        while trace is not None:
            members = getattr(getattr(trace, "axis_data", None), "size", 1)
            size *= members if isinstance(members, int) else 1
            trace = getattr(trace, "parent_trace", None)
    return max(size, 1)


def is_tracing() -> bool:
    """Whether any transformation encloses this call, even one that has reached none of
    its arguments."""
    with core.take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def off_the_mesh() -> contextlib.AbstractContextManager:
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


@contextlib.contextmanager
def at_compile_time(values: Tree) -> Iterator[None]:
    """Work on `values` is done at once, unless any is traced."""
    if checks.is_traced(values):
        yield
        return
    # Inside `shard_map`, JAX can compute at once only off the mesh.
    with off_the_mesh(), jax.ensure_compile_time_eval():
        yield


def explicit_mesh(arrays: Tree) -> jax.sharding.AbstractMesh | None:
    """The `Explicit` mesh in the type of any of these arrays."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_every_device(state: Tree) -> Tree:
    """The first state of a loop, in the type that its later states will have.

    Inside `shard_map` it must vary between devices from the start. And if some of it is
    on an `Explicit` mesh, then `vmap` over a sharded axis needs all of it to be.
    """
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    mesh = explicit_mesh(state)

    def placed(x: ArrayLike) -> ArrayLike:
        kind = jax.typeof(x)
        if missing := tuple(a for a in manual_axes if a not in kind.mat.varying):
            return lax.pcast(x, missing, to="varying")
        if mesh is not None and kind.sharding.mesh.empty:
            return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec()))
        return x

    return jax.tree.map(placed, state)
