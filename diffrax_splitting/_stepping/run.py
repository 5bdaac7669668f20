"""What the fixed and the adaptive loop are given, and what they give back."""

import dataclasses
import functools
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._analysis.program import Hoisted
from .._backend.tuning import Width, reaches, tuning
from .._protocol.stepper import AbstractStepper, Advance, draw, queries_by_time
from .._sde.equation import Equation, Increments, StepHints
from .._sde.interval import Address, Interval
from .._sde.step import Staleness, Step
from .._sde.structure import has_network
from .._util.trees import as_arrays, size_of
from .._util.types import Flag, Tree
from .events import Events, PathState
from .output import Output, Saved
from .schedule import ListedStep, Schedule


class Options(NamedTuple):
    """They change the time and the memory of a loop, and never a value."""

    batch: int  # how many paths run at once, as far as is known
    checkpoint_every: int | None
    progress_meter: dfx.AbstractProgressMeter | None


@dataclasses.dataclass(frozen=True)
class Run:
    """One path's solve. `events` has prepared `equation`, whose `y` is the start.

    Attributes:
        solver: That of `events`, or `Substeps` of it. It says what noise to draw.
        take_step: `Events.advance`, or several of those within `Substeps`.
    """

    events: Events
    solver: AbstractStepper
    take_step: Advance
    equation: Equation
    schedule: Schedule
    output: Output
    options: Options

    @property
    def size(self) -> int:
        """How many numbers of state one step moves, over the whole batch."""
        return max(size_of(self.equation.y), 1) * self.options.batch

    @property
    def is_wide(self) -> bool:
        return reaches(self.size, tuning().wide_from)

    @functools.cached_property
    def has_formulae(self) -> bool:
        """Whether the fields are cheap, so that the traffic of memory decides."""
        equation = self.equation
        return not has_network(equation, equation.drifts + equation.noises)

    @property
    def has_short_vectors(self) -> bool:
        """Whether a batch would leave the vector units idle if it came first."""
        longest = max(x.size for x in jax.tree.leaves(self.equation.y))
        return (
            1 < longest <= tuning().longest_short_state
            and reaches(self.options.batch, tuning().wide_from)
            and not queries_by_time(self.solver)
            and self.has_formulae
        )

    def lanes(self, width: Width) -> Width | None:
        """With lanes, a meter would show the progress of a few paths as that of all."""
        return width if self.options.progress_meter is None else None

    def equation_in(self, cell: Array) -> Equation:
        """With the arguments of the gap that holds this cell."""
        gap = self.schedule.gap_of(cell)
        return self.equation.with_args(self.output.arguments.in_gap(gap))

    def initial_state(self) -> PathState:
        first = self.schedule.steps(jnp.zeros((), jnp.int32))
        interval = Interval(first.t0, first.t1, first.length)
        return as_arrays(self.events.initial_state(self.equation, interval))

    def interval(self, step: ListedStep) -> Interval:
        return Interval(
            step.t0,
            step.t1,
            length=step.length,
            address=Address(step.cell),
            needs_error=False,
        )

    def draw(self, interval: Interval) -> Increments:
        return draw(self.solver, self.equation, interval)

    def advance(
        self,
        interval: Interval,
        increments: Increments,
        start: Step,
        *,
        inputs: Tree,
        starts_gap: Flag,
    ) -> Step:
        """One step, on the `inputs` of its gap."""
        arguments = self.output.arguments
        hints = StepHints(
            is_wide=self.is_wide,
            has_short_vectors=self.has_short_vectors,
            may_grow_abruptly=self.schedule.may_grow_abruptly,
            has_inputs=arguments.inputs is not None,
        )
        equation = self.equation.with_args(arguments.with_row(inputs), hints)
        if hints.has_inputs:
            own = start._replace(state=start.state.solver)
            staleness = Staleness(has_new_fields=starts_gap)
            renewed = self.solver.renewed_state(equation, interval, own, staleness)
            start = start._replace(state=start.state._replace(solver=renewed))
        return self.take_step(equation, interval, increments, start)


class Outcome(NamedTuple):
    saved: Saved
    state: PathState  # the last
    result: dfx.RESULTS
    accepted: Array  # steps
    rejected: Array
    most: int  # steps that the loop could have taken
    misses_boundary: Array | None = None  # whether no adaptive step could resolve it


def check_keeps_apart(turn: Hoisted) -> None:
    """For the turn of a loop in which the paths of a batch may be at different times."""
    if turn.program.reads_other_members:
        raise ValueError(
            "A function of this solve reads the other paths of a batch, as `lax.pmean` "
            "does. That needs paths that keep in step, but with `until` or tolerances "
            "each has times of its own. Use `dt` or `steps` alone, or make all the "
            "particles one state."
        )
