"""Loops over lanes, shaped for wide batches. Neither changes a value."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._util.types import Tree
from .compiler import threaded
from .tuning import reaches, tuning

# This share of a wide descent's lanes may finish apart from the rest.
_NARROWING = 8


def while_loop(cond: Callable, body: Callable, state: Tree) -> Tree:
    with threaded(max(map(jnp.size, jax.tree.leaves(state)))):
        return lax.while_loop(cond, body, state)


def doubling_loop(
    body: Callable[[Array, Tree, Tree], Tree],
    limits: Array,
    constants: Tree,
    state: Tree,
    *,
    narrows: bool,
) -> Tree:
    """`state = body(scale, constants, state)` for `scale` = 1, 2, 4 and so on.

    A lane has finished once `scale` reaches its limit, and `body` must then leave it
    alone. Arrays broadcast, and those of `state` have every lane.

    In a batch of adaptive solves a few paths need far more levels than the rest, and go
    on after the rest have stopped. If the loop `narrows`, those finish in a narrower
    array, which takes long to compile.
    """

    def run(goes_on: Callable, scale: Array, constants: Tree, state: Tree) -> tuple:
        def turn(carry: tuple) -> tuple:
            return 2 * carry[0], body(carry[0], constants, carry[1])

        return while_loop(lambda carry: goes_on(carry[0]), turn, (scale, state))

    scale = jnp.ones((), limits.dtype)
    last = jnp.max(limits, initial=0)
    axis = int(np.argmax(limits.shape)) - limits.ndim
    width = limits.shape[axis]
    if not (narrows and reaches(width, tuning().narrowing_from)):
        return run(lambda scale: scale < last, scale, constants, state)[1]

    few = width // _NARROWING
    limits = jnp.max(jnp.moveaxis(limits, axis, 0).reshape(width, -1), axis=1)
    scale, state = run(
        lambda scale: jnp.sum(scale < limits) > few, scale, constants, state
    )

    def finish() -> Tree:
        [left] = jnp.nonzero(scale < limits, size=few, fill_value=width)
        place = (..., left) + (slice(None),) * (-1 - axis)

        def pick(x: Array) -> Array:
            is_shared = x.ndim < -axis or x.shape[axis] == 1
            return x if is_shared else x.at[place].get(mode="clip")

        narrow = jax.tree.map(pick, (constants, state))
        _, ends = run(lambda scale: scale < last, scale, *narrow)
        return jax.tree.map(lambda x, y: x.at[place].set(y, mode="drop"), state, ends)

    return lax.cond(scale < last, finish, lambda: state)
