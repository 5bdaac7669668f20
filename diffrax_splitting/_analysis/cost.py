"""Whether a function is a network, which costs more than the rest of a step."""

import enum
import itertools
import math
from collections.abc import Sequence

from .walker import (
    AbstractSpreadingRule,
    NotUnderstood,
    Operation,
    Traced,
    Variable,
    walk,
)

_LAYERS = ("dot_general", "conv_general_dilated")
_ACTIVATIONS = ("tanh", "logistic", "erf", "erfc", "exp", "expm1", "sin", "cos")
_ARITHMETIC = ("add", "mul", "div", "max")
# A formula takes fewer operations than this for each number that it reads or gives.
_MOST_FOR_A_FORMULA = 100


# A product with fewer results is part of a formula, as in `cos(w @ y)`.
_FEWEST_UNITS = 8


class _Stage(enum.IntEnum):
    """How far a value has come through a network."""

    FIXED = 0
    OF_STATE = 1
    AFTER_PRODUCT = 2  # It has been through a product with a few fixed weights.
    AFTER_LAYER = 3  # The same, with many results.
    AWAITS_LAYER = 4  # It has been activated too, but is no network without a second.
    HIDDEN = 5


class _Cost(AbstractSpreadingRule[_Stage]):
    def __init__(self):
        self.work = 0

    def constant(self, value: object) -> _Stage:
        return _Stage.FIXED

    def operation(self, operation: Operation, inputs: list[_Stage]) -> list[_Stage]:
        stage = max(inputs, default=_Stage.FIXED)
        name = operation.primitive.name
        if self.is_reached(stage):
            self.work += _work(operation)
            if name in _LAYERS and _Stage.FIXED in inputs:
                stage = _after_product(stage, operation)
            elif name in _ACTIVATIONS and stage == _Stage.AFTER_LAYER:
                stage = _Stage.HIDDEN
            elif name in (*_ACTIVATIONS, "max") and stage >= _Stage.AFTER_PRODUCT:
                stage = max(stage, _Stage.AWAITS_LAYER)
        return [stage] * len(operation.outvars)

    def is_reached(self, fact: _Stage) -> bool:
        return fact > _Stage.FIXED

    def join(self, facts: Sequence[_Stage], variable: Variable) -> _Stage:
        return max(facts)


def _after_product(stage: _Stage, operation: Operation) -> _Stage:
    if stage >= _Stage.AWAITS_LAYER:
        return _Stage.HIDDEN
    result: Variable = operation.outvars[0]
    is_wide = result.aval.size >= _FEWEST_UNITS
    return _Stage.AFTER_LAYER if is_wide else max(stage, _Stage.AFTER_PRODUCT)


def _work(operation: Operation) -> int:
    results: list[Variable] = list(operation.outvars)
    if operation.primitive.name == "dot_general":
        (summed, _), _ = operation.params["dimension_numbers"]
        left: Variable = operation.invars[0]
        return results[0].aval.size * math.prod(left.aval.shape[axis] for axis in summed)
    # Searches of a table, and the moving of entries, are no work worth saving.
    if operation.primitive.name not in _ACTIVATIONS + _ARITHMETIC:
        return 0
    return sum(result.aval.size for result in results)


def is_network(program: Traced, marked: Sequence[bool]) -> bool:
    """Whether the `marked` inputs go through a hidden layer, or through as much work."""
    rule = _Cost()
    inputs = [_Stage.OF_STATE if is_marked else _Stage.FIXED for is_marked in marked]
    try:
        outputs = walk(program, inputs, rule)
    except NotUnderstood:
        return False
    read = sum(x.size for x in itertools.compress(program.in_avals, marked))
    given = sum(x.size for x in program.out_avals)
    return _Stage.HIDDEN in outputs or rule.work > _MOST_FOR_A_FORMULA * max(read, given)
