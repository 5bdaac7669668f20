"""An adjoint whose loop is a `lax.scan`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from .._backend.loops import (
    MOST_STORED,
    Stage,
    bounded_loop,
    stages_of,
    with_derivative_of,
    without_derivatives,
)
from .._brownian.motion import LevyGrid
from .._dense.inside import Start
from .._diffrax.loop import LoopState, attempt, run_loop
from .._protocol.stepper import AbstractStepper, DiffraxStep, diffrax_step, is_ours
from .._protocol.wrappers import AbstractWrapper
from .._sde.controls import paths_in
from .._sde.interval import Interval
from .._splitting.ode import with_bounded_stages
from .._util import checks
from .._util.trees import rows
from .._util.types import Args, Count, Flag, Scalar, SolverState, Tree


def _cells(terms: Tree) -> int | None:
    """How many cells a grid of plain numbers has: most likely the number of steps."""
    for path in paths_in(terms):
        if isinstance(path, LevyGrid) and not checks.is_traced(
            (path.t0, path.t1, path.dt)
        ):
            count = float(path.t1 - path.t0) / float(path.dt)
            return max(round(count), 1) if count <= MOST_STORED else None
    return None


def _is_worth_storing(operation: core.Primitive, /, *_: object, **__: object) -> bool:
    return operation.name in ("dot_general", "conv_general_dilated")


def _scan(
    stages: list[Stage],
    policy: Callable[..., bool] | None,
    cond: Callable,
    body: Callable,
    state: LoopState,
    *,
    max_steps: int | None,
    buffers: Callable,
) -> LoopState:
    def goes_on(state: LoopState) -> Array:
        return cond(state) & (max_steps is None or attempt(state).count < max_steps)

    def step(_: Array, state: LoopState) -> LoopState:
        # This leaves alone the members of a batch that have finished.
        return eqxi.while_loop(
            goes_on, body, state, max_steps=1, buffers=buffers, kind="bounded"
        )

    return bounded_loop(goes_on, step, jax.tree.map(jnp.asarray, state), stages, policy)


def _saving_loop(*arguments: Any, checkpoints: int, **options: Any) -> Any:
    """Diffrax's loop over the save times within a step, of which there are mostly few."""
    return eqxi.while_loop(*arguments, kind="bounded", base=4, **options)


def _plain_loop(*arguments: Any, checkpoints: Any = None, **options: Any) -> Any:
    return eqxi.while_loop(*arguments, kind="lax", **options)


class _Unfenced(AbstractWrapper, dfx.AbstractWrappedSolver):
    """Steps without `reproducibly`, since this adjoint does not rest on rounding."""

    solver: AbstractStepper

    def step(
        self,
        terms: dfx.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        solver_state: SolverState,
        made_jump: Flag,
    ) -> DiffraxStep:
        start = Start(self.solver, terms, y0, args, solver_state, made_jump)
        return diffrax_step(start, Interval(t0, t1), is_fenced=False)


def _prepared(solver: dfx.AbstractSolver) -> dfx.AbstractSolver:
    if is_ours(solver):
        return _Unfenced(solver)
    if isinstance(solver, dfx.AbstractWrappedSolver):
        return eqx.tree_at(lambda x: x.solver, solver, _prepared(solver.solver))
    return with_bounded_stages(solver)


class StepTimes(NamedTuple):
    """The accepted steps of a solve, and the start of the one that would follow."""

    starts: Array
    ends: Array
    jumps: Array


class RecordedSteps(dfx.AbstractStepSizeController):
    """Takes the first `count` steps of a record, and accepts them all."""

    record: StepTimes
    count: Array

    def wrap(self, direction: Scalar) -> "RecordedSteps":
        return self

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, *unused: object
    ) -> tuple[Array, Array]:
        """The end of the first step, and the controller's state: that step's number."""
        return self.record.ends[0], jnp.zeros_like(self.count)

    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        y1_candidate: Tree,
        args: Args,
        y_error: Tree,
        error_order: Scalar | None,
        controller_state: Array,
    ) -> tuple[bool, Array, Array, Array, Array, dfx.RESULTS]:
        number = controller_state + 1
        result = dfx.RESULTS.where(
            number < self.count, dfx.RESULTS.successful, dfx.RESULTS.max_steps_reached
        )
        step = rows(self.record, number)
        return True, step.starts, step.ends, step.jumps, number, result


