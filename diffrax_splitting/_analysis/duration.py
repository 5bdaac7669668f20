"""Whether a function of two times gives just their difference."""

import jax.numpy as jnp

from .walker import AbstractRule, Operation, Traced, Variable, walk


class _Formulae(AbstractRule[str | None]):
    """The fact is the formula of a value, if it is one of the three that matter."""

    def constant(self, value: object) -> None:
        return None

    def operation(self, operation: Operation, inputs: list[str | None]) -> list:
        name = operation.primitive.name
        if name == "sub" and inputs == ["t1", "t0"]:
            return ["t1 - t0"]
        if name in ("convert_element_type", "copy"):
            result: Variable = operation.outvars[0]
            if jnp.issubdtype(result.aval.dtype, jnp.floating):
                return inputs
        return [None] * len(operation.outvars)


def is_duration(program: Traced) -> bool:
    return walk(program, ["t0", "t1"], _Formulae()) == ["t1 - t0"]
