"""Exact facts about a function, read from the program that JAX traces for it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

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