class _Recording(NamedTuple):
    state: LoopState
    record: StepTimes


def _recorded(adjoint: dfx.AbstractAdjoint, **arguments: Any) -> tuple[Any, StepTimes]:
    """The solve on a plain loop, and its accepted steps."""
    records = []

    def loop(
        cond: Callable,
        body: Callable,
        state: LoopState,
        *,
        max_steps: int,
        buffers: Callable,
    ) -> LoopState:
        def upcoming(state: LoopState) -> StepTimes:
            now = attempt(state)
            return StepTimes(starts=now.start, ends=now.end, jumps=now.made_jump)

        def noted(both: _Recording) -> _Recording:
            state = body(both.state)
            # A step that is tried again is written over.
            place = attempt(state).accepted
            pairs = zip(both.record, upcoming(state), strict=True)
            record = StepTimes(*(column.at[place].set(new) for column, new in pairs))
            return _Recording(state, record)

        empty = jax.tree.map(lambda x: jnp.full(max_steps + 1, x), upcoming(state))
        state, record = _plain_loop(
            lambda both: cond(both.state),
            noted,
            _Recording(state, empty),
            max_steps=max_steps,
            buffers=lambda both: [*buffers(both.state), *both.record],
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
    nothing backwards and no step is chosen twice. The loop is sized by the cells of a
    `LevyGrid`, or else by `max_steps`. It compiles fastest if that is tight.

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
        solver: dfx.AbstractSolver,
        throw: bool,
        passed_solver_state: bool,
        passed_controller_state: bool,
        **arguments: Any,
    ) -> Any:
        controller = arguments["stepsize_controller"]
        bound = arguments["max_steps"]
        if type(controller) is dfx.StepTo:
            bound = min(len(controller.ts) - 1, bound or len(controller.ts))
        arguments["solver"] = _prepared(solver)
        every = self.checkpoint_every
        stages = stages_of(
            bound,
            likely=_cells(arguments["terms"]),
            checkpoint_every=None if every is None else int(every),
            longest=MOST_STORED,
        )
        # Room for a saved time's step would be filled even if no time used it.
        saves = jax.tree.leaves(
            arguments["saveat"].subs, lambda x: isinstance(x, dfx.SubSaveAt)
        )
        policy = _is_worth_storing if all(x.ts is None for x in saves) else None
        differentiable = functools.partial(
            run_loop,
            self,
            inner_while_loop=_saving_loop,
            outer_while_loop=functools.partial(_scan, stages, policy),
        )
        if type(controller) in (dfx.ConstantStepSize, dfx.StepTo):
            return differentiable(**arguments)
        if bound is None:
            raise ValueError(
                "`ScanAdjoint` needs a bound on the steps, to record adaptive ones; got "
                "`max_steps=None`. Pass an integer."
            )

        (final, stats), record = without_derivatives(lambda: _recorded(self, **arguments))
        replay = RecordedSteps(record, attempt(final).accepted)
        silent = dfx.NoProgressMeter()
        end, counter = replay.init()
        # The last step ends at `t1` itself, which may have a derivative.
        end = jnp.where(end < arguments["t1"], end, arguments["t1"])
        start = dataclasses.replace(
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
        unreplayed = ("controller_state", "progress_meter_state", "result")
        twin = dataclasses.replace(
            twin, **{name: getattr(final, name) for name in unreplayed}
        )
        # The counts are the first solve's, since a replay rejects nothing.
        values, counts = eqx.partition(final, eqx.is_inexact_array)
        has_value = jax.tree.map(eqx.is_inexact_array, final)
        values = with_derivative_of(values, eqx.filter(twin, has_value))
        return eqx.combine(values, counts), stats
