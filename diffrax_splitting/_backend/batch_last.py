"""Runs a step of a short vector with the batch as its last axis.

XLA vectorises along the last axis, and under `vmap` that is the state's. It also copies
a value into each consumer, so a field that reads its neighbours would be computed dozens
of times. So a batch evaluates the step's program with a trailing axis on every batched
value, and keeps whatever is read out of order. No axis changes its number, so the rules
are short. A step with an operation that is not understood is left to `vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._analysis.coupling import ELEMENTWISE
from .._analysis.dependence import Dependence
from .._analysis.program import Hoisted, hoisted
from .._analysis.walker import (
    AbstractRule,
    Operation,
    Traced,
    called,
    names_in,
    operations,
    walk,
)
from .._util.trees import is_key
from .._util.types import Tree
from .compiler import (
    checkpoint,
    read_twice,
    stored_with_derivative,
    with_cotangent_read_twice,
)
from .custom_derivative import Way, with_custom_batching
from .tuning import reaches, tuning

# They take a number, or an axis of length 1, in place of a whole operand.
_BROADCASTING = names_in("add sub mul div max min pow lt le gt ge eq ne and or")
# Their parameters hold for an operand with one more axis.
_SAME_PARAMETERS = names_in(
    "squeeze rev concatenate split stack unstack reduce_sum reduce_max reduce_min "
    "reduce_or reduce_and"
)
# An entry of the result reads another place of the operand than its own.
_MIXING = names_in("slice dynamic_slice rev split unstack dot_general")
_JOINING = names_in("concatenate stack")
_VIEWS = names_in("squeeze reshape broadcast_in_dim transpose slice split unstack")
# `vmap` keeps the last axis through those of these that have no rule here.
_UNDERSTOOD = (
    ELEMENTWISE
    | _SAME_PARAMETERS
    | _MIXING
    | _VIEWS
    | names_in("jit custom_jvp_call cond unvmap_any")
    | names_in("iota pad tile optimization_barrier pvary")
)


def _is_few(count: int) -> bool:
    return 0 < count <= tuning().longest_short_state


class _Matrices(Dependence):
    are_reached = False

    def operation(self, operation: Operation, inputs: list[bool]) -> list[bool]:
        shapes = (x.aval.shape for x in operation.outvars)  # pyright: ignore[reportAttributeAccessIssue]
        has_matrix = any(sum(n > 1 for n in shape) > 1 for shape in shapes)
        self.are_reached |= any(inputs) and has_matrix
        return super().operation(operation, inputs)


class _Value(NamedTuple):
    array: Any
    is_batched: bool = False
    is_cheap: bool = True  # to read: whether it is in memory, or a view of what is


class _BatchLast(AbstractRule[_Value]):
    def __init__(self, size: int):
        self.size = size
        # By the identity of an array, which the entry keeps alive.
        self.kept: dict[int, tuple[Array, _Value]] = {}
        self.entries: dict[int, tuple[Array, list[Array]]] = {}

    def constant(self, value: Any) -> _Value:
        return _Value(value)

    def call(self, operation: Operation, inputs: list[_Value]) -> list[_Value]:
        if operation.primitive.name == "jit":
            return walk(called(operation), inputs, self)
        # It may have a derivative of its own, so it is left to `vmap`. That keeps the
        # last axis only between operands that all have it.
        shapes = {x.array.shape[:-1] for x in inputs if x.is_batched}

        def like_the_batched(x: _Value) -> _Value:
            shape = jnp.shape(x.array)
            if x.is_batched or shape not in shapes or not eqx.is_inexact_array(x.array):
                return x
            return _Value(self.widened(x, shape), is_batched=True)

        return self.operation(operation, list(map(like_the_batched, inputs)))

    def control_flow(self, operation: Operation, inputs: list[_Value]) -> list[_Value]:
        index, *operands = inputs
        if index.is_batched or not any(x.is_batched for x in operands):
            return self.operation(operation, inputs)
        branches = [
            functools.partial(_walked, branch, operands, self.size)
            for branch in operation.params["branches"]
        ]
        return [_Value(x, is_batched=True) for x in lax.switch(index.array, branches)]

    def operation(self, operation: Operation, inputs: list[_Value]) -> list[_Value]:
        name = operation.primitive.name
        if not any(x.is_batched for x in inputs):
            return [_Value(x) for x in _bound(operation, *(x.array for x in inputs))]
        if name == "unvmap_any":  # It has one answer for the whole batch.
            return [_Value(x) for x in _bound(operation, inputs[0].array)]
        if name in _MIXING:
            inputs = [self.in_memory(x) for x in inputs]
        inputs = [self.kept.get(id(x.array), (None, x))[1] for x in inputs]
        outputs = self._by_rule(operation, inputs)
        if outputs is None:
            axes = tuple(-1 if x.is_batched else None for x in inputs)
            mapped = jax.vmap(functools.partial(_bound, operation), axes, out_axes=-1)
            outputs = mapped(*(x.array for x in inputs))
        if name in _JOINING:
            outputs = map(read_twice, outputs)
        # XLA reads a part of what was joined from that part.
        is_cheap = name in _JOINING or (name in _VIEWS and inputs[0].is_cheap)
        return [_Value(x, is_batched=True, is_cheap=is_cheap) for x in outputs]

    def in_memory(self, value: _Value) -> _Value:
        array = value.array
        if value.is_cheap:
            return value
        if id(array) not in self.kept:
            stored = _Value(stored_with_derivative(array), is_batched=True)
            self.kept[id(array)] = array, stored
        return self.kept[id(array)][1]

    def widened(self, value: _Value, shape: Sequence[int]) -> Array:
        if value.is_batched and value.array.size < math.prod(shape) * self.size:
            value = self.in_memory(value)
        array = value.array if value.is_batched else jnp.expand_dims(value.array, -1)
        return jnp.broadcast_to(array, (*shape, self.size))

    def broadcastable(self, value: _Value, shape: Sequence[int]) -> ArrayLike:
        """A constant stays narrow, or a gradient would store a copy for each path."""
        if value.is_batched:
            return self.widened(value, shape)
        is_number = jnp.ndim(value.array) == 0
        return value.array if is_number else jnp.expand_dims(value.array, -1)

    def entries_of(self, vector: Array) -> list[Array]:
        """The parts from which its slices are built. A gradient would pad each plain
        slice, in a kernel that XLA does not vectorise, but joins these just once."""
        if id(vector) not in self.entries:
            parts = jnp.split(with_cotangent_read_twice(vector), len(vector))
            self.entries[id(vector)] = vector, parts
        return self.entries[id(vector)][1]

    def _by_rule(self, operation: Operation, inputs: list[_Value]) -> list[Array] | None:
        name = operation.primitive.name
        parameters = operation.params
        first = inputs[0].array
        if any(is_key(x.array) for x in inputs) or not operation.outvars:
            return None
        shape = operation.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
        if name in _BROADCASTING:
            return _bound(operation, *(self.broadcastable(x, shape) for x in inputs))
        if name in ELEMENTWISE:
            return _bound(operation, *(self.widened(x, shape) for x in inputs))
        if name == "reduce_sum" and len(parameters["axes"]) == 1:
            # XLA fuses a few additions with their neighbours, but never a reduction.
            terms = jnp.unstack(first, axis=parameters["axes"][0])
            if _is_few(len(terms)):
                return [functools.reduce(jnp.add, terms)]
        if name == "slice" and first.ndim == 2 and _is_few(len(first)) and shape != (0,):
            [start], [stop] = parameters["start_indices"], parameters["limit_indices"]
            [stride] = parameters["strides"] or [1]
            return [jnp.concatenate(self.entries_of(first)[start:stop:stride])]
        if name in _SAME_PARAMETERS:
            shapes = (x.aval.shape for x in operation.invars)  # pyright: ignore[reportAttributeAccessIssue]
            return _bound(operation, *map(self.widened, inputs, shapes))
        if name == "broadcast_in_dim" and len(inputs) == 1:
            axes = (*parameters["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(first, (*shape, self.size), axes)]
        if name == "reshape" and parameters["dimensions"] is None:
            return [lax.reshape(first, (*shape, self.size))]
        return None


def _bound(operation: Operation, *arrays: Any) -> list[Array]:
    primitive = operation.primitive
    outputs = primitive.bind(*arrays, **primitive.get_bind_params(operation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def _walked(program: Traced, inputs: list[_Value], size: int) -> list[Array]:
    """The outputs of `program`, each with the batch last."""
    rule = _BatchLast(size)
    outputs = zip(walk(program, inputs, rule), program.out_avals, strict=True)
    return [rule.widened(x, kind.shape) for x, kind in outputs]


def _batch_last(data: Tree, *, size: int, axes: Tree) -> Tree:
    """For the `data` of `with_batch_last`, which have their batch on these `axes`."""
    arrays, structure = jax.tree.flatten(data)
    is_batched = [axis is not None for axis in structure.flatten_up_to(axes)]
    one_member = [
        jax.eval_shape(lambda x: x[0], x) if batched else x
        for x, batched in zip(arrays, is_batched, strict=True)
    ]
    program, like = jax.make_jaxpr(
        lambda *arrays: _plain(structure.unflatten(arrays)), return_shape=True
    )(*one_member)

    @checkpoint  # A gradient then stores only what the step starts from.
    def evaluate(arrays: list[Array]) -> list[Array]:
        inputs = [
            _Value(jnp.moveaxis(x, 0, -1), is_batched=True) if batched else _Value(x)
            for x, batched in zip(arrays, is_batched, strict=True)
        ]
        return [jnp.moveaxis(x, -1, 0) for x in _walked(program, inputs, size)]

    return jax.tree.structure(like).unflatten(evaluate(arrays))


def _plain(data: Tree) -> Tree:
    step, varying = data
    return step(*varying)


def _for_batch(size: int, axes: Tree) -> Way:
    if reaches(size, tuning().wide_from):
        return functools.partial(_batch_last, size=size, axes=axes)
    # An outer `vmap` may yet widen it, as a batch of paths does a block's trial steps.
    return functools.partial(
        with_custom_batching,
        way=jax.vmap(_plain, (axes,), axis_size=size),
        for_batch=functools.partial(_for_two_batches, size, axes),
    )


def _for_two_batches(inner: int, inner_axes: Tree, outer: int, outer_axes: Tree) -> Way:
    """Two nested batches, of these sizes and on these axes, run as a single one."""

    def merged(x: Array, inner_axis: int | None, outer_axis: int | None) -> Array:
        if inner_axis is None and outer_axis is None:
            return x
        each = jax.vmap(lambda x: x, inner_axis, axis_size=inner)
        whole = jax.vmap(each, outer_axis, out_axes=1, axis_size=outer)(x)
        return lax.collapse(whole, 0, 2)

    def parted(x: Array) -> Array:
        return x.reshape(inner, outer, *x.shape[1:]).swapaxes(0, 1)

    def way(data: Tree) -> Tree:
        axes = jax.tree.map(
            lambda _, a, b: b if a is None else a, data, inner_axes, outer_axes
        )
        data = jax.tree.map(merged, data, inner_axes, outer_axes)
        return jax.tree.map(parted, _for_batch(inner * outer, axes)(data))

    return way


def _gains(step: Hoisted, varying: tuple) -> bool:
    program = jax.make_jaxpr(step.__call__)(*varying)
    names = {x.primitive.name for x in operations(program.jaxpr)}
    if program.effects or not names <= _UNDERSTOOD:
        return False
    # To store a matrix for each path would cost more than the vector units gain.
    matrices = _Matrices()
    walk(program, [True] * len(program.in_avals), matrices)
    return not matrices.are_reached


def with_batch_last(step: Callable[..., Tree], *varying: Tree) -> Tree:
    """`step(*varying)`, whose batch under `vmap` is the last axis within it."""
    traced = hoisted(step, *varying)
    if not _gains(traced, varying):
        return traced(*varying)
    return with_custom_batching((traced, varying), _plain, _for_batch)
