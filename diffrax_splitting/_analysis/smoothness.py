"""Whether a function's derivative can stand for it, read from its traced program.

The Itô correction is a derivative. That misses a jump, and whatever is hidden from
autodiff, and it blows up at the zero of a root. No list of such faults can be complete,
so the lists here are of the operations that are known to be safe.
"""

import enum
import inspect
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

from .walker import (
    COLLECTIVES,
    AbstractSpreadingRule,
    NotUnderstood,
    Operation,
    Traced,
    Variable,
    called,
    late_primitive,
    name_of,
    names_in,
    operations,
    walk,
)

# Each entry of the result is one of the first operands' entries.
_REARRANGEMENTS = names_in(
    "broadcast_in_dim reshape squeeze slice transpose copy copy_p rev split concatenate "
    "stack unstack tile pad gather dynamic_slice dynamic_update_slice scatter select_n "
    "name pvary reshard sharding_constraint device_put optimization_barrier"
)
_SUMS = names_in("add add_any reduce_sum cumsum")
_POLYNOMIAL = (
    _REARRANGEMENTS
    | _SUMS
    | names_in(
        "sub neg mul div square integer_pow dot_general conv_general_dilated reduce_prod "
        "scatter-add convert_element_type real imag conj complex fft polynomial"
    )
)
_ROOTS = names_in("sqrt rsqrt cbrt pow")
_CONTINUOUS = (
    _POLYNOMIAL
    | _ROOTS
    | names_in(
        "abs max min clamp reduce_max reduce_min cummax cummin cumprod exp exp2 expm1 "
        "log log2 log1p logistic sin cos sinpi cospi tanh sinh cosh atan asinh erf erfc"
    )
)
# JAX's own functions that compare inside, and yet are continuous.
_CONTINUOUS_CALLS = names_in(
    "leaky_relu elu celu selu hard_tanh sparse_plus sparse_sigmoid softplus logaddexp "
    "log_sigmoid log_softmax soft_sign squareplus hypot sinc"
)


class Fault(enum.Enum):
    """What a derivative may get wrong, with the words that a message uses."""

    COMPARISON = "a comparison"
    INDEX = "an index"
    ROUNDING = "a rounding"
    ANGLE = "an angle"
    STOPPED_GRADIENT = "a stopped gradient"
    COLLECTIVE = "a collective"
    MATRIX_ROOT = "a matrix root"
    CALLBACK = "a callback"
    TABLE = "a table that may have a repeated knot or a step"
    OWN_FORWARD_RULE = "a derivative of its own"
    OWN_REVERSE_RULE = "a reverse derivative of its own"
    DIVISOR = "a divisor that may reach zero"
    ROOT = "a root or a power that may reach zero"  # steep, but it alone has no jump
    MUTABLE = "a mutable array"
    UNKNOWN = "an operation not known to be continuous"


class Reason(NamedTuple):
    fault: Fault
    operation: str

    def __str__(self) -> str:
        return f"{self.fault.value} (`{self.operation}`)"


_FAULTS = {
    Fault.COMPARISON: names_in("lt le gt ge eq ne lt_to le_to sign"),
    Fault.INDEX: names_in("argmax argmin top_k sort"),
    Fault.ROUNDING: names_in("floor ceil round rem bitcast_convert_type"),
    Fault.ANGLE: names_in("atan2 tan"),
    Fault.STOPPED_GRADIENT: names_in("stop_gradient"),
    Fault.COLLECTIVE: COLLECTIVES,
    Fault.MATRIX_ROOT: names_in("eigh eig svd cholesky schur"),
    Fault.CALLBACK: names_in("pure_callback io_callback"),
}


class Smoothness(enum.IntEnum):
    CONSTANT = 0  # It does not read the state.
    POLYNOMIAL = 1
    CONTINUOUS = 2  # and honestly differentiated
    DOUBTFUL = 3  # It is often smooth, but that is not proved.
    ROUGH = 4


class Regularity(NamedTuple):
    """What is known of a value. Its bounds hold for every entry, at every state."""

    smoothness: Smoothness
    reason: Reason | None = None  # the first of the worst operations that made it rough
    low: float = -math.inf
    high: float = math.inf
    is_positive: bool = False
    has_offset: bool = False  # as a + y² has, so that it is probably positive
    is_maximum: bool = False  # such as a softmax subtracts


def _rough(fault: Fault, operation: str) -> Regularity:
    return Regularity(Smoothness.ROUGH, Reason(fault, operation))


def _doubtful(fault: Fault, operation: str) -> Regularity:
    return Regularity(Smoothness.DOUBTFUL, Reason(fault, operation))


def _severity(reason: Reason) -> int:
    """A rule for reverse mode forbids the derivative, and a root is the mildest."""
    return {Fault.OWN_REVERSE_RULE: 2, Fault.ROOT: 0}.get(reason.fault, 1)


