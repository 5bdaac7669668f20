"""An adjoint whose loop is a `lax.scan`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import _checks as checks
from ._brownian.motion import LevyGrid
from ._controllers.listed import ListedSteps
from ._solvers.base import is_ours
from ._solvers.wrappers import Unfenced
from ._stepping.loops import bounded_loop, with_derivative_of, without_derivatives
from ._stepping.ode import with_bounded_stages
from ._terms.controls import paths_in
from ._terms.seam import attempt, run_loop, with_fields
from ._types import Count

# Up to this bound on the steps, every one has room to be stored.
_MOST_STORED = 1024
# With no bound: 2**32 steps, for the memory of a thousand.
_ENDLESS = (256,) * 4


def _cells(terms: Any) -> int | None:
    """How many cells a grid of plain numbers has: most likely the number of steps."""
    for path in paths_in(terms):
        if isinstance(path, LevyGrid) and not checks.is_traced(
            (path.t0, path.t1, path.dt)
        ):
            count = float(path.t1 - path.t0) / float(path.dt)
            return max(round(count), 1) if count <= _MOST_STORED else None
    return None


def _lengths(
    bound: int | None, every: Count | None, cells: int | None
) -> tuple[int, ...]:
    """Of the nested scans. They change the time and the memory, and never a value."""
    if bound is None:
        return (*_ENDLESS[1:], int(every or cells or _ENDLESS[0]))
    if every is None and bound > _MOST_STORED:
        every = max(cells, bound // _ENDLESS[0]) if cells else math.isqrt(bound)
    if every is None or every >= bound:
        return (max(bound, 1),)
    return -(-bound // int(every)), int(every)


def _is_dear(operation: Any, /, *_: Any, **__: Any) -> bool:
    """Whether to store a result, and not recompute it."""
    return operation.name in ("dot_general", "conv_general_dilated")


def _scan(
    lengths: tuple[int, ...],
    policy: Any,
    cond: Callable,
    body: Callable,
    state: Any,
    **options: Any,
) -> Any:
    bound, buffers = options["max_steps"], options["buffers"]

    def goes_on(state: Any) -> Any:
        return cond(state) & (True if bound is None else attempt(state).count < bound)

    def step(state: Any) -> Any:
        # This leaves alone the members of a batch that have finished.
        return eqxi.while_loop(
            goes_on, body, state, max_steps=1, buffers=buffers, kind="bounded"
        )

    state = jax.tree.map(jnp.asarray, state)
    return bounded_loop(goes_on, step, state, lengths, policy)


def _saving_loop(*arguments: Any, checkpoints: int, **options: Any) -> Any:
    """Diffrax's loop over the save times within a step, of which there are mostly few."""
    return eqxi.while_loop(*arguments, kind="bounded", base=4, **options)


def _plain_loop(*arguments: Any, checkpoints: Any = None, **options: Any) -> Any:
    return eqxi.while_loop(*arguments, kind="lax", **options)


def _prepared(solver: Any) -> Any:
    if is_ours(solver):
        return Unfenced(solver)
    if isinstance(solver, dfx.AbstractWrappedSolver):
        return eqx.tree_at(lambda x: x.solver, solver, _prepared(solver.solver))
    return with_bounded_stages(solver)


class _Record(NamedTuple):
    """The accepted steps of a solve, and the start of the one that would follow."""

    starts: Array
    ends: Array
    jumps: Array


