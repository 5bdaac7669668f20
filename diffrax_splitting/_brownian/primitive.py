"""A Brownian query as one JAX primitive, which lowers to plain JAX code.

Its rule for `vmap` makes the batch one more lane axis. A branch then stays a branch
when times are batched, and the longest axis can go last, where the compiler vectorises.
Being opaque until it is lowered, it is also traced once, not once for each pass that
`diffeqsolve`, `vmap` and `grad` make over a step.
"""

import functools
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .._analysis.walker import Operation
from .._backend.compiler import off_the_mesh
from .._util.types import Tree

_query_p = Primitive("levy_query")
_query_p.multiple_results = True


@runtime_checkable
class Question(Protocol):
    """What is fixed about a query. Its answer is `count` arrays of `dtype`."""

    @property
    def count(self) -> int: ...

    @property
    def dtype(self) -> np.dtype: ...

    def answer(self, query: Tree, /) -> list[Array]: ...


def ask(request: Question, query: Tree) -> Sequence[Array]:
    """`request.answer(query)`, for a PyTree of arrays of one rank."""
    leaves, structure = jax.tree.flatten(query)
    return _query_p.bind(*leaves, request=request, structure=structure)


def is_query(operation: Operation) -> bool:
    """Whether an operation in a traced program is a query."""
    return operation.primitive is _query_p


@functools.partial(jax.jit, static_argnames=("request", "structure"))
def _run(*leaves: Array, request: Question, structure: Any) -> list[Array]:
    return request.answer(structure.unflatten(leaves))


def _types(*leaves: Any, request: Question, structure: Any) -> list[Any]:
    """A result broadcasts like a sum of the inputs, in its shape and across devices."""

    def total(*arrays: Array) -> Array:
        return sum(
            (x.astype(request.dtype) for x in arrays), jnp.zeros((), request.dtype)
        )

    [result] = jax.make_jaxpr(total)(*leaves).out_avals
    return [result] * request.count


def _lower(context: Any, *operands: Any, **parameters: Any) -> Any:
    # The descent is the same on every device, so its loops need not say where their
    # values lie.
    def local(types: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    lowering = mlir.lower_fun(_run, multiple_results=True)
    with off_the_mesh():
        context = context.replace(
            avals_in=local(context.avals_in), avals_out=local(context.avals_out)
        )
        return lowering(context, *operands, **parameters)


def _batch(
    leaves: Sequence[Any], axes: Sequence[int | None], **parameters: Any
) -> tuple[Sequence[Array], list[int]]:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)

    def moved(to: int) -> list[Array]:
        return [
            jnp.expand_dims(x, to) if axis is None else jnp.moveaxis(x, axis, to)
            for x, axis in pairs
        ]

    lanes = moved(0)
    place = lanes[0].ndim - 1 if size >= max(x.shape[-1] for x in lanes) else 0
    results = _query_p.bind(*moved(place), **parameters)
    return results, [place] * len(results)


_query_p.def_impl(_run)
_query_p.def_abstract_eval(_types)
batching.primitive_batchers[_query_p] = _batch
mlir.register_lowering(_query_p, _lower)
