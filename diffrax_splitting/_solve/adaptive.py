"""Adaptive steps: a loop whose every turn attempts one block of `Substeps`.

A path's position is counted in cells, of which each gap has one. A block is a node of its
cell's tree: its size is a power of two, and it starts on a multiple of that. So positions
are exact, and a block finds its noise by its address.

A derivative holds the steps fixed. So it records the sizes of the accepted blocks, and
takes them again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array

from .._analysis.program import Hoisted, hoisted
from .._backend.compiler import on_every_device
from .._backend.lanes import Counted, plain_loop
from .._backend.loops import bounded_loop, is_debugging, stages_of, stopping_loop
from .._backend.tuning import Lanes, Width
from .._brownian.positions import power_of_two_below
from .._controllers.base import edges_of
from .._controllers.lattice import next_size, size_up_to
from .._controllers.whole_solve import History, judge, scaled_error
from .._sde.interval import Address
from .._sde.step import Proposal, Step
from .._sde.structure import is_scheduled
from .._solvers.substeps import Substeps
from .._util.trees import as_arrays, where
from .._util.types import SolverState, Tree
from .output import Saved
from .run import Outcome, Run, check_keeps_apart
from .schedule import ListedStep, Tolerance

# The first block is at most this share of the span. A longer one could pass by luck.
_FIRST_SHARE = 1 / 4
# No step is shorter than this many roundings of its position, or of a time that is
# queried.
_LEAST_ROUNDINGS = 4
_LEAST_ROUNDINGS_OF_TIME = 32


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


class _Entry(NamedTuple):
    """What an attempt adds to the record. A rejected one has a place beyond its end."""

    place: Array
    level: Array  # -log₂ of the block's size


def _block_length(num_times: int) -> int:
    """The steps in a block. Each gap takes a block, so many gaps need short ones."""
    for most_times, length in ((12, 16), (24, 8), (100, 4)):
        if num_times < most_times:
            return length
    return 2


class _Blocks:
    """The blocks of one path. The solver of `run` takes `count` steps in each."""

    def __init__(self, run: Run, tolerance: Tolerance):
        times = run.schedule.times
        self.count = _block_length(len(times.ts))
        solver = Substeps(run.solver, self.count, ts=times)
        self.run = dataclasses.replace(run, solver=solver)
        self.tolerance = tolerance
        self.total = jnp.asarray(run.schedule.total, run.schedule.times.ts.dtype)

    def cell(self, position: Array) -> ListedStep:
        return self.run.schedule.steps(jnp.floor(position).astype(jnp.int32))

    def least_size(self, cell: ListedStep, t: Array) -> Array:
        eps = float(jnp.finfo(t.dtype).eps) * self.run.solver.num_parts
        least = _LEAST_ROUNDINGS * eps * self.total
        if self.run.solver.queries_by_time or not is_scheduled(self.run.equation):
            of_time = _LEAST_ROUNDINGS_OF_TIME * eps * abs(t) / cell.length
            least = jnp.fmax(least, of_time)
        return size_up_to(2 * least)

    def sizes(self, start: _Progress, wanted: Array) -> tuple[Array, Array]:
        """The size of the next block, and the least that is possible there."""
        run = self.run
        cell = self.cell(start.position)
        within = start.position - jnp.floor(start.position)
        t = cell.t0 + within * cell.length
        equation = run.equation.with_args(run.output.arguments.in_gap(cell.gap))
        if self.tolerance.longest_step is not None:
            wanted = jnp.minimum(wanted, self.count * self.tolerance.longest_step)
        least = self.least_size(cell, t)
        size = next_size(size_up_to(wanted / cell.length), within, least=least)

        h = size * cell.length / self.count
        tolerance = self.tolerance.rtol + self.tolerance.atol
        proposal = Proposal(t, start.y, h, self.count, tolerance)
        allowed = run.solver.longest_step(equation, proposal, start.solver_state)
        if allowed is not h:
            shorter = size_up_to(self.count * allowed / cell.length)
            size = next_size(jnp.minimum(shorter, size), within, least=least)
        return lax.stop_gradient((size, least))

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
        statistics = self.run.solver.running_statistics(step.state)
        as_row = jax.tree.map(
            lambda x: x[None], (block._replace(is_spare=~keeps), step.y, statistics)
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


def _is_searching(search: _Search) -> Array:
    return search.is_running


def _search_turn(blocks: _Blocks) -> Callable[[_Search], tuple[_Search, _Entry]]:
    """One attempt at a block, and the choice of the next."""
    run = blocks.run
    schedule = run.schedule
    tolerance = blocks.tolerance
    meter = run.options.progress_meter
    order = run.solver.error_order(run.equation.wrapped)
    assert order is not None
    ts = jnp.asarray(schedule.times.ts)
    edges = edges_of(run.equation.wrapped, ts[0], ts[-1])

    def turn(search: _Search) -> tuple[_Search, _Entry]:
        before = search.progress
        size, least = blocks.sizes(before, search.wanted)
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
        return following, _Entry(place, jnp.round(-jnp.log2(size)).astype(jnp.int8))

    return turn


def _first_search(blocks: _Blocks, start: _Progress) -> _Search:
    meter = blocks.run.options.progress_meter
    span = jnp.asarray(blocks.run.schedule.times.elapsed[-1])
    return _Search(
        progress=start,
        wanted=_FIRST_SHARE * span,
        history=History.over(span),
        attempts=jnp.zeros((), jnp.int32),
        result=as_arrays(dfx.RESULTS.successful),
        is_running=~blocks.has_ended(start),
        meter_state=None if meter is None else meter.init(),
    )


def _retaken(blocks: _Blocks, start: _Progress) -> Callable:
    """Takes an accepted block again, from its level."""

    def retake(progress: _Progress, level: Array, keeps: Array) -> _Progress:
        # A member that has finished takes its first block again, which is harmless.
        now = where(keeps, progress._replace(saved=None), start._replace(saved=None))
        size = power_of_two_below(1.5 * jnp.exp2(-level.astype(now.position.dtype)))
        block, step = blocks.attempt(now, size, needs_error=False)
        return blocks.moved(progress, keeps, size, block, step)

    return retake


class _Unrecorded(eqx.Module):
    attempt: Hoisted

    def __call__(self, number: Array, search: _Search) -> _Search:
        return self.attempt(search)[0]


class _Recorded(eqx.Module):
    attempt: Hoisted

    def __call__(self, number: Array, both: tuple[_Search, Array]) -> tuple:
        search, levels = both
        search, entry = self.attempt(search)
        return search, levels.at[entry.place].set(entry.level, mode="drop")


def _search_and_replay(
    turn: _Unrecorded,
    first: _Search,
    retake: Hoisted,
    *,
    bound: int,
    checkpoint_every: int | None,
    lanes: Width | None,
) -> _Search:
    """The end of the search, in a form that has a derivative."""
    blank = jnp.zeros_like(first.is_running, jnp.int8, shape=(bound,))
    recorded, start = lax.stop_gradient((_Recorded(turn.attempt), (first, blank)))
    last, levels = stopping_loop(
        lambda both: both[0].is_running, recorded, start, width=lanes
    )

    def is_running(progress: _Progress) -> Array:
        return progress.accepted < last.progress.accepted

    def replay(_: Array, progress: _Progress) -> _Progress:
        keeps = is_running(progress)
        return retake(progress, levels[jnp.where(keeps, progress.accepted, 0)], keeps)

    stages = stages_of(bound, checkpoint_every=checkpoint_every)
    return last._replace(
        progress=bounded_loop(is_running, replay, first.progress, stages)
    )


def _searched(blocks: _Blocks, start: _Progress) -> _Search:
    run = blocks.run
    turn = _search_turn(blocks)
    first = on_every_device(_first_search(blocks, start))
    if is_debugging():
        return plain_loop(_is_searching, lambda _, x: turn(x)[0], Counted.first(first))

    attempt = hoisted(jax.jit(turn), first)
    check_keeps_apart(attempt)
    level = jnp.zeros_like(first.is_running, jnp.int8)
    retake = jax.jit(_retaken(blocks, first.progress))
    lanes = run.lanes(Lanes.for_adaptive)
    return stopping_loop(
        _is_searching,
        _Unrecorded(attempt),
        first,
        width=lanes,
        derivable=functools.partial(
            _search_and_replay,
            bound=run.schedule.bound,
            checkpoint_every=run.options.checkpoint_every,
            lanes=lanes,
        ),
        extra=hoisted(retake, first.progress, level, first.is_running),
    )


def adaptive_steps(run: Run, tolerance: Tolerance) -> Outcome:
    blocks = _Blocks(run, tolerance)
    state = run.initial_state()
    start = _Progress(
        position=jnp.zeros_like(blocks.total),
        y=run.equation.y,
        solver_state=state,
        saved=run.output.start(run.solver.running_statistics(state)),
        accepted=jnp.zeros((), jnp.int32),
    )
    last = _searched(blocks, start)
    if run.options.progress_meter is not None:
        run.options.progress_meter.close(last.meter_state)
    end = last.progress
    return Outcome(
        saved=end.saved,
        state=end.solver_state,
        result=last.result,
        accepted=blocks.count * end.accepted,
        rejected=blocks.count * (last.attempts - end.accepted),
        most=blocks.count * run.schedule.bound,
    )