class _Replay(dfx.AbstractStepSizeController):
    """Takes the first `count` steps of a record, and accepts them all."""

    record: _Record
    count: Array

    def wrap(self, direction: Any) -> "_Replay":
        return self

    def init(self, *_: Any) -> tuple[Array, Array]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.record.ends[0], jnp.zeros_like(self.count)

    def adapt_step_size(self, *arguments: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        i = arguments[-1] + 1
        result = dfx.RESULTS.where(
            i < self.count, dfx.RESULTS.successful, dfx.RESULTS.max_steps_reached
        )
        return True, *(x[i] for x in self.record), i, result


def _recorded(adjoint: dfx.AbstractAdjoint, **arguments: Any) -> tuple[Any, _Record]:
    """The solve on a plain loop, and its accepted steps."""
    records = []

    def loop(
        cond: Callable, body: Callable, state: Any, *, max_steps: int, buffers: Any
    ) -> Any:
        def noted(state: Any, record: _Record) -> tuple[Any, _Record]:
            # A step that is tried again is written over.
            now = attempt(state)
            return state, _Record(
                *(x.at[now.accepted].set(y) for x, y in zip(record, now, strict=False))
            )

        empty = (jnp.full(max_steps + 1, x) for x in attempt(state)[:3])
        state, record = _plain_loop(
            lambda x: cond(x[0]),
            lambda x: noted(body(x[0]), x[1]),
            (state, _Record(*empty)),
            max_steps=max_steps,
            buffers=lambda x: [*buffers(x[0]), *x[1]],
        )
        records.append(record)
        return state

    outcome = run_loop(
        adjoint, inner_while_loop=_plain_loop, outer_while_loop=loop, **arguments
    )
    return outcome, records[0]


class ScanAdjoint(dfx.AbstractAdjoint):
    """Backpropagates through a solve as through a hand-written `lax.scan`.

    Use it for `grad` around `vmap`, as in training a neural SDE. There the default
    adjoint keeps a gradient of the parameters for each path, and this one sums them as
    it goes. The gradients are the same. It takes any solver, and forward mode too.

    Adaptive steps are recorded, and the accepted ones differentiated, so rejections cost
    nothing backwards and no step is chosen twice. Time and memory follow `max_steps`, so
    keep that tight: for fixed steps, make it their number.

    Args:
        checkpoint_every: Stores the state once in this many steps, and recomputes the
            rest in the backward pass. The square root of the steps takes least memory. By
            default all are stored, unless `max_steps` is above 1024.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        terms = sde.terms(dsp.LevyGrid(0, 1, 0.1, (), key))
        options = {"adjoint": dsp.ScanAdjoint(), "max_steps": 10}
        dfx.diffeqsolve(terms, dsp.ShiftedODE(), 0, 1, 0.1, 1.0, **options)
        ```
    """

    checkpoint_every: Count | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.checkpoint_every is not None:
            checks.count("checkpoint_every", self.checkpoint_every)

    def loop(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        *,
        solver: Any,
        throw: bool,
        passed_solver_state: bool,
        passed_controller_state: bool,
        **arguments: Any,
    ) -> Any:
        controller, bound = arguments["stepsize_controller"], arguments["max_steps"]
        if type(controller) is dfx.StepTo:
            bound = min(len(controller.ts) - 1, bound or len(controller.ts))
        arguments["solver"] = _prepared(solver)
        cells = _cells(arguments["terms"])
        lengths = _lengths(bound, self.checkpoint_every, cells)
        # Room for results is filled even if no step uses it, as a saved time's seldom
        # does.
        saves = jax.tree.leaves(
            arguments["saveat"].subs, lambda x: isinstance(x, dfx.SubSaveAt)
        )
        is_full = all(x.ts is None for x in saves) and (
            len(lengths) == 1 or lengths[-1] == cells
        )
        differentiable = functools.partial(
            run_loop,
            self,
            inner_while_loop=_saving_loop,
            outer_while_loop=functools.partial(
                _scan, lengths, _is_dear if is_full else None
            ),
        )
        if type(controller) in (dfx.ConstantStepSize, dfx.StepTo, ListedSteps):
            return differentiable(**arguments)
        if bound is None:
            raise ValueError(
                "`ScanAdjoint` needs a bound on the steps, to record adaptive ones; got "
                "`max_steps=None`. Pass an integer."
            )

        (final, stats), record = without_derivatives(lambda: _recorded(self, **arguments))
        replay, silent = _Replay(record, attempt(final).accepted), dfx.NoProgressMeter()
        end, counter = replay.init()
        # The last step ends at `t1` itself, which may have a derivative.
        end = jnp.where(end < arguments["t1"], end, arguments["t1"])
        start = with_fields(
            arguments["init_state"],
            tnext=end,
            made_jump=record.jumps[0],
            controller_state=counter,
            progress_meter_state=silent.init(),
        )
        changes = {
            "stepsize_controller": replay,
            "progress_meter": silent,
            "init_state": start,
        }
        twin, _ = differentiable(**arguments | changes)
        own = ("controller_state", "progress_meter_state", "result")
        twin = with_fields(twin, **{name: getattr(final, name) for name in own})
        return with_derivative_of(final, twin), stats
