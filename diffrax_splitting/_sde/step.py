"""What one step of a solver gives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax as dfx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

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


class Staleness(NamedTuple):
    """Why what a solver carries from its last step may be out of date."""

    has_moved: Flag = False  # the state, by a jump or by `after_step`
    has_new_fields: Flag = False  # as in a gap with other `inputs`

    @property
    def for_any_reason(self) -> Flag:
        return self.has_moved | self.has_new_fields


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
