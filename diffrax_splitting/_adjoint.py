"""An adjoint whose loop is a `lax.scan`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import _checks as checks
from ._solvers.base import AbstractSplitting
from ._stepping.ode import with_bounded_stages
from ._terms.seam import known, run_loop, steps_taken
from ._types import Count

# With no way to know how many of `max_steps` will be taken, store no more than this.
_MOST_STORED = 64


def _fixed_steps(controller: Any, t0: Any, t1: Any, dt0: Any) -> tuple[int, int] | None:
    """The fewest and the most steps of a solve, if they are known while tracing."""
    if type(controller) is dfx.StepTo:
        return len(controller.ts) - 1, len(controller.ts) - 1
    start, end, dt = map(known, (t0, t1, dt0))
    if type(controller) is not dfx.ConstantStepSize:
        return None
    if (
        start is None
        or end is None
        or dt is None
        or not (start < end < np.inf and dt > 0)
    ):
        return None
    # Diffrax's count, whichever way the compiler divides.
    longer = np.nextafter(dt, 2 * dt)
    fewest, most = sorted(
        map(math.ceil, ((end - start) / longer, (end - start) * (1 / longer)))
    )
    # Diffrax merges a last step of 100 ulps or less into the one before.
    is_tiny = dt < 400 * np.spacing(max(abs(start), abs(end)))
    return 0 if is_tiny else fewest, most


def _counted_loop(
    length: int, cond: Callable, body: Callable, state: Any, **_: Any
) -> Any:
    state = jax.tree.map(jnp.asarray, state)
    return lax.scan(lambda state, _: (body(state), None), state, length=length)[0]


def _scan(cond: Callable, body: Callable, state: Any, buffers: Any, length: int) -> Any:
    """A `while` loop as one scan, which skips its body once every path has finished."""
    options = {"max_steps": length, "base": max(length, 2), "buffers": buffers}
    return eqxi.while_loop(cond, body, state, kind="bounded", **options)


def _stepping_loop(
    length: int, block: int, cond: Callable, body: Callable, state: Any, **options: Any
) -> Any:
    if block >= length:
        return _scan(cond, body, state, options["buffers"], length)

    def goes_on(state: Any) -> Any:
        return cond(state) & (steps_taken(state) < length)

    def run(state: Any) -> Any:
        return _scan(goes_on, body, state, options["buffers"], block)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def run_block(state: Any, _: None) -> tuple[Any, None]:
        return lax.cond(eqxi.unvmap_any(goes_on(state)), run, lambda x: x, state), None

    state = jax.tree.map(jnp.asarray, state)
    return lax.scan(run_block, state, length=-(-length // block))[0]


def _saving_loop(*arguments: Any, checkpoints: int, **options: Any) -> Any:
    """Diffrax's loop over the save times within a step, of which there are mostly few."""
    return eqxi.while_loop(*arguments, kind="bounded", base=4, **options)


def _prepared(solver: Any, is_recomputed: bool) -> Any:
    if isinstance(solver, dfx.AbstractWrappedSolver):
        inner = _prepared(solver.solver, is_recomputed)
        return eqx.tree_at(lambda x: x.solver, solver, inner)
    if isinstance(solver, AbstractSplitting):
        return solver._fenced(is_recomputed)
    return with_bounded_stages(solver)


class ScanAdjoint(dfx.AbstractAdjoint):
    """Backpropagates through a solve as through a hand-written `lax.scan`.

    Use it for `grad` around `vmap`, as in training a neural SDE. There the default
    adjoint keeps a gradient of the parameters for each path, and this one sums them as
    it goes. The gradients are the same. It takes any solver, and forward mode too.

    Memory grows with the steps. Those are counted if they are fixed and the times are
    plain numbers, and otherwise `max_steps` must bound them.

    Args:
        checkpoint_every: Stores the state once in this many steps, and recomputes the
            rest in the backward pass. The square root of the steps takes least memory.
            By default all is stored, unless the only bound is a `max_steps` above 64.
    """

    checkpoint_every: Count | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.checkpoint_every is not None:
            checks.count("checkpoint_every", self.checkpoint_every)

    def loop(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        *,
        solver: Any,
        max_steps: int | None,
        throw: bool,
        passed_solver_state: bool,
        passed_controller_state: bool,
        **kwargs: Any,
    ) -> Any:
        times = (kwargs[name] for name in ("stepsize_controller", "t0", "t1", "dt0"))
        counted = None if passed_controller_state else _fixed_steps(*times)
        bounds = [x for x in (counted and counted[1], max_steps) if x is not None]
        if not bounds:
            raise ValueError(
                "`ScanAdjoint` needs a bound on the steps; got `max_steps=None`, and "
                "steps that cannot be counted in advance. Pass an integer."
            )
        length, block = min(bounds), self.checkpoint_every
        if block is None:
            is_stored = counted is not None or length <= _MOST_STORED
            block = length if is_stored else math.isqrt(length)
        block = max(min(int(block), length), 1)

        loop = functools.partial(_stepping_loop, length, block)
        if counted and counted[0] >= length == block and kwargs["event"] is None:
            loop = functools.partial(_counted_loop, length)
        return run_loop(
            self,
            solver=_prepared(solver, block < length),
            max_steps=max_steps,
            inner_while_loop=_saving_loop,
            outer_while_loop=loop,
            **kwargs,
        )
