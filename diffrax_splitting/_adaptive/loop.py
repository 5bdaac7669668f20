"""Adaptive steps: a search for the value, and a replay of its blocks for a derivative."""

import jax

from .._analysis.program import hoisted
from .._backend.compiler import on_every_device
from .._backend.loops import stopping_loop
from .._backend.tuning import Lanes
from .._stepping.run import Outcome, Run, check_keeps_apart
from .._stepping.schedule import Tolerance
from .blocks import Blocks
from .replay import ReplayedSearch, retake_turn
from .search import Decision, Search, first_search, is_searching, search_turn


def _searched(blocks: Blocks) -> Search:
    run = blocks.run
    attempt = jax.jit(search_turn(blocks))  # Traced once, for both loops.
    first = on_every_device(first_search(blocks))

    def replay() -> ReplayedSearch:
        start = first.progress
        example = Decision(size=start.position, keeps=first.is_running)
        retake = jax.jit(retake_turn(blocks))
        return ReplayedSearch(
            attempt=hoisted(attempt, first),
            retake=hoisted(retake, start, example.size, start, example),
            bound=blocks.bound,
            checkpoint_every=run.options.checkpoint_every,
        )

    return stopping_loop(
        is_searching,
        lambda number, search: attempt(search)[0],
        first,
        width=run.lanes(Lanes.for_adaptive),
        derivable=lambda turn, first, replay: replay(first),
        extra=replay,
        check=check_keeps_apart,
    )


def adaptive_steps(run: Run, tolerance: Tolerance) -> Outcome:
    blocks = Blocks(run, tolerance)
    last = _searched(blocks)
    if run.options.progress_meter is not None:
        run.options.progress_meter.close(last.meter_state)
    end = last.progress
    return Outcome(
        saved=last.saved,
        state=end.state,
        result=last.result,
        accepted=blocks.count * end.accepted,
        rejected=blocks.count * (last.attempts - end.accepted),
        most=blocks.count * blocks.bound,
        misses_boundary=last.misses_boundary,
    )
