"""Ways to steer how XLA compiles a step. None changes a value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from .._jaxprs import equations
from .._types import Scalar, Tree

# XLA shares a kernel between threads only if it counts more operations than bytes, and
# it does not count a sine. These multiplications by 1 tip a short step over that line.
_BALLAST = 8
# What XLA can put in one kernel, batched or differentiated too. Others would be an error.
_PLAIN = frozenset(
    "scan jit closed_call custom_jvp_call add add_any sub mul div neg abs sign max min "  # noqa: SIM905
    "integer_pow square sqrt rsqrt pow exp expm1 log log1p logistic sin cos tanh lt le "
    "gt "
    "ge eq ne and or not is_finite select_n convert_element_type copy stop_gradient iota "
    "broadcast_in_dim reshape squeeze slice split concatenate stack unstack".split()
)


def settled(tree: Tree, time: Scalar) -> Tree:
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


def reproducibly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls `function` so that it rounds alike wherever it is compiled.

    The default adjoint recomputes steps from checkpoints. Under `PIDController`, one
    ulp in an error estimate moves the next time, the noise magnifies that, and the
    recomputed steps no longer meet the checkpoints: the gradient is silently wrong. So
    barriers keep the code around a step out of its fusions, and `checkpoint` keeps out
    the values that autodiff would save. The results cross with one more axis, or XLA may
    write them over an operand, in a scalar loop that rounds unlike the vector one.
    """

    def each(change: Callable[[Array], Array], tree: Any) -> Any:
        return jax.tree.map(lambda x: change(x) if isinstance(x, jax.Array) else x, tree)

    arguments = each(lax.optimization_barrier, arguments)
    results = jax.checkpoint(lambda: function(*arguments), prevent_cse=False)()  # pyright: ignore[reportPrivateImportUsage]
    return each(lambda x: lax.optimization_barrier(x[..., None])[..., 0], results)


def as_one_kernel(loop: Callable[..., Tree]) -> Callable[..., Tree]:
    """`loop`, compiled on a CPU as one kernel if it is plain arithmetic.

    XLA does that by itself only for a tiny loop. Otherwise each operation of each turn
    is a call of its own, which for small arrays is most of the time.
    """

    def hinted(*arguments: Any) -> Tree:
        compiled = jax.jit(loop)
        program = compiled.trace(*arguments).jaxpr.jaxpr
        leaves, structure = jax.tree.flatten(compiled(*arguments))
        if all(x.primitive.name in _PLAIN for x in equations(program)):
            hint = {"xla_cpu_small_call": "true", "inlineable": "false"}
            leaves[-1] = set_xla_metadata(leaves[-1], **hint)
        return structure.unflatten(leaves)

    return hinted
