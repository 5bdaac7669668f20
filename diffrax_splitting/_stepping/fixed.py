"""Fixed steps, as a plain `lax.scan` over a solver's step.

Steps go in blocks. A block's times, and for one path its noise, are computed at once,
which leaves a loop small enough for XLA to compile as one kernel.
"""

import functools
import math
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.compiler import checkpoint, on_every_device, threaded
from .._backend.lanes import Counted, Turn
from .._backend.loops import (
    bounded_loop,
    recomputed,
    stages_of,
    stopping_loop,
)
from .._backend.tuning import Lanes, tuning
from .._sde.equation import Increments
from .._sde.step import Step, first_failure
from .._sde.structure import is_scheduled
from .._util.trees import as_arrays, size_of, where
from .._util.types import Tree
from .output import Saved, with_rows
from .run import Outcome, Run, check_keeps_apart
from .schedule import Count, ListedStep

# A loop of unknown length tests for its end after so many steps, and one that may stop.
_BLOCK_IF_UNKNOWN = 4
_BLOCK_IF_STOPPING = 32
# Noise is drawn ahead for at most this share of the steps. That bounds the memory of a
# trace that `jit` made for one path, and that `vmap` then maps over very many.
_MOST_DRAWN_AHEAD = 1 / 8
# A gradient through a loop of unknown length is quickest for its first so many blocks.
_LIKELY_BLOCKS = 64


class _Progress(NamedTuple):
    is_running: Array
    carry: Step
    saved: Saved
    meter_state: Tree


class _Plan(NamedTuple):
    length: int  # of a block, in steps
    blocks: int
    draws_ahead: bool


def _plan(run: Run) -> _Plan:
    schedule = run.schedule
    bound = schedule.bound
    # A wide step draws its own noise, which then stays in the cache. A query by time has
    # too much to work out for each step alone.
    draws_ahead = not run.is_wide or not is_scheduled(run.equation)
    affordable = tuning().block_numbers // (run.size * run.solver.num_parts)
    most = max(min(affordable, tuning().block_steps), 1)
    if run.options.checkpoint_every is not None:
        most = run.options.checkpoint_every
    elif run.events.may_stop:
        most = min(8 * most, _BLOCK_IF_STOPPING, max(bound // 16, 1))
    elif schedule.count is Count.UNKNOWN:
        most = min(most, _BLOCK_IF_UNKNOWN)
    elif schedule.count is Count.NEAR or run.options.progress_meter is not None:
        most = min(most, max(bound // 64, 1))
    elif not run.is_wide and not run.equation.available.is_data:
        most = min(most, max(int(bound * _MOST_DRAWN_AHEAD), 8))
    elif not draws_ahead:
        # Any length is then about as fast, so take one that leaves few spare steps.
        most = min(range(most, most // 2, -1), key=lambda length: -bound % length)
    # Equal blocks leave the fewest spare steps.
    length = math.ceil(bound / math.ceil(bound / most))
    return _Plan(length, math.ceil(bound / length), draws_ahead)


def _take_block(
    run: Run, plan: _Plan, steps: ListedStep, carry: Step
) -> tuple[Step, Tree]:
    """The carry after these steps, and the state and statistics at the end of each."""

    def draw(step: ListedStep) -> Increments:
        return run.draw(run.interval(step))

    def take(
        carry: Step, row: tuple[ListedStep, Increments | None, Tree]
    ) -> tuple[Step, Tree]:
        listed, increments, inputs = row
        step = run.advance(
            run.interval(listed),
            draw(listed) if increments is None else increments,
            carry._replace(result=None),
            inputs=inputs,
            starts_gap=listed.starts_gap,
        )
        result = carry.result
        if step.result is not None:
            result = where(listed.is_spare, result, first_failure([result, step.result]))
        # Spare steps repeat the last from its start. To step on could leave the fields'
        # domain, and a NaN there would reach the gradient.
        following = Step(
            y=where(listed.is_last, carry.y, step.y),
            state=where(listed.is_spare, carry.state, step.state),
            result=result,
        )
        return following, (step.y, run.events.running_statistics(step.state))

    increments = jax.vmap(draw)(steps) if plan.draws_ahead else None
    inputs = run.output.arguments.rows(steps.gap)
    # Without its stored parts, a narrow step is small enough to be one kernel.
    if not run.is_wide and run.has_formulae:
        take = recomputed(take)
    return lax.scan(take, carry, (steps, increments, inputs))


def _is_running(progress: _Progress) -> Array:
    return progress.is_running


def _repeat(run: Run, turn: Turn, first: _Progress, blocks: int) -> _Progress:
    """Takes the blocks in the cheapest loop that what is known of their count allows."""
    if run.schedule.count is Count.UNKNOWN or run.events.may_stop:
        return _until_stopped(run, turn, first, blocks)
    if run.schedule.count is Count.NEAR and blocks > 1:
        return bounded_loop(_is_running, turn, first, [(blocks,)])
    if run.options.checkpoint_every is not None:
        turn = checkpoint(turn)
    start = Counted.first(first)
    end, _ = lax.scan(lambda now, _: (now.after(turn), None), start, length=blocks)
    return end.state


def _until_stopped(run: Run, turn: Turn, first: _Progress, blocks: int) -> _Progress:
    likely = _LIKELY_BLOCKS if run.schedule.count is Count.UNKNOWN else None
    stages = stages_of(blocks, likely=likely)
    size = max(size_of(run.equation.y), 1)
    lanes = run.lanes(functools.partial(Lanes.for_stopping, numbers=size))
    return stopping_loop(
        _is_running,
        turn,
        first,
        width=lanes if run.events.may_stop else None,
        derivable=lambda turn, first, _: bounded_loop(_is_running, turn, first, stages),
        check=check_keeps_apart if run.events.may_stop else None,
    )


def fixed_steps(run: Run) -> Outcome:
    schedule = run.schedule
    meter = run.options.progress_meter
    plan = _plan(run)
    length = plan.length
    total = jnp.asarray(schedule.total)
    last = jnp.minimum(total, schedule.bound)

    def turn(block: Array, progress: _Progress) -> _Progress:
        steps = schedule.steps(block * length + jnp.arange(length, dtype=jnp.int32))
        carry, states = _take_block(run, plan, steps, progress.carry)
        taken = (block + 1) * length
        meter_state = None
        if meter is not None:
            share = jnp.minimum(taken.astype(float) / jnp.maximum(total, 1), 1)
            meter_state = meter.step(progress.meter_state, share)
        return _Progress(
            is_running=(taken < last) & ~jnp.asarray(carry.state.has_stopped),
            carry=carry,
            saved=with_rows(progress.saved, run.output.rows(steps, *states)),
            meter_state=meter_state,
        )

    state = run.initial_state()
    first = _Progress(
        is_running=last > 0,
        carry=Step(run.equation.y, state=state, result=as_arrays(dfx.RESULTS.successful)),
        saved=run.output.start(run.events.running_statistics(state)),
        meter_state=None if meter is None else meter.init(),
    )
    with threaded(run.size):
        end = _repeat(run, turn, on_every_device(first), plan.blocks)
    if meter is not None:
        meter.close(end.meter_state)
    has_stopped = jnp.asarray(end.carry.state.has_stopped)
    is_cut = (total > schedule.bound) & ~has_stopped
    assert end.carry.result is not None
    return Outcome(
        saved=end.saved,
        state=end.carry.state,
        result=dfx.RESULTS.where(is_cut, dfx.RESULTS.max_steps_reached, end.carry.result),
        accepted=total,
        rejected=jnp.zeros_like(total),
        most=schedule.bound,
    )
