"""Loops that stop early, and that both modes of autodiff can pass through."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util import checks
from .._util.types import Tree
from .compiler import checkpoint, on_every_device
from .queue import plain_loop, queued_loop
from .walker import operations

_LONGEST_LEVEL = 64


def bounded_loop(
    is_running: Callable,
    turn: Callable,
    state: Tree,
    lengths: Sequence[int],
    policy: Any = None,
) -> Tree:
    """`turn` while any member of a batch runs, as scans nested to these `lengths`.

    Autodiff stores each level's states, and what `policy` keeps of a turn. The
    checkpoint is outside the branch, or each turn would store the parameters too.
    """
    turn = jax.jit(turn)  # Traced once, for the test below and for the loop.
    names = {x.primitive.name for x in operations(jax.make_jaxpr(turn)(state).jaxpr)}
    if "io_callback" in names:
        # JAX cannot batch a branch that holds one. It has no derivative to lose.
        return plain_loop(is_running, turn, state)

    def nested(state: Tree, level: int = 0) -> Tree:
        is_innermost = level + 1 == len(lengths)
        run = turn if is_innermost else functools.partial(nested, level=level + 1)

        @functools.partial(checkpoint, policy=policy if is_innermost else None)
        def run_or_pass(state: Tree, _: None) -> tuple[Tree, None]:
            return lax.cond(
                eqxi.unvmap_any(is_running(state)), run, lambda x: x, state
            ), None

        return lax.scan(run_or_pass, state, length=lengths[level])[0]

    return nested(state)


def nested_lengths(turns: int) -> tuple[int, ...]:
    """Lengths for `bounded_loop`. Each level costs one more pass when differentiated."""
    levels = 1 if turns <= _LONGEST_LEVEL else 2 if turns <= _LONGEST_LEVEL**2 else 3
    inner = math.ceil(turns ** (1 / levels))
    return (-(-turns // inner ** (levels - 1)), *[inner] * (levels - 1))


def hoisted(function: Callable, *examples: Tree) -> tuple[Callable, list[Array]]:
    """`function` with the traced values that it closes over as a first argument, and
    those values."""
    program, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr = program.jaxpr
    fixed = [None if checks.is_traced(x) else x for x in program.consts]
    structure = jax.tree.structure(result)

    def call(traced: list[Array], *arguments: Tree) -> Tree:
        remaining = iter(traced)
        constants = [next(remaining) if x is None else x for x in fixed]
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return structure.unflatten(outputs)

    return call, list(filter(checks.is_traced, program.consts))


def stopping_loop(
    is_running: Callable,
    turn: Callable,
    state: Tree,
    stages: Sequence[Sequence[int]],
    *,
    lanes: int | None,
) -> Tree:
    """`turn` while any member runs. A derivative takes a `bounded_loop` for each of the
    `stages` instead. `is_running` must read nothing but the state. With `lanes`, a batch
    runs as a queue of so many at least."""
    state = on_every_device(state)
    turn = jax.jit(turn)  # Traced once for all the loops.
    call, constants = hoisted(turn, state)
    frozen, start = lax.stop_gradient((constants, state))
    value = queued_loop(is_running, call, frozen, start, lanes)
    twin = state
    for lengths in stages:
        twin = bounded_loop(is_running, turn, twin, lengths)
    return with_derivative_of(value, twin)


def recorded_loop(
    is_running: Callable, turn: Callable, state: Tree, length: int, *, lanes: int | None
) -> tuple[Tree, Array]:
    """The last state of a loop that has no derivative, and a record for a replay that
    has.

    `turn(state)` gives the next state, a place in the record, and a small integer to
    write there. Only a derivative reads the record, so it is written only if one is
    taken.
    """
    state = on_every_device(state)
    call, constants = hoisted(turn, state)

    def run(
        constants: list[Array], state: Tree, record: Array | None
    ) -> tuple[Tree, Any]:
        def noted(constants: list[Array], both: tuple[Tree, Any]) -> tuple[Tree, Any]:
            state, record = both
            state, place, entry = call(constants, state)
            if record is not None:
                record = record.at[place].set(entry.astype(record.dtype), mode="drop")
            return state, record

        def goes_on(both: tuple[Tree, Any]) -> Array:
            return is_running(both[0])

        return queued_loop(goes_on, noted, constants, (state, record), lanes)

    def blank(state: Tree) -> Array:
        return jnp.zeros_like(is_running(state), jnp.int8, shape=(length,))

    @eqx.filter_custom_jvp
    def loop(constants: list[Array], state: Tree) -> tuple[Tree, Array]:
        last, _ = run(constants, state, None)
        # The zeros are tied to the state, to be batched as a written record would be.
        return last, blank(last) * is_running(last).astype(jnp.int8)

    @loop.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        constants, state = lax.stop_gradient(primals)
        outputs = run(constants, state, blank(state))
        return outputs, jax.tree.map(lambda _: None, outputs)

    return loop(constants, state)


def without_derivatives(function: Callable[[], Tree]) -> Tree:
    """Calls `function` with all that it closes over held constant."""
    arrays, static = eqx.partition(eqx.filter_closure_convert(function), eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), static)()


@jax.custom_jvp
def with_derivative_of(value: Tree, twin: Tree) -> Tree:
    """`value`, or if a derivative is taken, a `twin` that equals it to rounding. Only the
    one that is used is computed."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (primals[1], tangents[1]))
