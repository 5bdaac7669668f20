"""Where a function is zero whatever its inputs, by the zeros that are written in it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np

from .._util.trees import is_key
from .coupling import off_the_trace
from .walker import AbstractRule, Operation, names_in, walk

# On entries that are 0 or 1, these give 0 only where any such operands would.
_KEEP_ZEROS = names_in(
    "mul add add_any reduce_sum dot_general reshape transpose squeeze rev slice split "
    "broadcast_in_dim concatenate stack unstack pad tile"
)
_KEEP_FIRST = names_in("neg div convert_element_type copy conj real imag pvary reshard")


class _Zeros(AbstractRule[np.ndarray]):
    """The fact is an array that is 0 where the value must be, and 1 elsewhere."""

    def constant(self, value: Any) -> np.ndarray:
        if isinstance(value, jax.core.Tracer | jax.Ref) or is_key(value):
            return np.ones(value.shape, np.float32)
        return np.asarray(np.asarray(value) != 0, np.float32)

    def operation(
        self, operation: Operation, inputs: list[np.ndarray]
    ) -> list[np.ndarray]:
        name = operation.primitive.name
        results: list[Any] = list(operation.outvars)
        if name in _KEEP_FIRST:
            values = inputs[:1]
        elif name in ("sub", "select_n"):
            values = [sum(inputs[name == "select_n" :])]
        elif name in _KEEP_ZEROS:
            ignored = ("sharding", "out_sharding", "preferred_element_type", "out_dtype")
            params = {k: None if k in ignored else x for k, x in operation.params.items()}
            values = jax.tree.leaves(operation.primitive.bind(*inputs, **params))
        else:
            values = [1] * len(results)
        return [
            np.broadcast_to(np.asarray(value) != 0, result.aval.shape).astype(np.float32)
            for value, result in zip(values, results, strict=True)
        ]


def may_be_nonzero(function: Callable[[Any], Any], x: Any) -> Any:
    """For each entry of the result. It is false only if that is proved."""
    program, result = jax.make_jaxpr(function, return_shape=True)(x)
    with off_the_trace():
        outputs = walk(program, [np.ones(x.shape, np.float32)], _Zeros())
    return jax.tree.structure(result).unflatten([output != 0 for output in outputs])
