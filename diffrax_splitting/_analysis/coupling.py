"""Which inputs of a function can reach each of its outputs, proved from its program.

Every input entry has an integer label, and every value in the program carries the range
of the labels that can reach it. An operation that is not understood mixes all that it
reads, so a range may be too wide but never too narrow.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax

from .walker import (
    AbstractSpreadingRule,
    NotUnderstood,
    Operation,
    Variable,
    names_in,
    walk,
)

ELEMENTWISE = names_in(
    "add add_any sub mul div neg select_n convert_element_type copy real imag conj "
    "complex integer_pow square reduce_precision name stop_gradient abs sign max min "
    "clamp pow sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos tan tanh sinh "
    "cosh asin acos atan atan2 asinh acosh atanh erf erfc erf_inv lgamma floor ceil "
    "round rem is_finite lt le gt ge eq ne lt_to le_to and or not xor nextafter log2 "
    "sinpi cospi polynomial digamma polygamma igamma igammac zeta bessel_i0e bessel_i1e "
    "regularized_incomplete_beta shift_left shift_right_logical shift_right_arithmetic"
)
# Each moves entries about, and takes this many data operands before its indices.
_MOVES = {
    **dict.fromkeys(("reshape", "transpose", "squeeze", "rev", "slice", "split"), 1),
    **dict.fromkeys(
        ("broadcast_in_dim", "gather", "dynamic_slice", "unstack", "tile"), 1
    ),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
    **dict.fromkeys(("concatenate", "stack"), None),
}
_NONE = np.iinfo(np.int32).max


class _Value(NamedTuple):
    """`bounds` stacks the least label and the negated greatest, so both merge by `min`.
    `known` is the value itself, where it is a fixed index."""

    bounds: np.ndarray | None = None
    known: Any = None


def _shape(variable: Variable) -> tuple[int, ...]:
    return variable.aval.shape


def _spread(bounds: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    if bounds is None:
        bounds = np.full(2, _NONE, np.int32)
    padded = bounds.reshape(2, *(1,) * (len(shape) + 1 - bounds.ndim), *bounds.shape[1:])
    return np.broadcast_to(padded, (2, *shape))


def _merge(all_bounds: Sequence[np.ndarray | None], variable: Variable) -> _Value:
    spread = [_spread(x, _shape(variable)) for x in all_bounds if x is not None]
    return _Value(np.minimum.reduce(spread) if spread else None)


def _reduce(bounds: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return bounds.min(tuple(axis + 1 for axis in axes), initial=_NONE)


def _mix(operation: Operation, inputs: Sequence[_Value]) -> list[_Value]:
    all_bounds = [x.bounds for x in inputs if x.bounds is not None]
    totals = [_reduce(x, range(x.ndim - 1)) for x in all_bounds]
    return [_merge(totals, variable) for variable in operation.outvars]


def _bind(
    operation: Operation, operands: Sequence[Any], **changes: Any
) -> list[np.ndarray]:
    changes |= {name: None for name in ("sharding",) if name in operation.params}
    result = operation.primitive.bind(*operands, **operation.params | changes)
    return list(
        map(np.asarray, result if operation.primitive.multiple_results else [result])
    )


def _dot(operation: Operation, inputs: Sequence[_Value]) -> list[_Value]:
    summed, batched = operation.params["dimension_numbers"]
    [output] = operation.outvars
    sides = []
    for side, value in enumerate(inputs):
        if value.bounds is not None:
            rank = value.bounds.ndim - 1
            first = [*batched[side], *summed[side]]
            order = first + [axis for axis in range(rank) if axis not in first]
            bounds = value.bounds.transpose(0, *(axis + 1 for axis in order))
            bounds = _reduce(bounds, range(len(batched[side]), len(first)))
            # The other operand's free axes come after the left's, or before the right's.
            start = 1 + len(batched[side]) if side else bounds.ndim
            others = range(start, start + len(_shape(output)) + 1 - bounds.ndim)
            sides.append(np.expand_dims(bounds, tuple(others)))
    return [_merge(sides, output)]


def _move(operation: Operation, inputs: Sequence[_Value]) -> list[_Value]:
    count = _MOVES[operation.primitive.name] or len(inputs)
    indices = [x.known for x in inputs[count:]]
    if any(index is None for index in indices):
        return _mix(operation, inputs)
    pairs = zip(inputs[:count], operation.invars, strict=False)
    data = [_spread(x.bounds, _shape(variable)) for x, variable in pairs]
    fill = {"fill_value": _NONE} if "fill_value" in operation.params else {}
    rows = [_bind(operation, [x[i] for x in data] + indices, **fill) for i in range(2)]
    return [_Value(np.stack(pair)) for pair in zip(*rows, strict=True)]


def _scatter(operation: Operation, inputs: Sequence[_Value]) -> list[_Value]:
    if inputs[1].known is None:
        return _mix(operation, inputs)
    old, new = (_spread(inputs[i].bounds, _shape(operation.invars[i])) for i in (0, 2))
    numbers = operation.params["dimension_numbers"]
    mode = operation.params["mode"]
    rows = [
        lax.scatter_min(old[i], inputs[1].known, new[i], numbers, mode=mode)
        for i in (0, 1)
    ]
    return [_Value(np.stack(rows))]


class _Coupling(AbstractSpreadingRule[_Value]):
    def constant(self, value: Any) -> _Value:
        # A JAX array may be traced in one call and not in the next, so it is never read.
        return _Value(known=None if isinstance(value, jax.Array | jax.Ref) else value)

    def operation(self, operation: Operation, inputs: list[_Value]) -> list[_Value]:
        name = operation.primitive.name
        outputs = operation.outvars
        if name in ("pvary", "reshard"):  # These only say where a value lies.
            return inputs
        if not any(map(self.is_reached, inputs)):
            is_known = all(x.known is not None for x in inputs) and not operation.effects
            if is_known and all(_is_index(variable.aval) for variable in outputs):
                values = _bind(operation, [x.known for x in inputs])
                return [_Value(known=value) for value in values]
            return [_Value()] * len(outputs)
        keeps_shape = name == "bitcast_convert_type" and (
            _shape(outputs[0]) == _shape(operation.invars[0])
        )
        if name in ELEMENTWISE or keeps_shape:
            return [self.join(inputs, outputs[0])]
        if name in _MOVES:
            return _move(operation, inputs)
        if name in ("scatter", "scatter-add"):
            return _scatter(operation, inputs)
        if name == "reduce_sum" and inputs[0].bounds is not None:
            return [_Value(_reduce(inputs[0].bounds, operation.params["axes"]))]
        if name == "dot_general":
            return _dot(operation, inputs)
        return _mix(operation, inputs)

    def is_reached(self, fact: _Value) -> bool:
        return fact.bounds is not None

    def join(self, facts: Sequence[_Value], variable: Variable) -> _Value:
        return _merge([fact.bounds for fact in facts], variable)

    def of_row(self, fact: _Value) -> _Value:
        return _Value(None if fact.bounds is None else _reduce(fact.bounds, [0]))

    def is_same(self, first: _Value, second: _Value) -> bool:
        if first.bounds is None or second.bounds is None:
            return first.bounds is second.bounds
        return np.array_equal(first.bounds, second.bounds)


def _is_index(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool


@contextlib.contextmanager
def off_the_trace() -> Iterator[None]:
    """Operations on plain arrays are done at once, whatever is being traced."""
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(no_mesh):
        yield


def bandwidth(function: Callable[..., Any], labels: np.ndarray, *inputs: Any) -> int:
    """The most consecutive labels that reach one output, where each of the vectors in
    `inputs` carries `labels`."""
    program = jax.make_jaxpr(function)(*inputs)
    start = _Value(np.stack([labels, -labels]).astype(np.int32))
    try:
        with off_the_trace():
            outputs = walk(program, [start] * len(inputs), _Coupling())
    except NotUnderstood:
        return len(labels)
    widths = (1 - x.bounds.sum(0, np.int64) for x in outputs if x.bounds is not None)
    return max((int(np.max(width, initial=1)) for width in widths), default=1)


def entries_reached(function: Callable[[Any], Any], x: Any, marked: Any) -> Any:
    """Which entries of the result the `marked` entries of the PyTree `x` can reach."""
    program, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    inputs = [
        _Value(np.where([mask, mask], 0, _NONE).astype(np.int32) if mask.any() else None)
        for mask in jax.tree.leaves(marked)
    ]
    try:
        with off_the_trace():
            outputs = walk(program, inputs, _Coupling())
    except NotUnderstood:
        return jax.tree.map(lambda x: np.ones(x.shape, bool), result)
    pairs = zip(outputs, program.out_avals, strict=True)
    masks = [_spread(output.bounds, x.shape)[0] != _NONE for output, x in pairs]
    return jax.tree.structure(result).unflatten(masks)


def colouring(function: Callable[..., Any], *inputs: Any) -> np.ndarray:
    """A colour for each entry of the vectors in `inputs`, such that no output of
    `function` reads two entries of one colour."""
    index = np.arange(inputs[0].size)
    if index.size < 2:
        return index
    # Folding the row in two keeps its ends close, as periodic neighbours are.
    labels = np.minimum(2 * index, 2 * (index.size - index) - 1)
    return labels % bandwidth(function, labels, *inputs)
