"""What a function reads, proved from its traced program."""

import contextlib
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._util.types import Tree
from .walker import (
    AbstractSpreadingRule,
    NotUnderstood,
    Operation,
    Traced,
    Variable,
    name_of,
    operations,
    walk,
)


class Dependence(AbstractSpreadingRule[bool]):
    """The fact is whether an input can reach the value."""

    def constant(self, value: object) -> bool:
        return False

    def operation(self, operation: Operation, inputs: list[bool]) -> list[bool]:
        return [any(inputs)] * len(operation.outvars)

    def call(self, operation: Operation, inputs: list[bool]) -> list[bool]:
        if not any(inputs):
            return self.operation(operation, inputs)
        return super().call(operation, inputs)

    def is_reached(self, fact: bool) -> bool:
        return fact

    def join(self, facts: Sequence[bool], variable: Variable) -> bool:
        return any(facts)


def is_reached(program: Traced, marked: Sequence[bool]) -> bool:
    """Whether any of the `marked` inputs of a program can reach its result."""
    try:
        return any(walk(program, marked, Dependence()))
    except NotUnderstood:
        return True


def reads(function: Callable[[Tree], Tree], x: Tree) -> bool:
    """Whether the value of `x` can reach the result.

    A zero derivative would not do, since `jnp.where(x > 0, a, b)` has one.
    """
    program = jax.make_jaxpr(lambda x: function(x))(x)
    return is_reached(program, [True] * len(program.in_avals))


class _ReverseOnly(Dependence):
    def __init__(self):
        self.found: str | None = None

    def operation(self, operation: Operation, inputs: list[bool]) -> list[bool]:
        if any(inputs) and name_of(operation) in ("pure_callback", "io_callback"):
            self.found = name_of(operation)
        return super().operation(operation, inputs)

    def call(self, operation: Operation, inputs: list[bool]) -> list[bool]:
        if any(inputs) and name_of(operation) == "custom_vjp_call":
            self.found = "custom_vjp"
        if name_of(operation) == "custom_jvp_call":  # Its own rule answers for all.
            return self.operation(operation, inputs)
        return super().call(operation, inputs)


def without_forward_derivative(program: Traced) -> str | None:
    """The name of an operation, between the inputs and the result, that has no JVP."""
    rule = _ReverseOnly()
    with contextlib.suppress(NotUnderstood):
        walk(program, [True] * len(program.in_avals), rule)
    return rule.found


def arrays_read(program: Traced) -> list[ArrayLike]:
    """Those that a program closes over, whether they are traced or not."""
    inner = (x for each in operations(program.jaxpr) for x in each.params.values())
    arrays = [x for each in (program, *inner) for x in getattr(each, "consts", ())]
    return list({id(x): x for x in arrays}.values())


def size_read(function: Callable[[], Tree]) -> int:
    """How many numbers `function` reads from arrays."""
    return sum(np.size(x) for x in arrays_read(jax.make_jaxpr(function)()) if np.ndim(x))
