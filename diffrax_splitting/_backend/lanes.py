"""A batch of loops whose members take very different numbers of turns.

The batch goes in rounds. Each takes the members that still run, as many at a time as
there are lanes, so the cost follows the mean count of turns. The running members are
always at the same turn, so they share the work that depends only on its number.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt32

from .._util.types import Tree
from .compiler import on_every_device

_LOG_BITS = 5
_BITS = np.arange(2**_LOG_BITS, dtype=np.uint32)

IsRunning = Callable[[Tree], Array]
# From the number of the turn and a state, to the next state.
Turn = Callable[[Array, Tree], Tree]


class Counted(NamedTuple):
    number: Array  # of the next turn
    state: Tree

    @classmethod
    def first(cls, state: Tree) -> "Counted":
        return on_every_device(cls(jnp.zeros((), jnp.int32), state))

    def after(self, turn: Turn) -> "Counted":
        return Counted(self.number + 1, turn(self.number, self.state))


def plain_loop(
    is_running: IsRunning, turn: Turn, start: Counted, stop: Array | None = None
) -> Tree:
    """`turn` while any member runs, and at most up to the number `stop`.

    `turn` must leave alone the members that have finished.
    """

    def goes_on(now: Counted) -> Array:
        any_is_running = _any(is_running(now.state))
        return any_is_running if stop is None else any_is_running & (now.number < stop)

    start = on_every_device(start)
    return lax.while_loop(goes_on, lambda now: now.after(turn), start).state


def loop_in_lanes(
    is_running: IsRunning,
    data: tuple[Turn, Tree],
    *,
    axes: tuple[Tree, Tree],
    size: int,
    width: int,
    round_share: int,
) -> Tree:
    """`plain_loop` for a batch of this `size`, on `width` lanes.

    `data` holds the turn, which is a PyTree, and the first state. `axes` holds 0 for
    each of their arrays that has the axis of the batch, and `None` for each other.
    """
    turn, state = data
    turn_axes, state_axes = axes
    states = jax.vmap(lambda x: x, (state_axes,), axis_size=size)(state)
    batch = _Batch(jax.vmap(is_running), turn, turn_axes)
    if size <= width + width // 2:
        return batch.run(Counted.first(states), stop=None)

    def run_round(start: Counted) -> Counted:
        stop = start.number + 1 + start.number // round_share
        return Counted(stop, batch.run_in_groups(start, stop, width))

    first = on_every_device(Counted.first(states))
    last = lax.while_loop(lambda now: _any(batch.is_running(now.state)), run_round, first)
    return last.state


@dataclasses.dataclass(frozen=True)
class _Batch:
    is_running: IsRunning  # for each member
    turn: Turn
    axes: Tree  # of the arrays within `turn`

    def run(self, start: Counted, stop: Array | None) -> Tree:
        each_turn = jax.vmap(lambda turn, *xs: turn(*xs), (self.axes, None, 0))
        turn = functools.partial(each_turn, self.turn)
        return plain_loop(self.is_running, turn, start, stop)

    def run_in_groups(self, start: Counted, stop: Array, width: int) -> Tree:
        running = _Running.of(self.is_running(start.state))

        def run_group(group: Array, states: Tree) -> Tree:
            members = running.members(group * width + jnp.arange(width, dtype=jnp.int32))
            return self._run_some(members, Counted(start.number, states), stop)

        needed = eqxi.unvmap_max((running.ends[-1] + width - 1) // width)
        return lax.fori_loop(0, needed, run_group, start.state)

    def _run_some(
        self, members: Int[Array, " width"], start: Counted, stop: Array
    ) -> Tree:
        pick = functools.partial(_rows_at, members)

        def put_back(x: Array, new: Array) -> Array:
            return x.at[members].set(new, mode="drop", wrap_negative_indices=False)

        turn = jax.tree.map(
            lambda x, axis: x if axis is None else pick(x), self.turn, self.axes
        )
        group = dataclasses.replace(self, turn=turn)
        ends = group.run(Counted(start.number, jax.tree.map(pick, start.state)), stop)
        return jax.tree.map(put_back, start.state, ends)


class _Running(NamedTuple):
    """The members that run, as bits. `jnp.nonzero` takes eight times as long."""

    words: UInt32[Array, " words"]  # Bit b of word w is member 32 w + b.
    ends: Int[Array, " words"]  # how many run in the words up to each

    @classmethod
    def of(cls, is_running: Array) -> "_Running":
        # At least one bit is spare, for `members`.
        flags = jnp.pad(is_running, (0, len(_BITS) - len(is_running) % len(_BITS)))
        flags = flags.reshape(-1, len(_BITS)).astype(jnp.uint32)
        words = jnp.sum(flags << _BITS[None], axis=1, dtype=jnp.uint32)
        return cls(words, jnp.cumsum(_count_bits(words), dtype=jnp.int32))

    def members(self, ranks: Array) -> Array:
        """A rank beyond the last gets the last bit, which lies beyond the batch."""
        last = len(self.words) * len(_BITS) - 1
        levels = last.bit_length()

        # A bisection for the last bit that has at most `rank` set bits before it.
        def halve(level: Array, found: Array) -> Array:
            trial = jnp.minimum(found + (1 << (levels - 1 - level)), last)
            word, end = (_rows_at(trial >> _LOG_BITS, x) for x in self)
            before = end - _count_bits(
                word >> (trial & (len(_BITS) - 1)).astype(jnp.uint32)
            )
            return jnp.where(before <= ranks, trial, found)

        first, _ = on_every_device((jnp.zeros_like(ranks), self))
        return lax.fori_loop(jnp.int32(0), jnp.int32(levels), halve, first)


def _rows_at(places: Array, x: Array) -> Array:
    """A place beyond the end gives the last row."""
    return jnp.take(x, places, axis=0, mode="clip")


def _count_bits(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def _any(flags: Array) -> Array:
    """Whether any is true, in any member of the batches around this call too."""
    return eqxi.unvmap_any(jnp.any(flags))
