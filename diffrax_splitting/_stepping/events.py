"""All that happens along a path besides the SDE, and the order in which it happens."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from .._boundaries.bridge import Taken
from .._boundaries.limit import Proposal, longest_step
from .._boundaries.survival import Survival, SurvivalState
from .._boundaries.until import Stop, Until, UntilState
from .._jumps.clocks import Clocks, HalfStep, Watcher
from .._jumps.draws import Seed
from .._jumps.jumps import Jumps
from .._protocol.stepper import AbstractStepper
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.step import NONFINITE, Staleness, Step
from .._solvers.wrappers.after_step import hooks_within, step_with_change, without_hooks
from .._util.trees import as_arrays, where
from .._util.types import Field, Flag, Scalar, SolverState, Tree


class Watched(NamedTuple):
    """What the boundaries have seen."""

    until: UntilState | None
    survival: SurvivalState | None

    @property
    def has_stopped(self) -> Flag:
        return False if self.until is None else self.until.has_stopped


class PathState(NamedTuple):
    """All that a path carries from step to step, besides `y`."""

    solver: SolverState
    watched: Watched
    clocks: Clocks | None
    has_jumped: Array | None  # since the solver's last step


@dataclasses.dataclass(frozen=True)
class Events:
    """The arguments of `solve` that act along a path, around the steps of `solver`."""

    solver: AbstractStepper
    jumps: tuple[Jumps, ...]
    seed_of_jumps: Seed | None
    until: Until | None
    survival: Survival | None
    after_step: Field | None

    def advance(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        state: PathState,
    ) -> Step:
        """One step. The boundaries see each jump, and the bridge of the SDE."""
        start = Step(y0, state=state)
        jumped = self._jump_for_half(equation, interval, start, from_share=0.0)
        now = _solver_step(self.solver, equation, interval, increments, start=jumped)
        now = self._watch_bridge(equation, interval, jumped, now)
        now = self._jump_for_half(equation, interval, now, from_share=0.5)
        return self._apply_after_step(equation, interval, now)

    def advance_alone(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        state: PathState,
    ) -> Step:
        """One step of the SDE in which nothing else happens, for an error estimate."""
        solver = without_hooks(self.solver)
        start = Step(y0, state=state)
        return _solver_step(solver, equation, interval, increments, start=start)

    def _jump_for_half(
        self, equation: Equation, interval: Interval, now: Step, *, from_share: float
    ) -> Step:
        state: PathState = now.state
        if state.clocks is None or self.seed_of_jumps is None:
            return now
        half = HalfStep(
            kinds=self.jumps,
            seed=self.seed_of_jumps,
            watcher=Watcher(
                at_point=functools.partial(self._watch_point, equation, interval),
                has_stopped=lambda watched: watched.has_stopped,
            ),
            equation=equation,
            interval=interval,
            start=from_share,
        )
        end = half.run(now.y, as_arrays(state.watched), state.clocks)
        has_jumped = state.has_jumped | jnp.any(end.clocks.counts != state.clocks.counts)
        state = PathState(state.solver, end.watched, end.clocks, has_jumped)
        return now._replace(y=end.y, state=state)

    def _watch_bridge(
        self, equation: Equation, interval: Interval, start: Step, end: Step
    ) -> Step:
        """Once a step has crossed, the path stays at that step's start."""
        before: Watched = start.state.watched
        ends = start.y, end.y
        after = before
        if self.survival is not None and before.survival is not None:
            survival = self.survival.across(equation, interval, ends, before.survival)
            after = after._replace(survival=survival)
        if self.until is None or before.until is None:
            return end._replace(state=end.state._replace(watched=after))

        until = self.until.across(equation, interval, ends, before.until)
        y, solver, survival = where(
            until.has_stopped,
            (start.y, start.state.solver, before.survival),
            (end.y, end.state.solver, after.survival),
        )
        result = end.result
        if result is not None:
            result = dfx.RESULTS.where(before.has_stopped, dfx.RESULTS.successful, result)
        state = end.state._replace(solver=solver, watched=Watched(until, survival))
        return Step(y, end.error, state, result)

    def _apply_after_step(
        self, equation: Equation, interval: Interval, now: Step
    ) -> Step:
        if self.after_step is None:
            return now
        state: PathState = now.state
        changed = step_with_change(
            self.solver,
            self.after_step,
            equation,
            interval,
            step=now._replace(state=state.solver),
            has_stopped=state.watched.has_stopped,
        )
        watched = self._watch_point(
            equation, interval, interval.t1, changed.y, state.watched
        )
        state = state._replace(solver=changed.state, watched=watched)
        return changed._replace(state=state)

    def _watch_point(
        self, equation: Equation, interval: Interval, t: Scalar, y: Tree, before: Watched
    ) -> Watched:
        until, survival = before
        if self.survival is not None and survival is not None:
            tested = self.survival.at_point(equation, t, y, survival)
            survival = where(before.has_stopped, survival, tested)
        if self.until is not None and until is not None:
            until = self.until.at_point(equation, Taken.at(t, y, interval.address), until)
        return Watched(until, survival)

    # What a loop asks before its steps, between them, and after them.

    @property
    def has_boundary(self) -> bool:
        return self.until is not None or self.survival is not None

    @property
    def has_hooks(self) -> bool:
        """Whether a step calls any of the user's functions besides the fields."""
        has_own = self.has_boundary or self.jumps or self.after_step is not None
        return bool(has_own or hooks_within(self.solver))

    def prepare(self, equation: Equation) -> Equation:
        if self.jumps:
            equation = equation.forwards_only(
                "`jumps` needs times that increase, since a jump cannot be undone; got "
                "times that decrease. For a reversed process, write its own SDE in `-t`."
            )
        return self.solver.prepare(equation)

    def initial_state(self, equation: Equation, interval: Interval) -> PathState:
        watched = Watched(
            until=self.until and self.until.initial_state(equation, interval.t0),
            survival=self.survival and self.survival.initial_state(equation, interval.t0),
        )
        solver = self.solver.initial_state(equation, interval)
        if self.seed_of_jumps is None:
            return PathState(solver, watched, clocks=None, has_jumped=None)
        clocks = Clocks.at_start(self.seed_of_jumps, len(self.jumps), equation.y)
        return PathState(solver, watched, clocks, has_jumped=jnp.zeros((), bool))

    def longest_step(
        self, equation: Equation, proposal: Proposal, state: PathState
    ) -> Array:
        """The proposed adaptive step, or a shorter one that resolves the boundaries."""
        until, survival = state.watched
        if self.survival is not None and survival is not None:
            distances = self.survival.distances(equation)
            h = longest_step(distances, proposal, is_inside=survival.chance > 0)
            proposal = proposal._replace(h=h)
        if self.until is not None and until is not None:
            distances = self.until.distances(equation)
            return longest_step(distances, proposal, is_inside=~until.has_stopped)
        return proposal.h

    def running_statistics(self, state: PathState) -> dict[str, Array]:
        """The entries of `stats` that have a value at each listed time."""
        survival = state.watched.survival
        return {} if survival is None else {"survival": survival.chance}

    def statistics(
        self, state: PathState, equation_in: Callable[[Array], Equation]
    ) -> dict[str, Array]:
        """The entries of `stats` for the whole path. `equation_in` takes a cell."""
        until, survival = state.watched
        statistics = {}
        doubts = []
        if self.survival is not None and survival is not None:
            doubts.append(self.survival.is_unresolved(survival, equation_in))
        if self.until is not None and until is not None:
            doubts.append(self.until.is_unresolved(until, equation_in))
        if doubts:
            statistics["is_unresolved"] = functools.reduce(jnp.logical_or, doubts)
        if state.clocks is not None:
            statistics["num_jumps"] = jnp.sum(state.clocks.counts)
            statistics["weight"] = jnp.exp(state.clocks.log_likelihood)
        return statistics

    def stop(
        self, state: PathState, equation_in: Callable[[Array], Equation]
    ) -> Stop | None:
        until = state.watched.until
        if self.until is None or until is None:
            return None
        return self.until.stop(until, equation_in)

    def failure(self, state: PathState) -> dfx.RESULTS | None:
        """Why the path was given up, if it can be."""
        clocks = state.clocks
        if clocks is None:
            return None
        result = dfx.RESULTS.where(clocks.has_bad_rate, NONFINITE, dfx.RESULTS.successful)
        return dfx.RESULTS.where(
            clocks.has_exploded, dfx.RESULTS.max_steps_reached, result
        )


def _solver_step(
    solver: AbstractStepper,
    equation: Equation,
    interval: Interval,
    increments: Increments,
    *,
    start: Step,
) -> Step:
    state: PathState = start.state
    carried = state.solver
    if state.has_jumped is not None:
        staleness = Staleness(has_moved=state.has_jumped)
        carried = solver.renewed_state(equation, interval, start.y, carried, staleness)
        state = state._replace(has_jumped=jnp.zeros((), bool))
    step = solver.advance(equation, interval, increments, start.y, carried)
    return step._replace(state=state._replace(solver=step.state))
