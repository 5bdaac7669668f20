"""The loop of `diffeqsolve`, which Diffrax keeps on `AbstractAdjoint`, and its state."""

import dataclasses
from typing import Any, NamedTuple

import diffrax as dfx


def run_loop(adjoint: dfx.AbstractAdjoint, **arguments: Any) -> Any:
    """Diffrax's stepping, on the caller's `inner_while_loop` and `outer_while_loop`."""
    return adjoint._loop(**arguments)


class Attempt(NamedTuple):
    """The next step of a solve, and how many have been tried and accepted before it."""

    start: Any
    end: Any
    made_jump: Any
    count: Any  # pyright: ignore[reportIncompatibleMethodOverride]
    accepted: Any


def attempt(state: Any) -> Attempt:
    """Of the state that `outer_while_loop` carries."""
    counts = state.num_steps, state.num_accepted_steps
    return Attempt(state.tprev, state.tnext, state.made_jump, *counts)


def with_fields(state: Any, **fields: Any) -> Any:
    """That state, with other values in the named fields."""
    return dataclasses.replace(state, **fields)


class WithoutLoop(dfx.AbstractAdjoint):
    """Makes `diffeqsolve` check its arguments, and take no step."""

    def loop(self, *, init_state: Any, **arguments: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return init_state, {}
