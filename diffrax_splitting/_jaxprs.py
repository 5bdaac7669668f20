"""Exact facts about a function, read from the program that JAX traces for it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend import core
from jaxtyping import Array

from ._types import Tree


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation of a program, those in its loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def reads(function: Callable[[Tree], Tree], x: Tree) -> bool:
    """Whether the value of `x` can reach the result.

    A zero derivative would not do, since `jnp.where(x > 0, a, b)` has one.
    """
    types = jax.eval_shape(lambda: x)
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), types)
    try:
        # `out_axes=None` is refused if the batch reaches the output.
        jax.eval_shape(jax.vmap(function, out_axes=None), batch)
    except (ValueError, NotImplementedError):
        jax.eval_shape(function, x)  # Lets an error in the function itself through.
        return True
    return False


def _run_noting(program: Any, inputs: Sequence, found: list) -> list:
    jaxpr = getattr(program, "jaxpr", program)
    names = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(names, [*program.consts, *inputs], strict=True))

    def read(variables: Sequence) -> list:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in variables]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        if primitive.name == "jit":
            outputs = _run_noting(equation.params["jaxpr"], operands, found)
        else:
            outputs = primitive.bind(
                *operands, **primitive.get_bind_params(equation.params)
            )
            outputs = outputs if primitive.multiple_results else [outputs]
            is_whole = primitive.name in ("floor", "ceil", "round", "sign")
            found += [x for x in outputs if is_whole or x.dtype.kind in "biu"]
            found += [x < 0 for x in operands if primitive.name == "abs"]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def decisions(function: Callable[[Array], Any], x: Array) -> Array:
    """The comparisons, indices and roundings within `function(x)`, as one vector. A
    function can jump only where one of them changes."""
    found: list = []
    _run_noting(jax.make_jaxpr(function)(x), [x], found)
    flat = (jax.numpy.ravel(each).astype(x.dtype) for each in found)
    return jax.numpy.concatenate([jax.numpy.zeros(0, x.dtype), *flat])


def size_read(function: Callable[[], Tree]) -> int:
    """How many numbers `function` reads from arrays, whether those are traced or not."""
    program = jax.make_jaxpr(function)()
    inner = (x for equation in equations(program.jaxpr) for x in equation.params.values())
    arrays = [x for each in (program, *inner) for x in getattr(each, "consts", ())]
    return sum({id(x): np.size(x) for x in arrays if np.ndim(x)}.values())
