"""Whether a function may be infinite at some value of an input."""

from collections.abc import Sequence

from .dependence import Dependence
from .smoothness import FINITE
from .walker import NotUnderstood, Operation, Traced, walk


class _Poles(Dependence):
    def __init__(self):
        self.may_have_pole = False

    def operation(self, operation: Operation, inputs: list[bool]) -> list[bool]:
        name = operation.primitive.name
        if name == "div":
            self.may_have_pole |= inputs[1]
        elif name == "integer_pow":
            self.may_have_pole |= inputs[0] and operation.params["y"] < 0
        elif name not in FINITE:
            self.may_have_pole |= any(inputs)
        return super().operation(operation, inputs)


def may_have_pole(program: Traced, marked: Sequence[bool]) -> bool:
    """False only if the `marked` inputs pass through no operation that has a pole."""
    rule = _Poles()
    try:
        walk(program, marked, rule)
    except NotUnderstood:
        return True
    return rule.may_have_pole
