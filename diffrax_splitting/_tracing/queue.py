"""A loop whose members, in a batch, take very different numbers of turns."""

import functools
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
# Refilling costs about as much as a turn, so it waits until one lane in so many is idle.
_IDLE_SHARE = 16


class _Queue(NamedTuple):
    states: Tree  # of all the members
    members: Array  # the one in each lane, or one beyond the last if none is left
    following: Array  # the first member that has not yet had a lane


def plain_loop(is_running: Callable, turn: Callable, state: Tree) -> Tree:
    """`turn` while any member runs. It must leave alone those that have finished."""
    state = on_every_device(state)
    return lax.while_loop(lambda x: eqxi.unvmap_any(is_running(x)), turn, state)


def queued_loop(
    is_running: Callable,
    turn: Callable,
    constants: Tree,
    state: Tree,
    fewest_lanes: int | None,
) -> Tree:
    """`plain_loop` over `turn(constants, state)`, with no derivative. Under `vmap` a
    member that finishes hands its lane to the next, so the cost follows the mean count of
    turns.

    Cheap turns need many lanes, but at the end those idle while the slowest member runs.
    With `None` there is no queue. Neither function may close over a traced value.
    """
    if fewest_lanes is None:
        return plain_loop(is_running, functools.partial(turn, constants), state)

    @custom_vmap
    def loop(constants: Tree, state: Tree) -> Tree:
        return plain_loop(is_running, functools.partial(turn, constants), state)

    @loop.def_vmap
    def _(size: int, is_batched: Any, constants: Tree, state: Tree) -> tuple[Tree, Tree]:
        has_axis, state_has_axis = is_batched
        states = jax.tree.map(
            lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)),
            state,
            state_has_axis,
        )
        axes = jax.tree.map(lambda has: 0 if has else None, has_axis)
        each_turn = jax.vmap(turn, (axes, 0))
        each_is_running = jax.vmap(is_running)
        width = min(max(size // _SHARE, fewest_lanes), _MOST_LANES)
        all_batched = jax.tree.map(lambda _: True, states)
        if size <= width + width // 2:
            turn_all = functools.partial(each_turn, constants)
            return plain_loop(each_is_running, turn_all, states), all_batched

        def run_lanes(queue: _Queue) -> _Queue:
            def pick(x: Array) -> Array:
                return jnp.take(x, queue.members, axis=0, mode="clip")

            def is_busy(lanes: Tree) -> Array:
                return each_is_running(lanes) & (queue.members < size)

            own = jax.tree.map(lambda x, has: pick(x) if has else x, constants, has_axis)
            enough = jnp.where(queue.following < size, width - width // _IDLE_SHARE, 0)
            lanes = plain_loop(
                lambda lanes: jnp.sum(is_busy(lanes)) > enough,
                functools.partial(each_turn, own),
                jax.tree.map(pick, queue.states),
            )
            is_idle = ~is_busy(lanes)
            places = jnp.cumsum(is_idle, dtype=jnp.int32)
            newcomers = jnp.minimum(queue.following + places - 1, size)
            return _Queue(
                states=jax.tree.map(
                    lambda x, new: x.at[queue.members].set(new, mode="drop"),
                    queue.states,
                    lanes,
                ),
                members=jnp.where(is_idle, newcomers, queue.members),
                following=queue.following + places[-1],
            )

        first = _Queue(states, jnp.arange(width, dtype=jnp.int32), jnp.int32(width))
        last = plain_loop(lambda queue: jnp.any(queue.members < size), run_lanes, first)
        return last.states, all_batched

    return loop(constants, state)
