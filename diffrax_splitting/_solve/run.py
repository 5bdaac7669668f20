"""What the fixed and the adaptive loop are given, and what they give back."""

import dataclasses
from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from .._sde.equation import Equation, Increments
from .._sde.interval import Address, Interval
from .._sde.step import Step
from .._solvers.base import AbstractSplitting
from .._util.trees import as_arrays, size_of
from .._util.types import Flag, SolverState, Tree
from .output import Output, Saved
from .schedule import ListedStep, Schedule
from .until import Until

_WIDE = 64


# Diffrax inherits it from Optimistix, where pyright loses its type.
NONFINITE: Any = dfx.RESULTS.nonfinite


class Options(NamedTuple):
    """They change the time and the memory of a loop, and never a value."""

    batch: int  # how many paths run at once, as far as is known
    checkpoint_every: int | None
    progress_meter: dfx.AbstractProgressMeter | None


@dataclasses.dataclass(frozen=True)
class Run:
    """One path's solve. `solver` has prepared `equation`, whose `y` is the start."""

    solver: AbstractSplitting
    equation: Equation
    schedule: Schedule
    output: Output
    options: Options
    until: Until | None  # the wrapper within `solver` that stops at a boundary

    @property
    def may_stop(self) -> bool:
        return self.until is not None

    @property
    def is_wide(self) -> bool:
        """Whether one step has enough numbers to fill the vector units."""
        return size_of(self.equation.y) * self.options.batch >= _WIDE

    def initial_state(self) -> SolverState:
        first = self.schedule.steps(jnp.zeros((), jnp.int32))
        interval = Interval(first.t0, first.t1, first.length)
        return as_arrays(self.solver.initial_state(self.equation, interval))

    def interval(self, step: ListedStep) -> Interval:
        return Interval(
            step.t0,
            step.t1,
            length=step.length,
            address=Address(step.cell),
            needs_error=False,
            is_wide=self.is_wide,
        )

    def advance(
        self,
        interval: Interval,
        increments: Increments,
        y: Tree,
        state: SolverState,
        *,
        inputs: Tree,
        starts_gap: Flag,
    ) -> Step:
        """One step of the solver, on the `inputs` of its gap."""
        arguments = self.output.arguments
        equation = self.equation.with_args(arguments.with_row(inputs))
        # What a solver carries may come from the last gap's inputs or fields.
        if arguments.inputs is not None:
            state = self.solver.renewed_state(equation, interval, y, state, starts_gap)
        return self.solver.advance(equation, interval, increments, y, state)


class Outcome(NamedTuple):
    saved: Saved
    state: SolverState  # the solver's last
    result: dfx.RESULTS
    accepted: Array  # steps
    rejected: Array
    most: int  # steps that the loop could have taken
