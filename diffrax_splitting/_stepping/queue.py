"""A loop whose members, in a batch, take very different numbers of turns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

# One member in `_SHARE` runs at once. Fewer than `_LEAST` would idle the vector units.
_SHARE, _LEAST = 16, 64
# Choosing those costs nearly as much as a turn, so they take several.
_TURNS = 8


def plain_loop(goes_on: Callable, body: Callable, state: Any) -> Any:
    """`body` while any member goes on. It must leave alone those that have finished."""
    return lax.while_loop(lambda x: eqxi.unvmap_any(goes_on(x)), body, state)


def queued_loop(left: Callable, body: Callable, state: Any) -> Any:
    """`plain_loop` while the work that is `left` is above 0, with no derivative. Under
    `vmap` those with most left run first, so that all finish at about the same time."""
    shared, static = eqx.partition(eqx.filter_closure_convert(body, state), eqx.is_array)

    def turn(shared: Any, state: Any) -> Any:
        return eqx.combine(shared, static)(state)

    @custom_vmap
    def loop(shared: Any, state: Any) -> Any:
        return plain_loop(lambda x: left(x) > 0, lambda x: turn(shared, x), state)

    @loop.def_vmap
    def _(size: int, is_batched: Any, shared: Any, state: Any) -> tuple[Any, Any]:
        state = jax.tree.map(
            lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)),
            *(state, is_batched[1]),
        )
        axes = jax.tree.map(lambda has: 0 if has else None, is_batched[0])
        width, each = max(size // _SHARE, _LEAST), jax.vmap(turn, (axes, 0))

        def waiting(state: Any) -> Array:
            return jnp.sum(jax.vmap(left)(state) > 0)

        def run_some(state: Any) -> Any:
            _, chosen = lax.top_k(jax.vmap(left)(state), width)
            own = jax.tree.map(
                lambda x, has: x[chosen] if has else x, shared, is_batched[0]
            )
            enough = jnp.where(waiting(state) > width, 3 * width // 4, 0)
            _, ends = plain_loop(
                lambda x: (x[0] < _TURNS) & (waiting(x[1]) > enough),
                lambda x: (x[0] + 1, each(own, x[1])),
                (0, jax.tree.map(lambda x: x[chosen], state)),
            )
            return jax.tree.map(lambda x, new: x.at[chosen].set(new), state, ends)

        run = run_some if size >= 2 * width else lambda x: each(shared, x)
        state = plain_loop(lambda x: waiting(x) > 0, run, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(shared, state)
