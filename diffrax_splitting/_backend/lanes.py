"""A loop whose members, in a batch, take very different numbers of turns."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .._util.types import Tree
from .compiler import on_every_device

# So many members run at once: one in `_SHARE`, within these bounds.
_SHARE = 16
_MOST_LANES = 4096
# A round is as long as the turns before it, divided by this. So the rounds, which copy
# the states, are few, and a member that finishes idles for a small share of its time.
_ROUND_SHARE = 4

IsRunning = Callable[[Tree], Array]
# From the number of the turn and a state, to the next state.
Turn = Callable[[Array, Tree], Tree]


class Counted(NamedTuple):
    number: Array  # of the next turn
    state: Tree

    @classmethod
    def first(cls, state: Tree) -> "Counted":
        return cls(on_every_device(jnp.zeros((), jnp.int32)), state)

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
    turn: Callable[[Tree, Array, Tree], Tree],
    constants: Tree,
    state: Tree,
    fewest_lanes: int | None,
) -> Tree:
    """`plain_loop` over `turn(constants, number, state)`, with no derivative.

    Under `vmap` it goes in rounds. Each takes the members that still run, as many at a
    time as there are lanes, so the cost follows the mean count of turns. The running
    members are always at the same turn, so they share the work that depends only on its
    number.

    Cheap turns need many lanes, but at the end those idle while the slowest member runs.
    With `None` every member keeps a lane. Neither function may close over a traced value.
    """

    def plain(constants: Tree, state: Tree) -> Tree:
        own_turn = functools.partial(turn, constants)
        return plain_loop(is_running, own_turn, Counted.first(state))

    if fewest_lanes is None:
        return plain(constants, state)
    loop = custom_vmap(plain)

    @loop.def_vmap
    def _(size: int, is_batched: Any, constants: Tree, state: Tree) -> tuple[Tree, Tree]:
        has_axis, state_has_axis = is_batched
        states = jax.tree.map(
            lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)),
            state,
            state_has_axis,
        )
        axes = jax.tree.map(lambda has: 0 if has else None, has_axis)
        each_turn = jax.vmap(turn, (axes, None, 0))
        each_is_running = jax.vmap(is_running)

        def run_group(pick: Callable, start: Counted, stop: Array | None) -> Tree:
            own = jax.tree.map(lambda x, has: pick(x) if has else x, constants, has_axis)
            lanes = Counted(start.number, jax.tree.map(pick, start.state))
            own_turn = functools.partial(each_turn, own)
            return plain_loop(each_is_running, own_turn, lanes, stop)

        width = min(max(size // _SHARE, fewest_lanes), _MOST_LANES)
        if size <= width + width // 2:
            states = run_group(lambda x: x, Counted.first(states), None)
        else:
            states = _in_rounds(each_is_running, run_group, states, width)
        return states, jax.tree.map(lambda _: True, states)

    return loop(constants, state)


def _in_rounds(
    each_is_running: IsRunning, run_group: Callable, states: Tree, width: int
) -> Tree:
    def run_round(start: Counted) -> Counted:
        stop = start.number + 1 + start.number // _ROUND_SHARE
        is_running = each_is_running(start.state)
        size = len(is_running)
        # Spare lanes get the index `size`, whose results are dropped.
        room = width * math.ceil(size / width)
        [members] = jnp.nonzero(is_running, size=room, fill_value=size)
        groups = members.reshape(-1, width)

        def advance(group: Array, states: Tree) -> Tree:
            members = groups[group]
            pick = functools.partial(jnp.take, indices=members, axis=0, mode="clip")
            lanes = run_group(pick, Counted(start.number, states), stop)
            return jax.tree.map(
                lambda x, new: x.at[members].set(new, mode="drop"), states, lanes
            )

        needed = eqxi.unvmap_max(jnp.sum(groups[:, 0] < size))
        return Counted(stop, lax.fori_loop(0, needed, advance, start.state))

    first = on_every_device(Counted.first(states))
    last = lax.while_loop(lambda now: _any(each_is_running(now.state)), run_round, first)
    return last.state


def _any(flags: Array) -> Array:
    """Whether any is true, in any member of the batches around this call too."""
    return eqxi.unvmap_any(jnp.any(flags))
