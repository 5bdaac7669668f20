"""Loops that stop early, and that both modes of autodiff can pass through."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
from jax import lax

from .._types import Tree

_checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def bounded_loop(
    cond: Callable, body: Callable, state: Any, lengths: Sequence[int], policy: Any = None
) -> Any:
    """`body` while `cond` holds anywhere in a batch, as scans nested to these `lengths`.

    Autodiff stores each level's states, and what `policy` keeps of the body. The
    checkpoint is outside the branch, or each turn would store the parameters too.
    """
    length, *inner = lengths

    def run(state: Any) -> Any:
        return bounded_loop(cond, body, state, inner, policy) if inner else body(state)

    @functools.partial(_checkpoint, policy=None if inner else policy)
    def turn(state: Any, _: None) -> tuple[Any, None]:
        return lax.cond(eqxi.unvmap_any(cond(state)), run, lambda x: x, state), None

    return lax.scan(turn, state, length=length)[0]


def without_derivatives(function: Callable[[], Tree]) -> Tree:
    """Calls `function` with all that it closes over held constant."""
    arrays, static = eqx.partition(eqx.filter_closure_convert(function), eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), static)()


@jax.custom_jvp
def _with_derivative_of(value: Any, twin: Any) -> Any:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def with_derivative_of(value: Tree, twin: Tree) -> Tree:
    """`value`, with the derivative of a `twin` that equals it to rounding. If no
    derivative is taken, the twin is never computed."""

    def each(x: Any, other: Any) -> Any:
        return _with_derivative_of(x, other) if eqx.is_inexact_array(x) else x

    return jax.tree.map(each, value, twin)
