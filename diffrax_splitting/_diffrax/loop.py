"""The loop of `diffeqsolve`, which Diffrax keeps on `AbstractAdjoint`, and its state."""

from typing import Any, NamedTuple

import diffrax as dfx
from jaxtyping import Array

# The state of the loop. Its class is private to Diffrax.
LoopState = Any


def run_loop(adjoint: dfx.AbstractAdjoint, **arguments: Any) -> tuple[LoopState, dict]:
    """Diffrax's stepping, on the caller's `inner_while_loop` and `outer_while_loop`."""
    return adjoint._loop(**arguments)


class Attempt(NamedTuple):
    """The next step of a solve, and how many have been tried and accepted before it."""

    start: Array
    end: Array
    made_jump: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    accepted: Array


def attempt(state: LoopState) -> Attempt:
    """Of the state that `outer_while_loop` carries."""
    return Attempt(
        start=state.tprev,
        end=state.tnext,
        made_jump=state.made_jump,
        count=state.num_steps,
        accepted=state.num_accepted_steps,
    )


class WithoutLoop(dfx.AbstractAdjoint):
    """Makes `diffeqsolve` check its arguments, and take no step."""

    def loop(self, *, init_state: LoopState, **arguments: Any) -> tuple[LoopState, dict]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return init_state, {}
