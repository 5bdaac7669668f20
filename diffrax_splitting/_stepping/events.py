"""All that happens along a path besides the SDE, and the order in which it happens."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from .._boundaries.bridge import Taken
from .._boundaries.limit import Proposal, longest_step
from .._boundaries.survival import Survival
from .._boundaries.until import Stop, Until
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

Boundary = Until | Survival
# What each boundary has seen, by the name of its argument.
Watched = dict[str, Any]


def _has_stopped(watched: Watched) -> Flag:
    return watched["until"].has_stopped if "until" in watched else False


class PathState(NamedTuple):
    """All that a path carries from step to step, besides `y`."""

    solver: SolverState
    watched: Watched
    clocks: Clocks | None
    has_jumped: Any  # since the solver's last step

    @property
    def has_stopped(self) -> Flag:
        return _has_stopped(self.watched)


@dataclasses.dataclass(frozen=True)
class Events:
    """The arguments of `solve` that act along a path, around the steps of `solver`."""

    solver: AbstractStepper
    jumps: tuple[Jumps, ...] = ()
    seed_of_jumps: Seed | None = None
    boundaries: dict[str, Boundary] = dataclasses.field(default_factory=dict)
    after_step: Field | None = None

    def advance(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        """One step. The boundaries see each jump, and the bridge of the SDE."""
        jumped = self._jump_for_half(equation, interval, start, from_share=0.0)
        now = self._take_solver_step(equation, interval, increments, jumped)
        now = self._watch_bridge(equation, interval, jumped, now)
        now = self._jump_for_half(equation, interval, now, from_share=0.5)
        return self._apply_after_step(equation, interval, now)

    def none(self) -> "Events":
        """The steps of the SDE, in which nothing else happens."""
        return Events(without_hooks(self.solver))

    def _take_solver_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        solver = self.solver
        state: PathState = start.state
        own = Step(start.y, state=state.solver)
        if state.clocks is not None:
            staleness = Staleness(has_moved=state.has_jumped)
            own = own._replace(
                state=solver.renewed_state(equation, interval, own, staleness)
            )
            state = state._replace(has_jumped=jnp.zeros((), bool))
        step = solver.advance(equation, interval, increments, own)
        return step._replace(state=state._replace(solver=step.state))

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
                has_stopped=_has_stopped,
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
        before: PathState = start.state
        watched = {
            name: boundary.across(
                equation, interval, (start.y, end.y), before.watched[name]
            )
            for name, boundary in self.boundaries.items()
        }
        state: PathState = end.state._replace(watched=watched)
        if "until" not in watched:
            return end._replace(state=state)

        held = state._replace(
            solver=before.solver, watched=before.watched | {"until": watched["until"]}
        )
        y, state = where(state.has_stopped, (start.y, held), (end.y, state))
        result = end.result
        if result is not None:
            result = dfx.RESULTS.where(before.has_stopped, dfx.RESULTS.successful, result)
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
            has_stopped=state.has_stopped,
        )
        watched = self._watch_point(
            equation, interval, interval.t1, changed.y, state.watched
        )
        state = state._replace(solver=changed.state, watched=watched)
        return changed._replace(state=state)

    def _watch_point(
        self, equation: Equation, interval: Interval, t: Scalar, y: Tree, before: Watched
    ) -> Watched:
        here = Taken.at(t, y, interval.address)
        after = {
            name: boundary.at_point(equation, here, before[name])
            for name, boundary in self.boundaries.items()
        }
        return where(_has_stopped(before), before, after)

    # What a loop asks before its steps, between them, and after them.

    @property
    def may_stop(self) -> bool:
        return "until" in self.boundaries

    @property
    def has_hooks(self) -> bool:
        """Whether a step calls any of the user's functions besides the fields."""
        has_own = self.boundaries or self.jumps or self.after_step is not None
        return bool(has_own or hooks_within(self.solver))

    def prepare(self, equation: Equation) -> Equation:
        if self.jumps:
            equation = equation.forwards_only(
                "`jumps` needs times that increase, since a jump cannot be undone; got "
                "times that decrease. For a reversed process, write its own SDE in `-t`."
            )
        return self.solver.prepare(equation)

    def initial_state(self, equation: Equation, interval: Interval) -> PathState:
        watched = {
            name: boundary.initial_state(equation, interval.t0)
            for name, boundary in self.boundaries.items()
        }
        solver = self.solver.initial_state(equation, interval)
        if self.seed_of_jumps is None:
            return PathState(solver, watched, clocks=None, has_jumped=None)
        clocks = Clocks.at_start(self.seed_of_jumps, len(self.jumps), equation.y)
        return PathState(solver, watched, clocks, has_jumped=jnp.zeros((), bool))

    def longest_step(
        self, equation: Equation, proposal: Proposal, state: PathState
    ) -> Array:
        """The proposed adaptive step, or a shorter one that resolves the boundaries."""
        for name, boundary in self.boundaries.items():
            is_inside = state.watched[name].is_inside
            h = longest_step(boundary.distances(equation), proposal, is_inside)
            proposal = proposal._replace(h=h)
        return proposal.h

    def running_statistics(self, state: PathState) -> dict[str, Array]:
        """The entries of `stats` that have a value at each listed time."""
        survival = state.watched.get("survival")
        return {} if survival is None else {"survival": survival.chance}

    def statistics(
        self, state: PathState, equation_in: Callable[[Array], Equation]
    ) -> dict[str, Array]:
        """The entries of `stats` for the whole path. `equation_in` takes a cell."""
        statistics = {}
        for name, boundary in self.boundaries.items():
            is_unresolved = boundary.is_unresolved(state.watched[name], equation_in)
            statistics["is_unresolved"] = is_unresolved | statistics.get(
                "is_unresolved", False
            )
        if state.clocks is not None:
            statistics["num_jumps"] = jnp.sum(state.clocks.counts)
            statistics["weight"] = jnp.exp(state.clocks.log_likelihood)
        return statistics

    def stop(
        self, state: PathState, equation_in: Callable[[Array], Equation]
    ) -> Stop | None:
        until = self.boundaries.get("until")
        is_given = isinstance(until, Until)
        return until.stop(state.watched["until"], equation_in) if is_given else None

    def failure(self, state: PathState) -> dfx.RESULTS | None:
        """Why the path was given up, if it can be."""
        clocks = state.clocks
        if clocks is None:
            return None
        result = dfx.RESULTS.where(clocks.has_bad_rate, NONFINITE, dfx.RESULTS.successful)
        return dfx.RESULTS.where(
            clocks.has_exploded, dfx.RESULTS.max_steps_reached, result
        )