def _is_a_librarys(operation: Operation) -> bool:
    """Whether JAX or Lineax wrote a called function and its derivative."""
    if name_of(operation) == "custom_vjp_call":
        return False  # `custom_gradient` shows only JAX's wrappers of the user's rule.
    late = late_primitive(operation)
    program = late.traced.jaxpr if hasattr(late, "traced") else called(operation)
    functions = [getattr(program, "jaxpr", program)]
    if "jvp_jaxpr_fun" in operation.params:
        functions.append(operation.params["jvp_jaxpr_fun"])
    folders = [str(Path(str(library.__file__)).parent) + os.sep for library in (jax, lx)]
    sources = [function.debug_info.func_src_info or "" for function in functions]
    if hasattr(late, "jvp_rule"):
        sources.append(inspect.getsourcefile(inspect.unwrap(late.jvp_rule)) or "")
    return all(any(folder in source for folder in folders) for source in sources)


class _Regularities(AbstractSpreadingRule[Regularity]):
    def __init__(self, program: Traced):
        self.program = program

    def constant(self, value: Any) -> Regularity:
        # A JAX array may be traced in one call and not in the next, so it is never read.
        is_jaxs = isinstance(value, jax.Array | jax.Ref)
        if is_jaxs or np.iscomplexobj(value) or not np.size(value):
            return Regularity(Smoothness.CONSTANT)
        low = float(np.min(value))
        high = float(np.max(value))
        return Regularity(Smoothness.CONSTANT, low=low, high=high, is_positive=low > 0)

    def is_reached(self, fact: Regularity) -> bool:
        return fact.smoothness > Smoothness.CONSTANT

    def join(self, facts: Sequence[Regularity], variable: Variable) -> Regularity:
        reasons = [fact.reason for fact in facts if fact.reason is not None]
        reason = max(reasons, key=_severity, default=None)
        return Regularity(max(fact.smoothness for fact in facts), reason)

    def call(self, operation: Operation, inputs: list[Regularity]) -> list[Regularity]:
        worst = self.join([Regularity(Smoothness.CONSTANT), *inputs], None)
        name = operation.params.get("name")
        is_trusted = _is_a_librarys(operation)
        if self.is_reached(worst) and name in _CONTINUOUS_CALLS and is_trusted:
            fact = worst._replace(smoothness=max(worst.smoothness, Smoothness.CONTINUOUS))
            if name == "softplus":
                fact = fact._replace(low=0.0, is_positive=True)
            return [fact] * len(operation.outvars)
        if self.is_reached(worst) and name == "_interp" and is_trusted:
            table = _doubtful(Fault.TABLE, "interp")
            return [self.join([worst, table], None)]
        outputs = super().call(operation, inputs)
        if name_of(operation).startswith("custom_") and not is_trusted:
            own = _rough(Fault.OWN_REVERSE_RULE, "custom_vjp")
            if name_of(operation) == "custom_jvp_call":
                own = _doubtful(Fault.OWN_FORWARD_RULE, "custom_jvp")
            return [
                self.join([own, x], None) if self.is_reached(worst) else x
                for x in outputs
            ]
        return outputs

    def operation(
        self, operation: Operation, inputs: list[Regularity]
    ) -> list[Regularity]:
        fact = self.join([Regularity(Smoothness.CONSTANT), *inputs], None)
        if self.is_reached(fact):
            own = self._of_state(
                operation, inputs, min(fact.smoothness, Smoothness.CONTINUOUS)
            )
            fact = self.join([fact, own], None) if fact.reason else own
        return [_with_bounds(fact, operation, inputs)] * len(operation.outvars)

    def _of_state(
        self, operation: Operation, inputs: list[Regularity], worst: Smoothness
    ) -> Regularity:
        name = operation.primitive.name
        if (name == "ne" and _has_twin_operands(operation)) or name == "is_finite":
            # A guard against NaN is constant wherever the function is defined.
            return Regularity(Smoothness.CONTINUOUS)
        if name == "stop_gradient" and inputs[0].is_maximum and self._cancels(operation):
            return Regularity(Smoothness.CONTINUOUS)
        if name in ("and", "or", "not", "reduce_and", "reduce_or"):
            return Regularity(Smoothness.CONTINUOUS)  # of such guards alone
        if (fault := _fault(operation, inputs)) is not None:
            return fault
        if name not in _POLYNOMIAL or _divides_by_state(operation, inputs):
            worst = Smoothness.CONTINUOUS
        keeps_maximum = name in ("max", "broadcast_in_dim") and any(
            fact.is_maximum for fact in inputs
        )
        return Regularity(
            worst,
            has_offset=name == "add" or any(fact.has_offset for fact in inputs),
            is_maximum=name == "reduce_max" or keeps_maximum,
        )

    def _cancels(self, operation: Operation) -> bool:
        """Whether the result is only ever subtracted, as a softmax's maximum is."""
        [result] = operation.outvars
        users = [
            x for x in operations(self.program) if any(y is result for y in x.invars)
        ]
        return bool(users) and all(
            (user.primitive.name == "sub" and user.invars[1] is result)
            or (user.primitive.name == "broadcast_in_dim" and self._cancels(user))
            for user in users
        )


