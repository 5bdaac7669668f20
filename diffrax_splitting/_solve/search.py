"""The search for adaptive steps: a loop whose every turn attempts one block."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from .._backend.compiler import computed_once
from .._controllers.base import edges_of
from .._controllers.whole_solve import History, judge, scaled_error
from .._util.trees import as_arrays
from .._util.types import Tree
from .blocks import Blocks, Progress
from .output import Saved, with_rows


class Search(NamedTuple):
    progress: Progress
    saved: Saved
    wanted: Array  # the length of the next block
    history: History
    attempts: Array
    result: dfx.RESULTS
    is_running: Array
    meter_state: Tree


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
        solver_state=state,
        accepted=jnp.zeros((), jnp.int32),
    )
    return Search(
        progress=start,
        saved=run.output.start(run.solver.running_statistics(state)),
        wanted=blocks.first_share * span,
        history=History.over(span),
        attempts=jnp.zeros((), jnp.int32),
        result=as_arrays(dfx.RESULTS.successful),
        is_running=~blocks.has_ended(start),
        meter_state=None if meter is None else meter.init(),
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
        size, least, is_rationed = blocks.sizes(before, search.wanted, search.attempts)
        # Nearly every result reads the size and the error.
        size = computed_once(size, before.position)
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
        judgement = judge(search.history, block.length, error, order)

        # The shortest block is kept even if it fails. At the edge of a model's domain
        # that does no harm, and anywhere else the tolerance is missed.
        is_forced = (size <= least) & ~judgement.passes & search.is_running
        keeps = (judgement.passes & search.is_running) | is_forced
        is_harmless = jnp.zeros((), bool)
        for is_at_edge in edges:
            is_harmless |= is_at_edge(before.y, block.length) & jnp.isfinite(error)
        misses = is_forced & ~is_harmless
        may_finish = jnp.isfinite(error) & (tolerance.reserve > 0)
        is_stuck = misses & ~may_finish

        progress, rows = blocks.moved(before, block, step, size=size, keeps=keeps)
        attempts = search.attempts + search.is_running.astype(jnp.int32)
        goes_on = search.is_running & ~blocks.has_ended(progress)
        is_cut = goes_on & (attempts >= blocks.bound)
        ran_out = is_cut | (is_rationed & search.is_running)
        result = dfx.RESULTS.where(misses, dfx.RESULTS.dt_min_reached, search.result)
        result = dfx.RESULTS.where(ran_out, dfx.RESULTS.max_steps_reached, result)

        meter_state = None
        if meter is not None:
            share = jnp.minimum(judgement.history.covered / judgement.history.span, 1)
            meter_state = meter.step(search.meter_state, jnp.where(goes_on, share, 1))
        following = Search(
            progress=progress,
            saved=with_rows(search.saved, rows),
            wanted=block.length * judgement.growth,
            history=judgement.history,
            attempts=attempts,
            result=result,
            is_running=goes_on & ~is_cut & ~is_stuck,
            meter_state=meter_state,
        )
        return following, Decision(size, keeps)

    return turn
