"""Whether a diffusion's derivative can stand for it, read from its traced program.

The Itô correction is a derivative. That misses a jump, and whatever is hidden from
autodiff, and it blows up at the zero of a root. A divisor's zero can hide a jump, as in
y / |y|. No constant's value is ever read, so the answer is the same whether parameters
are traced or not.
"""

import enum
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from .._types import Tree


def _named(what: str, operations: str) -> dict[str, str]:
    return dict.fromkeys(operations.split(), what)


_ROUGH = (
    _named("a comparison", "lt le gt ge eq ne lt_to le_to sign")
    | _named("an index", "argmax argmin top_k")
    | _named("a rounding", "floor ceil round rem")
    | _named("an angle", "atan2 tan")
    | _named("a stopped gradient", "stop_gradient")
    | _named(
        "a collective", "psum psum_invariant pmax pmin all_gather ppermute all_to_all"
    )
    | _named("a matrix root", "eigh eig svd cholesky schur")
    | _named("a callback", "pure_callback io_callback")
)
_ROOTS = ("sqrt", "rsqrt", "cbrt", "pow")
# JAX's own functions that compare inside, and yet are continuous.
_CONTINUOUS = frozenset(
    "_interp leaky_relu elu celu selu hard_tanh sparse_plus sparse_sigmoid softplus "  # noqa: SIM905
    "logaddexp log_sigmoid log_softmax soft_sign squareplus hypot sinc".split()
)
_POSITIVE = ("exp", "exp2", "cosh", "logistic", "softplus")
_BOUNDED = ("sin", "cos", "tanh", "erf", "atan")
_KEEPING = frozenset(
    "broadcast_in_dim reshape squeeze slice transpose convert_element_type copy "  # noqa: SIM905
    "reduce_sum mul div add max select_n".split()
)


class _Kind(enum.IntEnum):
    """What is known of a value."""

    FIXED = 0  # It does not depend on the state.
    POSITIVE = 1  # It is taken to stay clear of zero, as 1 + y² does.
    TAME = 2  # It is a square, or bounded.
    PEAK = 3  # It is a maximum, such as a softmax subtracts.
    ANY = 4


class _Rough(Exception):
    pass


def _is_jaxs_own(program: Any) -> bool:
    info = getattr(program, "jaxpr", program).debug_info
    return str(Path(jax.__file__).parent) in (info.func_src_info or "")


def _is_subtracted(var: Any, jaxpr: Any) -> bool:
    return any(
        (x.primitive.name == "sub" and x.invars[1] is var)
        or (
            x.primitive.name == "broadcast_in_dim" and _is_subtracted(x.outvars[0], jaxpr)
        )
        for x in jaxpr.eqns
        if any(operand is var for operand in x.invars)
    )


def _of_call(equation: Any, programs: list, kinds: list[_Kind]) -> list[_Kind]:
    name, count = equation.params.get("name"), len(equation.outvars)
    if name in _CONTINUOUS and _is_jaxs_own(programs[0]):
        return [_Kind.POSITIVE if name in _POSITIVE else _Kind.ANY] * count
    is_loop = equation.primitive.name in ("scan", "while", "cond")
    if not is_loop and len(programs) == 1 and len(programs[0].invars) == len(kinds):
        return _run(programs[0], kinds)
    for program in programs:  # In a loop, any number may come to depend on the state.
        is_real = (jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in program.invars)
        _run(program, [_Kind.ANY if x else _Kind.FIXED for x in is_real])
    return [_Kind.ANY] * count


def _of_operation(equation: Any, kinds: list[_Kind], jaxpr: Any) -> _Kind:
    name, worst = equation.primitive.name, max(kinds)
    is_twice = len(kinds) == 2 and equation.invars[0] is equation.invars[1]
    if name == "ne" and is_twice or name == "is_finite":
        return _Kind.FIXED
    is_shift = name == "stop_gradient" and worst == _Kind.PEAK
    if is_shift and _is_subtracted(equation.outvars[0], jaxpr):
        return _Kind.FIXED
    if name in _ROUGH:
        raise _Rough(f"{_ROUGH[name]} (`{name}`)")
    dtype = equation.outvars[0].aval.dtype
    if name == "convert_element_type" and not jnp.issubdtype(dtype, jnp.inexact):
        raise _Rough("a rounding (`astype`)")
    if name in ("log", "log1p") and jnp.issubdtype(dtype, jnp.complexfloating):
        raise _Rough(f"an angle (a complex `{name}`)")
    is_inverse = name == "integer_pow" and equation.params["y"] < 0
    if (name == "div" or is_inverse) and kinds[-1] > _Kind.POSITIVE:
        raise _Rough(f"a divisor that may reach zero (`{name}`)")
    if name in _ROOTS and kinds[0] > _Kind.POSITIVE:
        raise _Rough(f"a root or a power that may reach zero (`{name}`)")
    if name in _POSITIVE or name in _ROOTS:
        return _Kind.POSITIVE
    is_even = name == "integer_pow" and equation.params["y"] % 2 == 0
    if name in (*_BOUNDED, "square") or is_even or (name == "mul" and is_twice):
        return _Kind.TAME
    if name == "add" and worst == _Kind.TAME and min(kinds) < worst:
        return _Kind.POSITIVE
    return (
        worst if name in _KEEPING else _Kind.PEAK if name == "reduce_max" else _Kind.ANY
    )


def _run(jaxpr: Any, inputs: Sequence[_Kind]) -> list[_Kind]:
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))

    def read(variables: Sequence) -> list[_Kind]:
        return [known.get(id(x), _Kind.FIXED) for x in variables]

    for equation in jaxpr.eqns:
        if any(kinds := read(equation.invars)):
            if programs := list(core.jaxprs_in_params(equation.params)):
                outputs = _of_call(equation, programs, kinds)
            else:
                outputs = [_of_operation(equation, kinds, jaxpr)] * len(equation.outvars)
            known.update(zip(map(id, equation.outvars), outputs, strict=True))
    return read(jaxpr.outvars)


def roughness(diffusion: Callable[[Tree], Tree], y: Tree) -> str | None:
    """The first operation on `y` that a derivative may get wrong, in words."""
    jaxpr = jax.make_jaxpr(diffusion)(y).jaxpr
    try:
        _run(jaxpr, [_Kind.ANY] * len(jaxpr.invars))
    except _Rough as found:
        return str(found)
    return None
