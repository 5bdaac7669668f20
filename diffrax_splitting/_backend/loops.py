"""Loops that stop early, and that both modes of autodiff can pass through."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._analysis.program import Hoisted, hoisted
from .._util.trees import where
from .._util.types import Tree
from .compiler import checkpoint
from .custom_derivative import Way, with_custom_derivative
from .lanes import Counted, IsRunning, Turn, loop_in_lanes, plain_loop
from .tuning import Width, tuning

# The lengths of some nested scans, outermost first.
Stage = tuple[int, ...]
# From a state, to the next one and some rows.
Listing = Callable[[Tree], tuple[Tree, Tree]]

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
    keeps of a turn.
    """
    now = Counted.first(state)
    if not isinstance(turn, Hoisted) and not _is_debugging():
        turn = _traced_turn(turn, state)
    if not isinstance(turn, Hoisted) or forbids_branches(turn):
        return plain_loop(is_running, turn, now)

    def scans(lengths: Stage, kept: Callable[..., bool] | None, now: Counted) -> Counted:
        def inner(now: Counted) -> Counted:
            return scans(lengths[1:], None, now) if lengths[1:] else now.after(turn)

        return skipping_scan(
            lambda now: is_running(now.state),
            lambda _: inner,
            now,
            length=lengths[0],
            policy=kept,
        )

    for lengths in stages:
        now = scans(lengths, policy if len(lengths) == 1 else None, now)
    return now.state


def skipping_scan(
    is_running: IsRunning,
    turn_for: Callable[[Tree], Callable[[Tree], Tree]],
    state: Tree,
    *,
    length: int,
    policy: Callable[..., bool] | None = None,
) -> Tree:
    """Takes so many turns, behind a branch that is passed by once no member runs.
    `turn_for(state)` gives each turn, and may do work of its own before the branch.

    The checkpoint is outside the branch, or each turn would store the parameters too.
    """

    @functools.partial(checkpoint, policy=policy)
    def run_or_pass(now: Tree, _: None) -> tuple[Tree, None]:
        any_is_running = eqxi.unvmap_any(is_running(now))
        return lax.cond(any_is_running, turn_for(now), lambda now: now, now), None

    return lax.scan(run_or_pass, state, length=length)[0]


def forbids_branches(function: Hoisted) -> bool:
    """JAX cannot batch a branch that holds an `io_callback`. A loop that holds one has
    no gradient to lose."""
    return function.program.holds({"io_callback"})


def bounded_scan(
    is_running: IsRunning, turn: Listing, state: Tree, lengths: Stage
) -> tuple[Tree, Tree]:
    """Nested scans of a `turn` that also gives some rows. Those are joined on their first
    axis, with zeros for each turn that no member needed.

    Unlike `bounded_loop`, it passes such turns by one at a time. A gradient then copies
    none of the large arrays that a turn may read.
    """
    if not lengths:
        return turn(state)

    @checkpoint
    def inner(state: Tree, _: None) -> tuple[Tree, Tree]:
        if lengths[1:]:
            return bounded_scan(is_running, turn, state, lengths[1:])
        is_needed = eqxi.unvmap_any(is_running(state))
        following, rows = zeros_unless(is_needed, lambda: turn(state))
        return where(is_needed, following, state), rows

    state, rows = lax.scan(inner, state, length=lengths[0])
    return state, jax.tree.map(lambda x: lax.collapse(x, 0, 2), rows)


def zeros_unless(is_needed: Array, compute: Callable[[], Tree]) -> Tree:
    """`compute()`, or zeros if no entry of any member of a batch `is_needed`."""
    compute = jax.jit(compute)
    like = jax.eval_shape(compute)
    is_any_needed = eqxi.unvmap_any(jnp.any(is_needed))
    return lax.cond(is_any_needed, compute, lambda: jax.tree.map(jnp.zeros_like, like))


def _is_debugging() -> bool:
    """Whether `jit` is off, so that a loop should run in Python on plain values."""
    return jax.config.jax_disable_jit  # pyright: ignore[reportAttributeAccessIssue]


def _traced_turn(turn: Turn, state: Tree) -> Hoisted:
    """`turn`, traced once for all the loops that may take it."""
    first = Counted.first(state)
    return hoisted(jax.jit(turn), first.number, first.state)


def stopping_loop(
    is_running: IsRunning,
    turn: Turn,
    state: Tree,
    *,
    width: Width | None,
    derivable: Callable[[Hoisted, Tree, Tree], Tree],
    extra: Callable[[], Tree] = lambda: None,
    check: Callable[[Hoisted], None] | None = None,
) -> Tree:
    """`turn` while any member runs. A derivative is that of `derivable`.

    Args:
        is_running: It must read nothing but the state.
        turn: It is traced once, and `derivable` gets it in that form.
        state: The first one, which must be `on_every_device`.
        width: Picks how many members of a batch run at once, while the finished ones
            are left out. With `None`, every member keeps a lane.
        derivable: `derivable(turn, state, extra)` gives the same last state, by a loop
            that has a derivative. It must be as `with_custom_derivative` asks.
        extra: Traces whatever else `derivable` reads.
        check: Refuses a traced turn that the caller cannot take.
    """
    if _is_debugging():
        return plain_loop(is_running, turn, Counted.first(state))
    traced = _traced_turn(turn, state)
    if check is not None:
        check(traced)

    def plain(data: Tree) -> Tree:
        (turn, state), _ = data
        return plain_loop(is_running, turn, Counted.first(state))

    def for_derivative(data: Tree) -> Tree:
        (turn, state), extra = data
        return derivable(turn, state, extra)

    # Under `vmap`, what an `rbg` key draws depends on the other members of the batch.
    lanes = None if traced.program.draws_as_a_batch else tuning().lanes

    def for_batch(size: int, axes: Tree) -> Way:
        assert lanes is not None and width is not None
        run = functools.partial(
            loop_in_lanes,
            is_running,
            size=size,
            width=width(lanes, size),
            round_share=lanes.round_share,
        )
        return lambda data: run(data[0], axes=axes[0])

    return with_custom_derivative(
        ((traced, state), extra()),
        value=plain,
        derivable=for_derivative,
        for_batch=for_batch if lanes and width else None,
    )


def recomputed(step: Callable) -> Callable:
    """`step`, of which a gradient stores only the arguments."""
    return step if _is_debugging() else checkpoint(step)


def without_derivatives(function: Callable[[], Tree]) -> Tree:
    """Calls `function` with all that it closes over held constant."""
    return lax.stop_gradient(hoisted(function))()


def refusing_derivatives(value: Tree, message: str) -> Tree:
    """`value`, whose derivative is an error while tracing."""

    def refuse(value: Tree) -> Tree:
        raise ValueError(message)

    return with_custom_derivative(value, value=lambda x: x, derivable=refuse)


def with_derivative_of(value: Tree, twin: Tree) -> Tree:
    """`value`, or if a derivative is taken, a `twin` that equals it to rounding."""
    return with_custom_derivative(
        (value, twin), value=operator.itemgetter(0), derivable=operator.itemgetter(1)
    )
