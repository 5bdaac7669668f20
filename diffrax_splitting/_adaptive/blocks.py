"""The blocks of `Substeps` in which adaptive steps are taken.

A path's position is counted in cells, of which each gap has one. A block is a node of its
cell's tree: its size is a power of two, and it starts on a multiple of that. So positions
are exact, and a block finds its noise by its address.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._boundaries.limit import Proposal
from .._protocol.stepper import queries_by_time
from .._sde.interval import Address
from .._sde.step import Step
from .._sde.structure import has_network, is_scheduled
from .._stepping.events import PathState
from .._stepping.output import Rows
from .._stepping.run import Run
from .._stepping.schedule import ListedStep, Tolerance
from .._util.trees import where
from .._util.types import Flag, Tree
from .lattice import lowest_bit, next_size, size_up_to
from .substeps import Parts, Substeps
from .whole_solve import History

# No step is shorter than this many roundings of its position, or of a time that is
# queried.
_LEAST_ROUNDINGS = 4
_LEAST_ROUNDINGS_OF_TIME = 32
# Blocks that grow from the least size need up to so many attempts to align.
_TO_ALIGN = 64
# A pace is judged after so many attempts, and a path that gives up ends in so many more.
_PATIENCE = 256
_TO_GIVE_UP = 192
# The first block is at most this share of the span. A longer one could pass over a brief
# event.
_FIRST_SHARE = 1 / 4
_NETWORKS_BLOCK = 8
# A step that is this share of the time so far cannot move a hit by much.
_BRIEF = 1e-4
# Near the start, a boundary may ask for blocks down to this size. The record of a
# gradient has room for no more halvings.
_LEAST_NEAR_START = 2.0**-45


class Progress(NamedTuple):
    position: Array
    y: Tree
    state: PathState
    accepted: Array  # blocks

    @property
    def within_cell(self) -> Array:
        return self.position - jnp.floor(self.position)

    @property
    def largest_size(self) -> Array:
        """Of a block that starts here."""
        return lowest_bit(self.within_cell)


class Sizes(NamedTuple):
    size: Array  # of the next block
    least: Array  # that is possible there
    is_in_reserve: Array  # whether only the attempts that finish a path are left
    misses_boundary: Flag  # whether even the least block is too long for a bridge


def _block_length(num_times: int) -> int:
    """The steps in a block. Each gap takes a block, so many gaps need short ones."""
    for most_times, length in ((12, 16), (24, 8), (100, 4)):
        if num_times < most_times:
            return length
    return 2


def _is_plain_network(run: Run) -> bool:
    """Whether steps are dear, and nothing can happen at a time of its own."""
    equation = run.equation
    terms = equation.drifts + equation.noises
    if (
        run.events.has_hooks
        or equation.signals
        or any(map(equation.changes_in_time, terms))
    ):
        return False
    return has_network(equation, terms)


def in_substeps(run: Run, substeps: Substeps) -> Run:
    """Each step of the run that this gives is several steps of the one that it got."""
    events = run.events
    parts = Parts(events.advance, events.none().advance if events.has_hooks else None)
    take_step = functools.partial(substeps.advance, parts=parts)
    return dataclasses.replace(run, solver=substeps, take_step=take_step)


class Blocks:
    """The blocks of one path. The solver of `run` takes `count` steps in each. The first
    tries the `first_share` of the span, and the path may make `bound` attempts."""

    def __init__(self, run: Run, tolerance: Tolerance):
        times = run.schedule.times
        self.count = _block_length(len(times.ts))
        self.first_share = _FIRST_SHARE
        if _is_plain_network(run):  # One short block may then do for the whole span.
            self.count = min(self.count, _NETWORKS_BLOCK)
            self.first_share = 1.0
        self.run = in_substeps(run, Substeps(run.solver, self.count, ts=times))
        self.tolerance = tolerance
        self.total = jnp.asarray(run.schedule.total, run.schedule.times.ts.dtype)
        self.strong_order = run.solver.strong_order(run.equation.wrapped)
        self.bound = run.schedule.attempts(self.strong_order)

    def revised_bound(self, bound: Array, attempts: Array, history: History) -> Array:
        """A path goes on to its last attempts once its pace shows that it cannot finish.

        That needs a solver whose steps stay short when a transient is over, and so one
        of low order, and a path that must reach the last time.
        """
        has_reserve = self.tolerance.reserve > 0
        if not has_reserve or self.strong_order >= 1 or self.run.events.may_stop:
            return bound
        pace = attempts.astype(history.span.dtype) * history.span
        is_hopeless = (attempts >= _PATIENCE) & (pace > self.bound * history.covered)
        last = min(_TO_GIVE_UP + len(self.run.schedule.before), self.tolerance.reserve)
        return jnp.where(is_hopeless, jnp.minimum(bound, attempts + last), bound)

    def cell(self, position: Array) -> ListedStep:
        return self.run.schedule.steps(jnp.floor(position).astype(jnp.int32))

    def least_size(self, position: Array, cell: ListedStep, t: Array) -> Array:
        eps = float(jnp.finfo(t.dtype).eps) * self.run.solver.num_parts
        least = _LEAST_ROUNDINGS * eps * self.total
        if self.run.events.boundaries:
            # A generous last time must not coarsen the steps. Backwards, a node is
            # numbered from the other end.
            near_start = jnp.clip(least * position / self.total, _LEAST_NEAR_START, least)
            least = jnp.where(self.run.equation.direction > 0, near_start, least)
        if queries_by_time(self.run.solver) or not is_scheduled(self.run.equation):
            of_time = _LEAST_ROUNDINGS_OF_TIME * eps * abs(t) / cell.length
            least = jnp.fmax(least, of_time)
        return size_up_to(2 * least)

    def sizes(self, start: Progress, wanted: Array, attempts_left: Array) -> Sizes:
        """For a `wanted` length."""
        run = self.run
        cell = self.cell(start.position)
        within = start.within_cell
        t = cell.t0 + within * cell.length
        equation = run.equation.with_args(run.output.arguments.in_gap(cell.gap))
        if self.tolerance.longest_step is not None:
            wanted = jnp.minimum(wanted, self.count * self.tolerance.longest_step)

        is_in_reserve = attempts_left <= self.tolerance.reserve
        # Blocks of this size are sure to reach the end, though rounding may halve them.
        ts = run.schedule.solver_times
        free = jnp.maximum(attempts_left - len(ts) - _TO_ALIGN, 1)
        affordable = size_up_to(2 * (ts[-1] - t) / free / cell.length)
        least = jnp.maximum(
            self.least_size(start.position, cell, t),
            jnp.where(is_in_reserve, affordable, 0),
        )
        size = next_size(size_up_to(wanted / cell.length), within, least=least)

        misses_boundary = False
        if run.events.boundaries:
            proposal = Proposal(
                t=t,
                y=start.y,
                h=size * cell.length / self.count,
                num_steps=self.count,
                shortest=least * cell.length / self.count,
                rtol=self.tolerance.rtol,
                atol=self.tolerance.atol,
            )
            allowed = run.events.longest_step(equation, proposal, start.state)
            shorter = size_up_to(self.count * allowed / cell.length)
            size = next_size(jnp.minimum(shorter, size), within, least=least)
            is_brief = proposal.shortest <= _BRIEF * (t - run.equation.t)
            misses_boundary = (allowed < proposal.shortest / 4) & ~is_brief
        return lax.stop_gradient(Sizes(size, least, is_in_reserve, misses_boundary))

    def attempt(
        self, start: Progress, size: Array, *, needs_error: bool
    ) -> tuple[ListedStep, Step]:
        run = self.run
        cell = self.cell(start.position)
        within = start.within_cell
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
            run.draw(interval),
            Step(start.y, state=start.state),
            inputs=run.output.arguments.rows(cell.gap),
            starts_gap=within == 0,
        )
        return block, step

    def moved(
        self, start: Progress, block: ListedStep, step: Step, *, size: Array, keeps: Array
    ) -> tuple[Progress, Rows]:
        """The progress after a block, and the one row that it may save."""
        statistics = self.run.events.running_statistics(step.state)
        steps, states, statistics = jax.tree.map(
            lambda x: x[None], (block._replace(is_spare=~keeps), step.y, statistics)
        )
        progress = Progress(
            position=jnp.where(keeps, start.position + size, start.position),
            y=where(keeps, step.y, start.y),
            state=where(keeps, step.state, start.state),
            accepted=start.accepted + keeps.astype(jnp.int32),
        )
        return progress, self.run.output.rows(steps, states, statistics)

    def has_ended(self, progress: Progress) -> Array:
        has_stopped = progress.state.has_stopped
        return (progress.position >= self.total) | has_stopped