def _has_twin_operands(operation: Operation) -> bool:
    return len(operation.invars) == 2 and operation.invars[0] is operation.invars[1]


def _divides_by_state(operation: Operation, inputs: list[Regularity]) -> bool:
    name = operation.primitive.name
    is_inverse = name == "integer_pow" and operation.params["y"] < 0
    return (name == "div" or is_inverse) and inputs[-1].smoothness > Smoothness.CONSTANT


def _fault(operation: Operation, inputs: list[Regularity]) -> Regularity | None:
    """What a derivative may get wrong about this operation, if anything."""
    name = operation.primitive.name
    for fault, names in _FAULTS.items():
        if name in names:
            return _rough(fault, name)
    if name not in _CONTINUOUS:
        return _doubtful(Fault.UNKNOWN, name)
    output: Any = operation.outvars[0].aval
    if name == "convert_element_type" and not jnp.issubdtype(output.dtype, jnp.inexact):
        return _rough(Fault.ROUNDING, "astype")
    if name in ("log", "log2", "log1p") and jnp.issubdtype(
        output.dtype, jnp.complexfloating
    ):
        return _rough(Fault.ANGLE, name)
    if _divides_by_state(operation, inputs):
        operand = inputs[-1]
        fault = Fault.DIVISOR
    elif name in _ROOTS and inputs[0].smoothness > Smoothness.CONSTANT:
        operand = inputs[0]
        fault = Fault.ROOT
    else:
        return None
    if operand.is_positive:
        return None
    of_kind = _doubtful if operand.has_offset else _rough
    return of_kind(fault, name)


def _with_bounds(
    fact: Regularity, operation: Operation, inputs: list[Regularity]
) -> Regularity:
    """Adds what the operation and its operands prove of the result's sign and size."""
    name = operation.primitive.name
    dtypes = [getattr(x.aval, "dtype", bool) for x in operation.outvars]
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes):
        return fact
    is_even = name == "integer_pow" and operation.params["y"] % 2 == 0
    is_square = (
        is_even or name == "square" or (name == "mul" and _has_twin_operands(operation))
    )
    if name in ("exp", "exp2", "cosh", "logistic"):
        return fact._replace(low=0.0, is_positive=True)
    if name in ("sin", "cos", "tanh", "erf"):
        return fact._replace(low=-1.0, high=1.0)
    if is_square or name in _ROOTS - {"cbrt", "pow"}:
        return fact._replace(low=0.0, is_positive=inputs[0].is_positive)
    if name in (
        "convert_element_type",
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "slice",
    ):
        return inputs[0]._replace(
            smoothness=fact.smoothness, reason=fact.reason, is_maximum=fact.is_maximum
        )
    if name == "select_n":
        # A guard against NaN bounds nothing, and takes nothing from the other's bounds.
        choices = [x for x in inputs[1:] if not math.isnan(x.low)] or [fact]
        is_positive = all(x.is_positive for x in choices)
        return fact._replace(low=min(x.low for x in choices), is_positive=is_positive)
    if name in ("add", "sub"):
        first, second = inputs
        low = first.low + (second.low if name == "add" else -second.high)
        has_positive = name == "add" and any(x.is_positive for x in inputs)
        is_positive = low > 0 or (has_positive and min(first.low, second.low) >= 0)
        return fact._replace(low=low, is_positive=is_positive)
    if name in ("mul", "div") and inputs[1].low == inputs[1].high != 0:
        factor = inputs[1].low if name == "mul" else 1 / inputs[1].low
        low, high = sorted([factor * inputs[0].low, factor * inputs[0].high])
        is_positive = inputs[0].is_positive and factor > 0
        return fact._replace(low=low, high=high, is_positive=is_positive)
    if name in ("mul", "div", "reduce_sum", "max") and all(x.low >= 0 for x in inputs):
        return fact._replace(low=0.0, is_positive=all(x.is_positive for x in inputs))
    # A clipped value is left unbounded: a root of it plus 1e-12 is as steep as any.
    return fact


def regularity(program: Traced, marked: Sequence[bool]) -> Regularity:
    """How smooth the result of a program is in its `marked` inputs."""
    rule = _Regularities(program.jaxpr)
    inputs = [
        Regularity(Smoothness.POLYNOMIAL if is_marked else Smoothness.CONSTANT)
        for is_marked in marked
    ]
    try:
        outputs = walk(program, inputs, rule)
    except NotUnderstood:
        return _rough(Fault.MUTABLE, "jax.new_ref")
    return rule.join([Regularity(Smoothness.CONSTANT), *outputs], None)
