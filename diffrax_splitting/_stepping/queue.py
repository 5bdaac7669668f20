"""A loop whose members, in a batch, take very different numbers of turns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

# Fewer members at once would not fill the vector units, and more would leave the cache.
_LEAST, _MOST = 64, 512


def plain_loop(goes_on: Callable, body: Callable, state: Any) -> Any:
    """`body` while any member goes on. It must leave alone those that have finished."""
    return lax.while_loop(lambda x: eqxi.unvmap_any(goes_on(x)), body, state)


def queued_loop(goes_on: Callable, body: Callable, state: Any) -> Any:
    """`plain_loop`, with no derivative. Under `vmap` a few members run at a time, and
    those that finish make room for others, so the rest do not wait for the slowest."""
    shared, static = eqx.partition(eqx.filter_closure_convert(body, state), eqx.is_array)

    def turn(shared: Any, state: Any) -> Any:
        return eqx.combine(shared, static)(state)

    @custom_vmap
    def loop(shared: Any, state: Any) -> Any:
        return plain_loop(goes_on, lambda x: turn(shared, x), state)

    @loop.def_vmap
    def _(size: int, is_batched: Any, shared: Any, state: Any) -> tuple[Any, Any]:
        state = jax.tree.map(
            lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)),
            *(state, is_batched[1]),
        )
        axes = jax.tree.map(lambda has: 0 if has else None, is_batched[0])
        width, still = min(max(size // 8, _LEAST), _MOST), jax.vmap(goes_on)

        def run(shared: Any, state: Any, enough: Any) -> Any:
            def each(state: Any) -> Any:
                return jax.vmap(turn, (axes, 0))(shared, state)

            return plain_loop(lambda x: jnp.sum(still(x)) > enough, each, state)

        def run_some(state: Any) -> Any:
            waiting = still(state)
            chosen = jnp.argsort(~waiting)[:width]
            own = jax.tree.map(
                lambda x, has: x[chosen] if has else x, shared, is_batched[0]
            )
            enough = jnp.where(jnp.sum(waiting) > width, 3 * width // 4, 0)
            ends = run(own, jax.tree.map(lambda x: x[chosen], state), enough)
            return jax.tree.map(lambda x, new: x.at[chosen].set(new), state, ends)

        if size < 2 * width:
            state = run(shared, state, 0)
        else:
            state = plain_loop(still, run_some, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(shared, state)
