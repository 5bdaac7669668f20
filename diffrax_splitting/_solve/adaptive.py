"""Adaptive steps: a search for the value, and a replay of its blocks for a derivative."""

import equinox as eqx
import jax
from jaxtyping import Array

from .._analysis.program import Hoisted, hoisted
from .._backend.compiler import on_every_device
from .._backend.lanes import Counted, plain_loop
from .._backend.loops import is_debugging, stopping_loop
from .._backend.tuning import Lanes
from .blocks import Blocks
from .replay import Replay, retake_turn
from .run import Outcome, Run, check_keeps_apart
from .schedule import Tolerance
from .search import Decision, Search, first_search, is_searching, search_turn


class _Turn(eqx.Module):
    attempt: Hoisted

    def __call__(self, number: Array, search: Search) -> Search:
        return self.attempt(search)[0]


def _searched(blocks: Blocks) -> Search:
    run = blocks.run
    turn = search_turn(blocks)
    first = on_every_device(first_search(blocks))
    if is_debugging():
        return plain_loop(is_searching, lambda _, x: turn(x)[0], Counted.first(first))

    attempt = hoisted(jax.jit(turn), first)
    check_keeps_apart(attempt)
    start = first.progress
    example = Decision(size=start.position, keeps=first.is_running)
    retake = jax.jit(retake_turn(blocks))
    replay = Replay(
        retake=hoisted(retake, start, example.size, start, example),
        bound=blocks.bound,
        checkpoint_every=run.options.checkpoint_every,
    )
    return stopping_loop(
        is_searching,
        _Turn(attempt),
        first,
        width=run.lanes(Lanes.for_adaptive),
        derivable=lambda turn, first, replay: replay(turn.attempt, first),
        extra=replay,
    )


def adaptive_steps(run: Run, tolerance: Tolerance) -> Outcome:
    blocks = Blocks(run, tolerance)
    last = _searched(blocks)
    if run.options.progress_meter is not None:
        run.options.progress_meter.close(last.meter_state)
    end = last.progress
    return Outcome(
        saved=last.saved,
        state=end.solver_state,
        result=last.result,
        accepted=blocks.count * end.accepted,
        rejected=blocks.count * (last.attempts - end.accepted),
        most=blocks.count * blocks.bound,
    )
