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
from .._util.types import Scalar, Tree
from .tuning import reaches, tuning


def computed_once(tree: Tree, time: Scalar) -> Tree:
    """`tree`, computed once.

    XLA's CPU backend copies cheap work, such as a whole step, into each of its consumers,
    and stops only at a division. So this divides by a 1 that the compiler cannot see.
    """
    if tuning().idle_products is None:
        return tree
    one = _hidden_one(time)

    def of_leaf(x: Array) -> Array:
        return _divided(x, jnp.full_like(x, one)) if _is_real(x) else x

    return jax.tree.map(of_leaf, tree)


def stored_with_derivative(x: Array) -> Array:
    """`x`, computed once, as its derivative is. A plain value gets there by a division,
    which is cheaper than the copy that a derivative needs."""
    return _stored(x) if _is_real(x) else x


@jax.custom_jvp
def _stored(x: Array) -> Array:
    # The divisor is 1 unless `x` is NaN. Without the fence, XLA would rewrite a later
    # division by this result, and compute it again.
    return kept_apart(x / (1 + (x != x).astype(x.dtype)))


_stored.defjvp(lambda primals, tangents: (_copied(*primals), _copied(*tangents)))
_negated = jax.jit(lax.neg)


def _copied(x: Array) -> Array:
    """`x`, through a call that XLA may not inline, and so fuses nothing across.

    That call must make a new array. If it returned its argument, XLA could write a result
    over that array while it still read from it under the other name.
    """
    opposite = -x
    with set_xla_metadata(inlineable="false"):
        return _negated(opposite)


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _hidden_one(time: Scalar) -> Array:
    return lax.stop_gradient(1 + 0 * jnp.asarray(time))


def _over_ones(x: Array, one: Array) -> Array:
    # A division by a scalar would become a product, and `where` would move a batch axis.
    return x / jnp.maximum(one, (x != x).astype(x.dtype))


@jax.custom_jvp
def _divided(x: Array, one: Array) -> Array:
    for _ in range(tuning().idle_products or 0):
        x = x * one
    return _over_ones(x, one)


_divided.defjvp(lambda primals, tangents: (_divided(*primals), tangents[0]))


def read_twice(x: Array) -> Array:
    """For the result of a concatenation. XLA copies one into a kernel that reads it just
    once, and then does not vectorise that kernel."""
    return x - (x != x).astype(x.dtype) if _is_real(x) else x


def with_cotangent_read_twice(x: Array) -> Array:
    """The same for the operand of a split, whose cotangent is a concatenation."""
    if not _is_real(x):
        return x
    return jnp.where(x == x, x, -0.0) + jnp.where(x == x, -0.0, x)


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
