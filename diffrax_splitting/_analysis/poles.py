"""The values within a function that may grow without bound at some time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .walker import AbstractRule, Operation, Traced, names_in, operations, walk

_UNBOUNDED = names_in("div integer_pow pow rsqrt log log2 log1p tan atanh lgamma digamma")
# What follows one of these is the inside of a network, and too dear to compute again.
_LAYERS = names_in("dot_general conv_general_dilated")


class _Value(NamedTuple):
    array: Any  # `None` if it is not computed
    reads_time: bool = False


class _Poles(AbstractRule[_Value]):
    """Runs the program, and notes each value that could have a pole in time."""

    def __init__(self):
        self.noted: list[Array] = []

    def constant(self, value: Any) -> _Value:
        return _Value(value)

    def operation(self, operation: Operation, inputs: list[_Value]) -> list[_Value]:
        primitive = operation.primitive
        name = primitive.name
        divisor = inputs[-1] if name == "div" else _Value(None)
        if divisor.reads_time and divisor.array is not None:
            self.noted.append(1 / divisor.array)  # The dividend may be 0 at this state.
        arrays = [x.array for x in inputs]
        if operation.effects or name in _LAYERS or any(x is None for x in arrays):
            return [_Value(None)] * len(operation.outvars)

        outputs = primitive.bind(*arrays, **primitive.get_bind_params(operation.params))
        outputs = outputs if primitive.multiple_results else [outputs]
        reads_time = any(x.reads_time for x in inputs)
        if reads_time and name != "div" and _is_unbounded(operation):
            self.noted += outputs
        return [_Value(x, reads_time) for x in outputs]

    def control_flow(self, operation: Operation, inputs: list[_Value]) -> list[_Value]:
        if operation.primitive.name == "cond":
            for branch in operation.params["branches"]:
                walk(branch, inputs[1:], self)
        return self.operation(operation, inputs)


def _is_unbounded(operation: Operation) -> bool:
    name = operation.primitive.name
    return name in _UNBOUNDED and (name != "integer_pow" or operation.params["y"] < 0)


def may_have_pole(program: Traced) -> bool:
    return any(map(_is_unbounded, operations(program.jaxpr)))


def unbounded_values(program: Traced, t: Array) -> Array:
    """The sizes of those values as one vector, for a program of `t`."""
    rule = _Poles()
    walk(program, [_Value(t, reads_time=True)], rule)
    sizes = [abs(jnp.ravel(x)).astype(t.dtype) for x in rule.noted]
    return jnp.concatenate([jnp.zeros(0, t.dtype), *sizes])
