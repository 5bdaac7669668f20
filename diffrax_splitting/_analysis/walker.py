"""The one walker of traced programs. Each question about a function is a rule for it.

A rule attaches a *fact* to every value of the program. The walker carries the facts
from the inputs to the outputs, through calls, branches and loops.
"""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
from jax.extend import core

Fact = TypeVar("Fact")
Operation = core.JaxprEqn
Variable = Any  # an operand or a result of an operation; JAX does not type its shape
Traced = Any  # a `Jaxpr`, with or without its constants

_CALLS = (
    "jit",
    "closed_call",
    "remat2",
    "checkpoint",
    "custom_jvp_call",
    "custom_vjp_call",
)
_LATE_CALLS = {"CustomJVPTraced": "custom_jvp_call", "CustomVJPTraced": "custom_vjp_call"}
# Operations that read other members of a batch, or other devices.
COLLECTIVES = frozenset(
    {
        *("psum", "psum_invariant", "pmax", "pmin", "ppermute", "reduce_scatter"),
        *("all_gather", "all_gather_invariant", "all_to_all"),
    }
)
_LOOP_PASSES = 6


class NotUnderstood(Exception):
    """The program writes to a mutable array, through which no fact can be followed."""


class AbstractRule(abc.ABC, Generic[Fact]):
    @abc.abstractmethod
    def constant(self, value: object) -> Fact:
        """The fact about a constant of the program."""

    @abc.abstractmethod
    def operation(self, operation: Operation, inputs: list[Fact]) -> list[Fact]:
        """The facts about the outputs of an operation that is taken as a whole."""

    def call(self, operation: Operation, inputs: list[Fact]) -> list[Fact]:
        """The same for a call, such as `jit` or `checkpoint`."""
        return walk(called(operation), inputs, self)

    def control_flow(self, operation: Operation, inputs: list[Fact]) -> list[Fact]:
        """The same for a branch or a loop."""
        return self.operation(operation, inputs)


class AbstractSpreadingRule(AbstractRule[Fact]):
    """A rule whose facts say what of the inputs can have reached a value."""

    @abc.abstractmethod
    def is_reached(self, fact: Fact) -> bool: ...

    @abc.abstractmethod
    def join(self, facts: Sequence[Fact], variable: Variable) -> Fact:
        """The fact about `variable`, if it may be any of several values."""

    def of_row(self, fact: Fact) -> Fact:
        """The fact about any one row of an array that a scan runs through."""
        return fact

    def is_same(self, first: Fact, second: Fact) -> bool:
        return first == second

    def control_flow(self, operation: Operation, inputs: list[Fact]) -> list[Fact]:
        if not any(map(self.is_reached, inputs)):
            return self.operation(operation, inputs)
        through = {"cond": _cond, "scan": _scan, "while": _while}
        outputs = through[operation.primitive.name](operation, inputs, self)
        return self.operation(operation, inputs) if outputs is None else outputs


