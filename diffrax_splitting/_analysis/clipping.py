"""Whether a function is cut off at a constant, as `jnp.maximum(y, 0)` is."""

import enum
from collections.abc import Sequence

from .walker import (
    AbstractSpreadingRule,
    NotUnderstood,
    Operation,
    Traced,
    Variable,
    names_in,
    walk,
)

_CLIPS = names_in("max min clamp")
# These are flat only where all their operands are.
_ARITHMETIC = names_in("add add_any sub mul div")
# A clip inside one of these is a guard, as in `jnp.log(jnp.maximum(y, 1e-9))`.
_GUARDED = names_in("log log2 log1p sqrt rsqrt pow")


class _Slope(enum.IntEnum):
    NONE = 0  # It does not read the inputs.
    KEPT = 1
    CLIPPED = 2


class _Clipping(AbstractSpreadingRule[_Slope]):
    def constant(self, value: object) -> _Slope:
        return _Slope.NONE

    def operation(self, operation: Operation, inputs: list[_Slope]) -> list[_Slope]:
        name = operation.primitive.name
        slope = max(inputs, default=_Slope.NONE)
        if name in _GUARDED or (name in _ARITHMETIC and _Slope.KEPT in inputs):
            slope = min(slope, _Slope.KEPT)
        is_choice = name in _CLIPS or (name == "select_n" and inputs[0] != _Slope.NONE)
        if is_choice and slope != _Slope.NONE and _Slope.NONE in inputs:
            slope = _Slope.CLIPPED
        return [slope] * len(operation.outvars)

    def is_reached(self, fact: _Slope) -> bool:
        return fact != _Slope.NONE

    def join(self, facts: Sequence[_Slope], variable: Variable) -> _Slope:
        return max(facts)


def is_clipped(program: Traced, marked: Sequence[bool]) -> bool:
    """Whether the `marked` inputs may choose a constant for an entry of the result."""
    inputs = [_Slope.KEPT if is_marked else _Slope.NONE for is_marked in marked]
    try:
        return _Slope.CLIPPED in walk(program, inputs, _Clipping())
    except NotUnderstood:
        return True
