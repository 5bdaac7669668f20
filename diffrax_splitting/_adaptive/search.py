"""The search for adaptive steps: a loop whose every turn attempts one block."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from .._backend.compiler import computed_once
from .._stepping.output import Saved, with_rows
from .._util.trees import as_arrays
from .._util.types import Tree
from .blocks import Blocks, Progress
from .controller import edges_of
from .verdict import Verdict, verdict_on
from .whole_solve import History, judge, scaled_error


class Search(NamedTuple):
    progress: Progress
    saved: Saved
    wanted: Array  # the length of the next block
    history: History
    attempts: Array
    bound: Array  # on those
    result: dfx.RESULTS
    is_running: Array
    meter_state: Tree
    misses_boundary: Array | None  # if there is one


class Decision(NamedTuple):
    size: Array  # of the block that was attempted
    keeps: Array


def is_searching(search: Search) -> Array:
    return search.is_running


def first_search(blocks: Blocks) -> Search:
    run = blocks.run
    meter = run.options.progress_meter
    span = jnp.asarray(run.schedule.times.elapsed[-1])
    state = run.initial_state()
    start = Progress(
        position=jnp.zeros_like(blocks.total),
        y=run.equation.y,
        state=state,
        accepted=jnp.zeros((), jnp.int32),
    )
    return Search(
        progress=start,
        saved=run.output.start(run.events.running_statistics(state)),
        wanted=blocks.first_share * span,
        history=History.over(span),
        attempts=jnp.zeros((), jnp.int32),
        bound=jnp.asarray(blocks.bound, jnp.int32),
        result=as_arrays(dfx.RESULTS.successful),
        is_running=~blocks.has_ended(start),
        meter_state=None if meter is None else meter.init(),
        misses_boundary=jnp.zeros((), bool) if run.events.boundaries else None,
    )


def search_turn(blocks: Blocks) -> Callable[[Search], tuple[Search, Decision]]:
    """One attempt at a block, and the choice of the next."""
    run = blocks.run
    tolerance = blocks.tolerance
    meter = run.options.progress_meter
    order = run.solver.error_order(run.equation.wrapped)
    assert order is not None
    ts = jnp.asarray(run.schedule.times.ts)
    edges = edges_of(run.equation.wrapped, ts[0], ts[-1])

    def turn(search: Search) -> tuple[Search, Decision]:
        before = search.progress
        sizes = blocks.sizes(before, search.wanted, search.bound - search.attempts)
        # Nearly every result reads the size and the error.
        size = computed_once(sizes.size, before.position)
        block, step = blocks.attempt(before, size, needs_error=True)
        error = scaled_error(
            tolerance.rtol,
            tolerance.atol,
            optx.rms_norm,
            y0=before.y,
            y1=step.y,
            error=step.error,
        )
        error = computed_once(error, before.position)
        judgement = judge(search.history, block.length, error, order, run.events.may_stop)

        is_at_edge = jnp.zeros((), bool)
        for edge in edges:
            is_at_edge |= edge(before.y, block.length)
        verdict = verdict_on(
            passes=judgement.passes,
            is_shortest=size <= sizes.least,
            is_excused=is_at_edge & jnp.isfinite(error),
            may_force=jnp.isfinite(error) & (tolerance.reserve > 0),
        )
        keeps = search.is_running & (verdict != Verdict.RETRY)
        misses = keeps & (verdict != Verdict.ACCEPT)

        progress, rows = blocks.moved(before, block, step, size=size, keeps=keeps)
        attempts = search.attempts + search.is_running.astype(jnp.int32)
        goes_on = search.is_running & ~blocks.has_ended(progress)
        is_cut = goes_on & (attempts >= search.bound)
        ran_out = is_cut | (sizes.is_in_reserve & search.is_running)
        result = dfx.RESULTS.where(misses, dfx.RESULTS.dt_min_reached, search.result)
        result = dfx.RESULTS.where(ran_out, dfx.RESULTS.max_steps_reached, result)

        meter_state = None
        if meter is not None:
            share = jnp.minimum(judgement.history.covered / judgement.history.span, 1)
            meter_state = meter.step(search.meter_state, jnp.where(goes_on, share, 1))
        is_running = goes_on & ~is_cut & (verdict != Verdict.FAIL)
        misses_boundary = search.misses_boundary
        if misses_boundary is not None:
            misses_boundary |= search.is_running & sizes.misses_boundary
            is_running &= ~misses_boundary
        following = Search(
            progress=progress,
            saved=with_rows(search.saved, rows),
            wanted=block.length * judgement.growth,
            history=judgement.history,
            attempts=attempts,
            bound=blocks.revised_bound(search.bound, attempts, judgement.history),
            result=result,
            is_running=is_running,
            meter_state=meter_state,
            misses_boundary=misses_boundary,
        )
        return following, Decision(size, keeps)

    return turn
