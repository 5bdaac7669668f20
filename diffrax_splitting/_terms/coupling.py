"""Which inputs of a function can reach each of its outputs, proved from its program.

Every input entry has an integer label, and every value in the program carries the range
of the labels that can reach it. An operation that is not understood mixes all that it
reads, so a range may be too wide but never too narrow.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

_ELEMENTWISE = frozenset(
    "add add_any sub mul div neg select_n convert_element_type copy real imag conj "  # noqa: SIM905
    "complex integer_pow square reduce_precision name stop_gradient abs sign max min "
    "clamp pow sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos tan tanh sinh "
    "cosh asin acos atan atan2 asinh acosh atanh erf erfc erf_inv lgamma floor ceil "
    "round rem is_finite lt le gt ge eq ne lt_to le_to and or not".split()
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
_CALLS = ("jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call")
_NONE = np.iinfo(np.int32).max
_LOOP_PASSES = 4


class _Value(NamedTuple):
    """`bounds` stacks the least label and the negated greatest, so both merge by `min`.
    `known` is the value itself, where it is a fixed index."""

    bounds: np.ndarray | None = None
    known: Any = None


def _spread(bounds: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    if bounds is None:
        bounds = np.full(2, _NONE, np.int32)
    padded = bounds.reshape(2, *(1,) * (len(shape) + 1 - bounds.ndim), *bounds.shape[1:])
    return np.broadcast_to(padded, (2, *shape))


def _merge(all_bounds: Sequence[np.ndarray | None], var: Any) -> _Value:
    spread = [_spread(x, var.aval.shape) for x in all_bounds if x is not None]
    return _Value(np.minimum.reduce(spread) if spread else None)


def _reduce(bounds: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return bounds.min(tuple(axis + 1 for axis in axes), initial=_NONE)


def _mix(equation: Any, inputs: Sequence[_Value]) -> list[_Value]:
    all_bounds = [x.bounds for x in inputs if x.bounds is not None]
    totals = [_reduce(x, range(x.ndim - 1)) for x in all_bounds]
    return [_merge(totals, var) for var in equation.outvars]


def _bind(equation: Any, operands: Sequence[Any], **changes: Any) -> list[np.ndarray]:
    result = equation.primitive.bind(*operands, **equation.params | changes)
    return list(
        map(np.asarray, result if equation.primitive.multiple_results else [result])
    )


def _dot(equation: Any, inputs: Sequence[_Value]) -> list[_Value]:
    summed, batched = equation.params["dimension_numbers"]
    [output], sides = equation.outvars, []
    for side, value in enumerate(inputs):
        if value.bounds is not None:
            rank, first = value.bounds.ndim - 1, [*batched[side], *summed[side]]
            order = first + [axis for axis in range(rank) if axis not in first]
            bounds = value.bounds.transpose(0, *(axis + 1 for axis in order))
            bounds = _reduce(bounds, range(len(batched[side]), len(first)))
            # The other operand's free axes come after the left's, or before the right's.
            start = 1 + len(batched[side]) if side else bounds.ndim
            others = range(start, start + output.aval.ndim + 1 - bounds.ndim)
            sides.append(np.expand_dims(bounds, tuple(others)))
    return [_merge(sides, output)]


def _move(equation: Any, inputs: Sequence[_Value]) -> list[_Value]:
    count = _MOVES[equation.primitive.name] or len(inputs)
    indices = [x.known for x in inputs[count:]]
    if any(index is None for index in indices):
        return _mix(equation, inputs)
    pairs = zip(inputs[:count], equation.invars, strict=False)
    data = [_spread(x.bounds, var.aval.shape) for x, var in pairs]
    fill = {"fill_value": _NONE} if "fill_value" in equation.params else {}
    rows = [_bind(equation, [x[i] for x in data] + indices, **fill) for i in range(2)]
    return [_Value(np.stack(pair)) for pair in zip(*rows, strict=True)]


def _scatter(equation: Any, inputs: Sequence[_Value]) -> list[_Value]:
    if inputs[1].known is None:
        return _mix(equation, inputs)
    old, new = (_spread(inputs[i].bounds, equation.invars[i].aval.shape) for i in (0, 2))
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    rows = [
        lax.scatter_min(old[i], inputs[1].known, new[i], numbers, mode=mode)
        for i in (0, 1)
    ]
    return [_Value(np.stack(rows))]


def _loop(
    equation: Any,
    inputs: Sequence[_Value],
    body: Any,
    fixed: Sequence[_Value],
    carry: Sequence[_Value],
    sliced: Sequence[_Value] = (),
) -> list[_Value]:
    """Runs a loop's body until the ranges of its carry stop growing."""
    carry = [_Value(x.bounds) for x in carry]
    rows = [
        _Value(x.bounds if x.bounds is None else _reduce(x.bounds, [0])) for x in sliced
    ]
    for _ in range(_LOOP_PASSES):
        outputs = _run(body, [*fixed, *carry, *rows])
        triples = zip(carry, outputs, equation.outvars, strict=False)
        grown = [_merge([a.bounds, b.bounds], var) for a, b, var in triples]
        if all(np.array_equal(a[0], b[0]) for a, b in zip(carry, grown, strict=True)):  # pyright: ignore
            stacked = list(zip(outputs, equation.outvars, strict=True))[len(carry) :]
            return carry + [_merge([x.bounds], var) for x, var in stacked]
        carry = grown
    return _mix(equation, inputs)


