"""Loops that stop early, and that both modes of autodiff can pass through."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._analysis.program import hoisted
from .._analysis.walker import operations
from .._util.types import Tree
from .compiler import checkpoint, on_every_device
from .lanes import Counted, IsRunning, Turn, loop_in_lanes, plain_loop

# The lengths of some nested scans, outermost first.
Stage = tuple[int, ...]

# A loop with no bound gets this one.
_ENDLESS = 2**32
# A derivative has room for so many states of one scan. Beyond that, scans are nested.
MOST_STORED = 1024


def stages_of(
    turns: int | None,
    *,
    likely: int | None = None,
    checkpoint_every: int | None = None,
    longest: int = 64,
) -> list[Stage]:
    """How `bounded_loop` lays out so many turns. It changes the time and the memory of a
    derivative, and never a value.

    Args:
        turns: The bound, if there is one.
        likely: How many turns are expected, if that is far fewer.
        checkpoint_every: The length of the innermost scan, if the user chose it.
        longest: The longest of the other scans. Each level of nesting costs a derivative
            one more pass.
    """
    turns = _ENDLESS if turns is None else max(turns, 1)
    if checkpoint_every is not None:
        if checkpoint_every >= turns:
            return [(turns,)]
        checkpoints = math.ceil(turns / checkpoint_every)
        return [(*_nested(checkpoints, MOST_STORED), checkpoint_every)]
    if likely is not None and turns > 2 * likely:
        # The rest sit behind one branch, which is cheap to pass by.
        return [(likely,), (1, *_nested(turns, longest))]
    return [_nested(turns, longest)]


def _nested(turns: int, longest: int) -> Stage:
    levels = 1
    while longest**levels < turns:
        levels += 1
    inner = math.ceil(turns ** (1 / levels))
    outer = math.ceil(turns / inner ** (levels - 1))
    return (outer,) + (inner,) * (levels - 1)


def bounded_loop(
    is_running: IsRunning,
    turn: Turn,
    state: Tree,
    stages: Sequence[Stage],
    policy: Callable[..., bool] | None = None,
) -> Tree:
    """`turn` while any member of a batch runs, through each of the `stages` in order.

    Autodiff stores each level's states, and in a stage of one level also what `policy`
    keeps of a turn. The checkpoint is outside the branch, or each turn would store the
    parameters too.
    """
    turn = jax.jit(turn)  # Traced once, for the test below and for all the scans.
    now = Counted.first(state)
    program = jax.make_jaxpr(turn)(now.number, now.state)
    names = {x.primitive.name for x in operations(program.jaxpr)}
    if "io_callback" in names:
        # JAX cannot batch a branch that holds one. It has no derivative to lose.
        return plain_loop(is_running, turn, now)

    def scans(lengths: Stage, kept: Callable[..., bool] | None, now: Counted) -> Counted:
        def inner(now: Counted) -> Counted:
            return scans(lengths[1:], None, now) if lengths[1:] else now.after(turn)

        @functools.partial(checkpoint, policy=kept)
        def run_or_pass(now: Counted, _: None) -> tuple[Counted, None]:
            any_is_running = eqxi.unvmap_any(is_running(now.state))
            return lax.cond(any_is_running, inner, lambda now: now, now), None

        return lax.scan(run_or_pass, now, length=lengths[0])[0]

    for lengths in stages:
        now = scans(lengths, policy if len(lengths) == 1 else None, now)
    return now.state


def stopping_loop(
    is_running: IsRunning,
    turn: Turn,
    state: Tree,
    stages: Sequence[Stage],
    *,
    lanes: int | None,
) -> Tree:
    """`turn` while any member runs. A derivative takes a `bounded_loop` instead.

    `is_running` must read nothing but the state. With `lanes`, a batch runs so many
    members at a time or more, and leaves out those that have finished.
    """
    state = on_every_device(state)
    turn = jax.jit(turn)  # Traced once for all the loops.
    first = Counted.first(state)
    call, constants = hoisted(turn, first.number, first.state)
    frozen, start = lax.stop_gradient((constants, state))
    value = loop_in_lanes(is_running, call, frozen, start, lanes)
    return with_derivative_of(value, bounded_loop(is_running, turn, state, stages))


class _Recording(NamedTuple):
    state: Tree
    record: Array | None


def recorded_loop(
    is_running: IsRunning, turn: Callable, state: Tree, length: int, *, lanes: int | None
) -> tuple[Tree, Array]:
    """The last state of a loop that has no derivative, and a record for a replay that
    has.

    `turn(state)` gives the next state, a place in the record, and a small integer to
    write there. Only a derivative reads the record, so it is written only if one is
    taken.
    """
    state = on_every_device(state)
    call, constants = hoisted(turn, state)

    def noted(constants: list[Array], _: Array, now: _Recording) -> _Recording:
        state, place, entry = call(constants, now.state)
        if now.record is None:
            return _Recording(state, None)
        entry = entry.astype(now.record.dtype)
        return _Recording(state, now.record.at[place].set(entry, mode="drop"))

    def run(
        constants: list[Array], state: Tree, record: Array | None
    ) -> tuple[Tree, Array | None]:
        first = _Recording(state, record)
        last = loop_in_lanes(
            lambda x: is_running(x.state), noted, constants, first, lanes
        )
        return last.state, last.record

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
    call, constants = hoisted(function)
    return call(lax.stop_gradient(constants))


@jax.custom_jvp
def with_derivative_of(value: Tree, twin: Tree) -> Tree:
    """`value`, or if a derivative is taken, a `twin` that equals it to rounding. Only the
    one that is used is computed."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (primals[1], tangents[1]))
