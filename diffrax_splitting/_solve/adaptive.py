"""Adaptive steps: a loop whose every turn attempts one block of `Substeps`.

A path's position is counted in cells, of which each gap has one. A block is a node of its
cell's tree: its size is a power of two, and it starts on a multiple of that. So positions
are exact, and a block finds its noise by its address.

A derivative holds the steps fixed. So it records the sizes of the accepted blocks, and
takes them again.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array

from .._backend.compiler import on_every_device
from .._backend.loops import (
    bounded_loop,
    recorded_loop,
    stages_of,
    with_derivative_of,
)
from .._brownian.positions import power_of_two_below
from .._controllers.base import edges_of
from .._controllers.lattice import lowest_bit, size_up_to
from .._controllers.whole_solve import History, judge, scaled_error
from .._sde.interval import Address
from .._sde.step import Step
from .._sde.structure import is_scheduled
from .._solvers.substeps import Substeps
from .._util.trees import as_arrays, where
from .._util.types import SolverState, Tree
from .output import Saved
from .run import Outcome, Run
from .schedule import ListedStep, Tolerance

# The first block is at most this share of the span. A longer one could pass by luck.
_FIRST_SHARE = 1 / 4
# At least so many paths of a batch run at once.
_LANES = 128
# No step is shorter than this many roundings of its position, or of a time that is
# queried.
_LEAST_ROUNDINGS = 4
_LEAST_ROUNDINGS_OF_TIME = 32
# With `until`, a step is at most this share of the time that a hit takes.
_MOST_OF_TIME_SCALE = 1 / 16


class _Progress(NamedTuple):
    position: Array
    y: Tree
    solver_state: SolverState
    saved: Saved
    accepted: Array  # blocks


class _Search(NamedTuple):
    progress: _Progress
    wanted: Array  # the length of the next block
    history: History
    attempts: Array
    result: dfx.RESULTS
    is_running: Array
    meter_state: Tree


def _block_length(num_times: int) -> int:
    """The steps in a block. Each gap takes a block, so many gaps need short ones."""
    for most_times, length in ((12, 16), (24, 8), (100, 4)):
        if num_times < most_times:
            return length
    return 2


def _step_limit(run: Run, tolerance: Tolerance) -> Callable[[Array], Array]:
    """The longest step, as a function of the time elapsed."""
    longest = tolerance.longest_step
    limit = jnp.asarray(jnp.inf if longest is None else longest)
    if run.until is None:
        return lambda elapsed: limit
    # No error estimate sees a missed crossing, so `until` has a limit of its own.
    share = jnp.minimum(_MOST_OF_TIME_SCALE, jnp.sqrt(tolerance.rtol + tolerance.atol))
    scale = run.until.time_scale(run.equation)
    return lambda elapsed: jnp.minimum(limit, share * jnp.maximum(scale, elapsed))


class _Blocks:
    """The blocks of one path. The solver of `run` takes `count` steps in each."""

    def __init__(self, run: Run, tolerance: Tolerance):
        times = run.schedule.times
        self.count = _block_length(len(times.ts))
        solver = Substeps(run.solver, self.count, ts=times)
        self.run = dataclasses.replace(run, solver=solver)
        self.longest_step = _step_limit(run, tolerance)
        self.total = jnp.asarray(run.schedule.total, run.schedule.times.ts.dtype)

    def cell(self, position: Array) -> ListedStep:
        return self.run.schedule.steps(jnp.floor(position).astype(jnp.int32))

    def least_size(self, cell: ListedStep, t: Array) -> Array:
        eps = float(jnp.finfo(t.dtype).eps) * self.run.solver.num_parts
        least = _LEAST_ROUNDINGS * eps * self.total
        # One of Diffrax's solvers draws nothing through the protocol. It queries by time.
        is_drawn = self.run.solver.noise_fields(set("WHK"))
        if not (is_drawn and is_scheduled(self.run.equation)):
            of_time = _LEAST_ROUNDINGS_OF_TIME * eps * abs(t) / cell.length
            least = jnp.fmax(least, of_time)
        return size_up_to(2 * least)

    def sizes(self, position: Array, wanted: Array) -> tuple[Array, Array]:
        """The size of the next block, and the least that is possible there."""
        cell = self.cell(position)
        within = position - jnp.floor(position)
        t = cell.t0 + within * cell.length
        elapsed = t - self.run.schedule.solver_times[0]
        length = jnp.minimum(wanted, self.count * self.longest_step(elapsed))
        least = self.least_size(cell, t)
        size = jnp.maximum(size_up_to(length / cell.length), least)
        return lax.stop_gradient((jnp.minimum(size, lowest_bit(within)), least))

    def attempt(
        self, start: _Progress, size: Array, *, needs_error: bool
    ) -> tuple[ListedStep, Step]:
        run = self.run
        cell = self.cell(start.position)
        within = start.position - jnp.floor(start.position)
        ends_gap = within + size >= 1
        block = cell._replace(
            t0=cell.t0 + within * cell.length,
            t1=jnp.where(ends_gap, cell.t1, cell.t0 + (within + size) * cell.length),
            length=size * cell.length,
            ends_gap=ends_gap,
        )
        interval = dataclasses.replace(
            run.interval(block),
            address=Address(start.position / size, size),
            needs_error=needs_error,
        )
        step = run.advance(
            interval,
            run.solver.draw(run.equation, interval),
            start.y,
            start.solver_state,
            inputs=run.output.arguments.rows(cell.gap),
            starts_gap=within == 0,
        )
        return block, step

    def moved(
        self,
        progress: _Progress,
        keeps: Array,
        size: Array,
        block: ListedStep,
        step: Step,
    ) -> _Progress:
        as_row = jax.tree.map(
            lambda x: x[None], (block._replace(is_spare=~keeps), step.y)
        )
        return _Progress(
            position=jnp.where(keeps, progress.position + size, progress.position),
            y=where(keeps, step.y, progress.y),
            solver_state=where(keeps, step.state, progress.solver_state),
            saved=self.run.output.written(progress.saved, *as_row),
            accepted=progress.accepted + keeps.astype(jnp.int32),
        )

    def has_ended(self, progress: _Progress) -> Array:
        has_stopped = self.run.solver.has_stopped(progress.solver_state)
        return (progress.position >= self.total) | has_stopped


def _search(
    blocks: _Blocks, start: _Progress, tolerance: Tolerance
) -> tuple[_Search, Array]:
    """The end of the solve, and the level of each accepted block: -log₂ of its size."""
    run = blocks.run
    schedule = run.schedule
    meter = run.options.progress_meter
    order = run.solver.error_order(run.equation.wrapped)
    assert order is not None
    ts = jnp.asarray(schedule.times.ts)
    edges = edges_of(run.equation.wrapped, ts[0], ts[-1])

    def turn(search: _Search) -> tuple[_Search, Array, Array]:
        before = search.progress
        size, least = blocks.sizes(before.position, search.wanted)
        block, step = blocks.attempt(before, size, needs_error=True)
        error = scaled_error(
            tolerance.rtol,
            tolerance.atol,
            optx.rms_norm,
            y0=before.y,
            y1=step.y,
            error=step.error,
        )
        judgement = judge(search.history, block.length, error, order)

        # The shortest block is kept. That is a failure, except at the edge of the domain.
        is_forced = (size <= least) & ~judgement.passes
        is_harmless = jnp.zeros((), bool)
        for is_at_edge in edges:
            is_harmless |= is_at_edge(before.y, block.length) & jnp.isfinite(error)
        keeps = (judgement.passes | is_forced) & search.is_running
        progress = blocks.moved(before, keeps, size, block, step)

        attempts = search.attempts + search.is_running.astype(jnp.int32)
        goes_on = search.is_running & ~blocks.has_ended(progress)
        result = search.result
        is_cut = goes_on & (attempts >= schedule.bound)
        result = dfx.RESULTS.where(is_cut, dfx.RESULTS.max_steps_reached, result)
        is_stuck = keeps & is_forced & ~is_harmless
        result = dfx.RESULTS.where(is_stuck, dfx.RESULTS.dt_min_reached, result)
        meter_state = None
        if meter is not None:
            share = jnp.minimum(judgement.history.covered / judgement.history.span, 1)
            meter_state = meter.step(search.meter_state, jnp.where(goes_on, share, 1))
        following = _Search(
            progress=progress,
            wanted=block.length * judgement.growth,
            history=judgement.history,
            attempts=attempts,
            result=result,
            is_running=goes_on & ~is_cut & ~is_stuck,
            meter_state=meter_state,
        )
        place = jnp.where(keeps, before.accepted, schedule.bound)
        return following, place, jnp.round(-jnp.log2(size))

    span = jnp.asarray(schedule.times.elapsed[-1])
    first = _Search(
        progress=start,
        wanted=_FIRST_SHARE * span,
        history=History.over(span),
        attempts=jnp.zeros((), jnp.int32),
        result=as_arrays(dfx.RESULTS.successful),
        is_running=~blocks.has_ended(start),
        meter_state=None if meter is None else meter.init(),
    )
    # With lanes, a meter would show the progress of a few paths as that of all.
    last, levels = recorded_loop(
        lambda search: search.is_running,
        turn,
        first,
        schedule.bound,
        lanes=_LANES if meter is None else None,
    )
    if meter is not None:
        meter.close(last.meter_state)
    return last, levels


def _replay(blocks: _Blocks, start: _Progress, levels: Array, count: Array) -> _Progress:
    def is_running(progress: _Progress) -> Array:
        return progress.accepted < count

    def turn(_: Array, progress: _Progress) -> _Progress:
        keeps = is_running(progress)
        # A member that has finished takes its first block again, which is harmless.
        now = where(keeps, progress._replace(saved=None), start._replace(saved=None))
        level = levels[now.accepted].astype(now.position.dtype)
        size = power_of_two_below(1.5 * jnp.exp2(-level))
        block, step = blocks.attempt(now, size, needs_error=False)
        return blocks.moved(progress, keeps, size, block, step)

    stages = stages_of(len(levels), checkpoint_every=blocks.run.options.checkpoint_every)
    return bounded_loop(is_running, turn, on_every_device(start), stages)


def adaptive_steps(run: Run, tolerance: Tolerance) -> Outcome:
    blocks = _Blocks(run, tolerance)
    start = _Progress(
        position=jnp.zeros_like(blocks.total),
        y=run.equation.y,
        solver_state=run.initial_state(),
        saved=run.output.start(run.equation.y),
        accepted=jnp.zeros((), jnp.int32),
    )
    last, levels = _search(blocks, start, tolerance)
    accepted = last.progress.accepted
    end = with_derivative_of(last.progress, _replay(blocks, start, levels, accepted))
    return Outcome(
        saved=end.saved,
        state=end.solver_state,
        result=last.result,
        accepted=blocks.count * accepted,
        rejected=blocks.count * (last.attempts - accepted),
        most=blocks.count * run.schedule.bound,
    )