def _scan_counts(equation: Any) -> tuple[int, int] | None:
    """How many of a scan's operands are constants, and how many are carried."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    # JAX 0.12 describes the constants, the carry and the sliced operands as three trees.
    sizes = list(map(len, getattr(params.get("ft_in"), "elts", ())))
    is_understood = len(sizes) == 3 and sum(sizes) == len(equation.invars)
    return (sizes[0], sizes[1]) if is_understood else None


def _apply(equation: Any, inputs: list[_Value]) -> list[_Value]:
    name, params, outputs = equation.primitive.name, equation.params, equation.outvars
    if name in _CALLS:
        return _run(params.get("jaxpr") or params["call_jaxpr"], inputs)
    if all(x.bounds is None for x in inputs):
        is_fixed = all(x.known is not None for x in inputs) and not equation.effects
        if is_fixed and all(_is_index(var.aval) for var in outputs):
            return [_Value(None, x) for x in _bind(equation, [x.known for x in inputs])]
        return [_Value()] * len(outputs)
    if name in _ELEMENTWISE:
        return [_merge([x.bounds for x in inputs], outputs[0])]
    if name in _MOVES:
        return _move(equation, inputs)
    if name in ("scatter", "scatter-add"):
        return _scatter(equation, inputs)
    if name == "reduce_sum":
        return [_Value(_reduce(inputs[0].bounds, params["axes"]))]  # pyright: ignore
    if name == "dot_general":
        return _dot(equation, inputs)
    if name == "cond":
        results = [_run(branch, inputs[1:]) for branch in params["branches"]]
        return [
            _merge([inputs[0].bounds, *(x[i].bounds for x in results)], var)
            for i, var in enumerate(outputs)
        ]
    if name == "scan" and (counts := _scan_counts(equation)):
        i, j = counts[0], counts[0] + counts[1]
        return _loop(
            equation, inputs, params["jaxpr"], inputs[:i], inputs[i:j], inputs[j:]
        )
    if name == "while":
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        last = _loop(equation, inputs, params["body_jaxpr"], inputs[i:j], inputs[j:])
        [goes_on] = _run(params["cond_jaxpr"], [*inputs[:i], *last])
        return last if goes_on.bounds is None else _mix(equation, inputs)
    return _mix(equation, inputs)


def _is_index(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool


def _constant(x: Any) -> _Value:
    # A JAX array may be traced in one call and not in the next, so it is never read.
    return _Value(None, None if isinstance(x, jax.Array) else x)


def _run(program: Any, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr = getattr(program, "jaxpr", program)
    constants = map(_constant, getattr(program, "consts", ()))
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True)
    )

    def read(var: Any) -> _Value:
        return _constant(var.val) if isinstance(var, core.Literal) else values[var]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def bandwidth(function: Callable[..., Any], labels: np.ndarray, *inputs: Any) -> int:
    """The most consecutive labels that reach one output, where each of the vectors in
    `inputs` carries `labels`."""
    program = jax.make_jaxpr(function)(*inputs)
    start = _Value(np.stack([labels, -labels]).astype(np.int32))
    with jax.core.eval_context():
        outputs = _run(program, [start] * len(inputs))
    widths = (1 - x.bounds.sum(0, np.int64) for x in outputs if x.bounds is not None)
    return max((int(np.max(width, initial=1)) for width in widths), default=1)
