"""The derivative of adaptive steps, which holds the steps fixed.

The search has no derivative. So it records the sizes of the accepted blocks, and they are
taken again in a loop that has one.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._analysis.program import Hoisted
from .._backend.compiler import on_every_device, reproducibly
from .._backend.lanes import Counted, plain_loop
from .._backend.loops import (
    Stage,
    bounded_loop,
    bounded_scan,
    forbids_branches,
    skipping_scan,
    stages_of,
)
from .._stepping.output import Rows, Saved, with_rows
from .._util.trees import where
from .block_sizes import BlockSizes
from .blocks import Blocks, Progress
from .search import Decision, Search

# The record has room for so many attempts, beyond two for each listed time. That is
# more than a solve makes by default.
MOST_RECORDED = 36_000


# From the progress and a decision, to the next progress and the row that it may save.
Retake = Callable[[Progress, Decision], tuple[Progress, Rows]]


def retake_turn(blocks: Blocks) -> Callable[..., tuple[Progress, Rows]]:
    """Takes a block again if it was kept. Any other member takes the `first` block from
    the `start`, which cannot spoil its gradient."""

    def retake(
        start: Progress, first: Array, progress: Progress, decision: Decision
    ) -> tuple[Progress, Rows]:
        now, size = where(decision.keeps, (progress, decision.size), (start, first))
        block, step = blocks.attempt(now, size, needs_error=False)
        return blocks.moved(progress, block, step, size=size, keeps=decision.keeps)

    return retake


class ReplayedSearch(eqx.Module):
    """The whole search, in a form that has a derivative.

    Attributes:
        attempt: The function of `search_turn`.
        retake: The function of `retake_turn`.
        bound: On the attempts.
        checkpoint_every: As for `solve`.
    """

    attempt: Hoisted
    retake: Hoisted
    bound: int = eqx.field(static=True)
    checkpoint_every: int | None = eqx.field(static=True)

    def __call__(self, first: Search) -> Search:
        attempt = lax.stop_gradient(self.attempt)
        recorded = min(self.bound, MOST_RECORDED + 2 * first.saved.num_times)
        last, record = _recorded_search(attempt, first, recorded)
        cursor = jnp.zeros_like(record.first)
        first_size, _ = record.read(cursor, first.progress.position.dtype)
        retake = functools.partial(self.retake, first.progress, first_size)

        replayer = _Replayer(retake, last.progress.accepted)
        start = _Replayed(first.progress, cursor, first.saved)
        if forbids_branches(self.retake):
            end = replayer.blocks(record, start, (recorded,))
        else:
            end = replayer.legs(record, start, self._stage(recorded))
        assert end.saved is not None
        whole = _Beyond(last, end.progress, end.saved)
        if recorded < self.bound:
            stage = self._stage(self.bound - recorded)
            whole = _beyond_record(attempt, retake, whole, stage)
        return whole.search._replace(progress=whole.progress, saved=whole.saved)

    def _stage(self, turns: int) -> Stage:
        [stage] = stages_of(turns, checkpoint_every=self.checkpoint_every)
        return stage


class _Recording(NamedTuple):
    search: Search
    record: BlockSizes
    cursor: Array


def _recorded_search(
    attempt: Hoisted, first: Search, most: int
) -> tuple[Search, BlockSizes]:
    """After `most` attempts, or when every path has finished."""

    def turn(_: Array, now: _Recording) -> _Recording:
        search, decision = attempt(now.search)
        share = decision.size / now.search.progress.largest_size
        return _Recording(search, *now.record.written(now.cursor, share, decision.keeps))

    record = BlockSizes.blank(most, first.is_running)
    start = _Recording(lax.stop_gradient(first), record, jnp.zeros_like(record.first))
    end = plain_loop(
        lambda now: now.search.is_running, turn, Counted.first(start), jnp.asarray(most)
    )
    return end.search, end.record


class _Replayed(NamedTuple):
    progress: Progress
    cursor: Array
    saved: Saved | None


@dataclasses.dataclass(frozen=True)
class _Replayer:
    """Takes the recorded blocks again, in nested loops of given `lengths`.

    Each turn of a loop copies what it carries, and what the loops inside it read. So an
    inner loop gets only a part of the record, and lists the rows that it would save.
    """

    retake: Retake
    accepted: Array  # how many blocks the record holds

    def is_running(self, now: _Replayed) -> Array:
        return now.progress.accepted < self.accepted

    def legs(self, record: BlockSizes, start: _Replayed, lengths: Stage) -> _Replayed:
        def leg_from(now: _Replayed) -> Callable[[_Replayed], _Replayed]:
            part = record.part(now.cursor, math.prod(lengths[1:]))
            return functools.partial(self.blocks, part, lengths=lengths[1:])

        start = on_every_device(start)
        return skipping_scan(self.is_running, leg_from, start, length=lengths[0])

    def blocks(self, record: BlockSizes, start: _Replayed, lengths: Stage) -> _Replayed:
        assert start.saved is not None
        saving = 0  # how many of the loops carry the saved rows
        while math.prod(lengths[saving:]) > start.saved.num_times:
            saving += 1

        def turn(_: object, now: _Replayed) -> _Replayed:
            assert now.saved is not None
            block = functools.partial(self._block, record)
            bare = now._replace(saved=None)
            end, rows = bounded_scan(self.is_running, block, bare, lengths[saving:])
            return end._replace(saved=with_rows(now.saved, rows))

        if not saving:
            return turn(None, start)
        return bounded_loop(self.is_running, turn, start, [lengths[:saving]])

    def _block(self, record: BlockSizes, now: _Replayed) -> tuple[_Replayed, Rows]:
        keeps = self.is_running(now)
        share, cursor = record.read(now.cursor, now.progress.position.dtype)
        size = lax.stop_gradient(share * now.progress.largest_size)
        progress, rows = self.retake(now.progress, Decision(size, keeps))
        return _Replayed(progress, jnp.where(keeps, cursor, now.cursor), None), rows


class _Beyond(NamedTuple):
    search: Search
    progress: Progress
    saved: Saved


def _beyond_record(
    attempt: Hoisted, retake: Retake, start: _Beyond, lengths: Stage
) -> _Beyond:
    """Decides each block as it goes, so that its memory does not grow with the bound. A
    gradient then recomputes the decisions, which must come out the very same."""

    def turn(_: Array, now: _Beyond) -> _Beyond:
        search, decision = reproducibly(attempt, lax.stop_gradient(now.search))
        progress, rows = retake(now.progress, decision)
        return _Beyond(search, progress, with_rows(now.saved, rows))

    # The loop sits behind one branch, which is cheap to pass by.
    return bounded_loop(lambda now: now.search.is_running, turn, start, [(1, *lengths)])