def walk(program: Traced, inputs: Sequence[Fact], rule: AbstractRule[Fact]) -> list[Fact]:
    """The facts about the outputs of `program`, given those about its inputs."""
    jaxpr = getattr(program, "jaxpr", program)
    constants = map(rule.constant, getattr(program, "consts", ()))
    facts = dict(zip(jaxpr.constvars, constants, strict=True))
    facts.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Variable) -> Fact:
        if isinstance(variable, core.Literal):
            return rule.constant(variable.val)
        return facts[variable]

    for operation in jaxpr.eqns:
        outputs = _apply(operation, list(map(read, operation.invars)), rule)
        facts.update(zip(operation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def names_in(text: str) -> frozenset[str]:
    return frozenset(text.split())


def late_primitive(operation: Operation) -> Any:
    """The object behind an operation that JAX 0.12 expands only as it lowers it."""
    is_late = operation.primitive.name == "call_hi_primitive"
    return operation.params["_prim"] if is_late else None


def name_of(operation: Operation) -> str:
    """That of its primitive, or for a late one, that of the call which it stands for."""
    late = late_primitive(operation)
    if late is None:
        return operation.primitive.name
    return _LATE_CALLS.get(type(late).__name__, "jit")


def called(operation: Operation) -> Traced:
    late = late_primitive(operation)
    if late is None:
        return operation.params.get("jaxpr") or operation.params["call_jaxpr"]
    expanded = jax.make_jaxpr(lambda *xs: late.expand(*late.in_tree.unflatten(xs)))
    return expanded(*late.in_avals_flat)


def operations(jaxpr: Traced) -> Iterator[Operation]:
    """Every operation of a program, those in its loops and calls included."""
    for operation in jaxpr.eqns:
        yield operation
        if late_primitive(operation) is not None:
            yield from operations(called(operation).jaxpr)
        for inner in core.jaxprs_in_params(operation.params):
            yield from operations(inner)


def _apply(
    operation: Operation, inputs: list[Fact], rule: AbstractRule[Fact]
) -> list[Fact]:
    if isinstance(rule, AbstractSpreadingRule):
        variables = (*operation.invars, *operation.outvars)
        is_mutable = any(hasattr(x.aval, "inner_aval") for x in variables)
        if is_mutable and any(map(rule.is_reached, inputs)):
            raise NotUnderstood
    if name_of(operation) in _CALLS:
        return rule.call(operation, inputs)
    if operation.primitive.name in ("cond", "scan", "while"):
        return rule.control_flow(operation, inputs)
    return rule.operation(operation, inputs)


def _cond(
    operation: Operation, inputs: list[Fact], rule: AbstractSpreadingRule[Fact]
) -> list[Fact]:
    index, *operands = inputs
    branches = [walk(branch, operands, rule) for branch in operation.params["branches"]]
    return [
        rule.join([index, *(outputs[i] for outputs in branches)], variable)
        for i, variable in enumerate(operation.outvars)
    ]


def _scan(
    operation: Operation, inputs: list[Fact], rule: AbstractSpreadingRule[Fact]
) -> list[Fact] | None:
    counts = _scan_counts(operation)
    if counts is None:
        return None
    num_constants, num_carried = counts
    end = num_constants + num_carried
    return _fixed_point(
        operation,
        operation.params["jaxpr"],
        rule,
        constants=inputs[:num_constants],
        carry=inputs[num_constants:end],
        rows=[rule.of_row(fact) for fact in inputs[end:]],
    )


def _while(
    operation: Operation, inputs: list[Fact], rule: AbstractSpreadingRule[Fact]
) -> list[Fact] | None:
    start = operation.params["cond_nconsts"]
    end = start + operation.params["body_nconsts"]
    last = _fixed_point(
        operation,
        operation.params["body_jaxpr"],
        rule,
        constants=inputs[start:end],
        carry=inputs[end:],
        rows=[],
    )
    if last is None:
        return None
    [goes_on] = walk(operation.params["cond_jaxpr"], inputs[:start] + last, rule)
    pairs = zip(last, operation.outvars, strict=True)
    return [rule.join([goes_on, fact], variable) for fact, variable in pairs]


def _fixed_point(
    operation: Operation,
    body: Traced,
    rule: AbstractSpreadingRule[Fact],
    *,
    constants: list[Fact],
    carry: list[Fact],
    rows: list[Fact],
) -> list[Fact] | None:
    """Walks a loop's body until the facts about its carry stop changing."""
    variables = operation.outvars
    carry = [rule.join([fact], x) for fact, x in zip(carry, variables, strict=False)]
    for _ in range(_LOOP_PASSES):
        outputs = walk(body, constants + carry + rows, rule)
        joined = [
            rule.join([*carry[i : i + 1], output], variable)
            for i, (output, variable) in enumerate(zip(outputs, variables, strict=True))
        ]
        if all(map(rule.is_same, carry, joined)):
            return joined
        carry = joined[: len(carry)]
    return None


def _scan_counts(operation: Operation) -> tuple[int, int] | None:
    """How many of a scan's operands are constants, and how many are carried."""
    params = operation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    # JAX 0.12 describes the constants, the carry and the sliced operands as three trees.
    sizes = list(map(len, getattr(params.get("ft_in"), "elts", ())))
    is_understood = len(sizes) == 3 and sum(sizes) == len(operation.invars)
    return (sizes[0], sizes[1]) if is_understood else None
