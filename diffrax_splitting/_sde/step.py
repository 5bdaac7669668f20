"""What one step of a solver gives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax as dfx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util.trees import where
from .._util.types import Flag, SolverState, Tree

# Diffrax inherits it from Optimistix, where pyright loses its type.
NONFINITE: Any = dfx.RESULTS.nonfinite


class Step(NamedTuple):
    """A `result` of `None` means that nothing can fail."""

    y: Tree
    error: Tree = None
    state: SolverState = None  # what the solver carries to the next step
    result: dfx.RESULTS | None = None


class Stop(NamedTuple):
    """Where a path ended, if a boundary may have stopped it."""

    has_stopped: Array
    t: Array  # on the solver's clock
    y: Tree
    cell: Array  # of the schedule, in which that was
    num_cells: Array  # that the path entered


class Proposal(NamedTuple):
    """An adaptive solve would take `count` steps of length `h` from `(t, y)`."""

    t: Array
    y: Tree
    h: Array
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    tolerance: Array


def first_failure(results: Sequence[dfx.RESULTS | None]) -> dfx.RESULTS | None:
    first = None
    for result in reversed(results):
        if result is not None:
            later = result if first is None else first
            first = dfx.RESULTS.where(dfx.is_successful(result), later, result)
    return first


def infinite_if_failed(error: Tree, result: dfx.RESULTS | None) -> Tree:
    """Makes a controller try again, with a shorter step, where an inner solver failed."""
    if result is None:
        return error
    has_failed = ~jnp.asarray(dfx.is_successful(result))
    return jax.tree.map(lambda x: jnp.where(has_failed, jnp.inf, x), error)


def renewed_if(
    is_stale: Flag, renew: Callable[[], SolverState], state: SolverState
) -> SolverState:
    """A solver's state, which `renew` computes again only if it is stale."""
    if isinstance(is_stale, bool):
        return renew() if is_stale else state
    return lax.cond(
        eqxi.unvmap_any(is_stale), lambda: where(is_stale, renew(), state), lambda: state
    )
