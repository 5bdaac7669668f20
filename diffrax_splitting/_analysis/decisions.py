"""The decisions that a function takes. It can jump only where one of them changes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .walker import AbstractRule, Operation, walk

_ROUNDINGS = ("floor", "ceil", "round", "sign")
# Operations that decide something which their results do not show.
_BRANCHES: dict[str, Callable[..., Array]] = {
    "abs": lambda x: x < 0,
    "rem": lambda x, period: jnp.floor(jnp.true_divide(x, period)),
    "atan2": lambda y, x: y < 0,
    "tan": lambda x: jnp.round(x / jnp.pi),
}


def _is_whole(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool


class _Noting(AbstractRule[Any]):
    """Runs the program, so the fact about a value is the value itself."""

    def __init__(self):
        self.noted: list[Array] = []

    def constant(self, value: Any) -> Any:
        return value

    def operation(self, operation: Operation, inputs: list[Any]) -> list[Any]:
        primitive = operation.primitive
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(operation.params))
        outputs = outputs if primitive.multiple_results else [outputs]
        is_rounding = primitive.name in _ROUNDINGS
        self.noted += [x for x in outputs if is_rounding or _is_whole(x)]
        if primitive.name in _BRANCHES:
            self.noted.append(_BRANCHES[primitive.name](*inputs))
        return outputs

    def control_flow(self, operation: Operation, inputs: list[Any]) -> list[Any]:
        if operation.primitive.name == "cond":
            for branch in operation.params["branches"]:
                walk(branch, inputs[1:], self)
        return self.operation(operation, inputs)


def decisions(function: Callable[[Array], Any], x: Array) -> Array:
    """The comparisons, indices and roundings within `function(x)`, as one vector."""
    rule = _Noting()
    walk(jax.make_jaxpr(function)(x), [x], rule)
    flat = [jnp.ravel(decision).astype(x.dtype) for decision in rule.noted]
    return jnp.concatenate([jnp.zeros(0, x.dtype), *flat])
