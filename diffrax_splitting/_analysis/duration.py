"""Whether a function of two times gives just their difference."""

import enum

import jax.numpy as jnp

from .walker import AbstractRule, Operation, Traced, Variable, walk


class _Value(enum.Enum):
    START = enum.auto()
    END = enum.auto()
    DURATION = enum.auto()
    OTHER = enum.auto()


class _Times(AbstractRule[_Value]):
    def constant(self, value: object) -> _Value:
        return _Value.OTHER

    def operation(self, operation: Operation, inputs: list[_Value]) -> list[_Value]:
        name = operation.primitive.name
        if name == "sub" and inputs == [_Value.END, _Value.START]:
            return [_Value.DURATION]
        if name in ("convert_element_type", "copy"):
            result: Variable = operation.outvars[0]
            if jnp.issubdtype(result.aval.dtype, jnp.floating):
                return inputs
        return [_Value.OTHER] * len(operation.outvars)


def is_duration(program: Traced) -> bool:
    """Whether a program of `t0` and `t1` is `t1 - t0`."""
    return walk(program, [_Value.START, _Value.END], _Times()) == [_Value.DURATION]
