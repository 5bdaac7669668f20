"""All that happens along a path besides the SDE, and the order in which it happens."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.batch_last import with_batch_last
from .._backend.loops import recomputed
from .._boundaries.limit import Proposal, longest_step
from .._boundaries.survival import Survival
from .._boundaries.until import Stop, Until
from .._jumps.clocks import Clocks, HalfStep, Watcher
from .._jumps.decay import Handover, LinearDecay, Relaxing
from .._jumps.draws import Seed
from .._jumps.jumps import Jumps
from .._protocol.stepper import AbstractStepper
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.step import NONFINITE, Staleness, Step
from .._solvers.exponential.modes import linear_terms
from .._solvers.wrappers.after_step import hooks_within, step_with_change, without_hooks
from .._util.trees import add, as_arrays, difference, subtract, where
from .._util.types import Field, Flag, SolverState, Tree
from .output import void_if

Boundary = Until | Survival
# What each boundary has seen, by the name of its argument.
Watched = dict[str, Any]


def _has_stopped(watched: Watched) -> Flag:
    return watched["until"].has_stopped if "until" in watched else False


class PathState(NamedTuple):
    """All that a path carries from step to step, besides `y`."""

    solver: SolverState
    watched: Watched
    clocks: Clocks | None = None
    has_jumped: Any = None  # since the solver's last step
    rest: Tree = None  # the level to which a linear drift takes it between jumps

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
        """One step. The boundaries see the state after each jump too."""
        now, handover = self._early_jumps(equation, interval, start)
        end = self._solver_step(
            equation, interval, increments, start=now, handover=handover
        )
        now = self._watch_bridge(equation, interval, now, end)
        now = self._late_jumps(equation, interval, now, handover)
        now = self._apply_after_step(equation, interval, now)
        return self._watch_end(equation, interval, now)

    def none(self) -> "Events":
        """The steps of the SDE, in which nothing else happens."""
        return Events(without_hooks(self.solver))

    def _early_jumps(
        self, equation: Equation, interval: Interval, start: Step
    ) -> tuple[Step, Handover | None]:
        half = self._half_step(equation, interval, start=0.0)
        if half is None:
            return start, None
        if half.decay is None:
            return _after_half(half, Relaxing(start.y, None), start), None
        early = half.decay.early(start.y, start.state.rest)
        now = _after_half(half, early, start)
        has_jumped = jnp.any(now.state.clocks.counts != start.state.clocks.counts)
        state = now.state._replace(rest=subtract(early.y, early.transient))
        handover = half.decay.handover(early, now.y, has_jumped)
        return Step(where(has_jumped, now.y, start.y), state=state), handover

    def _solver_step(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        *,
        start: Step,
        handover: Handover | None,
    ) -> Step:
        solver = self.solver
        state: PathState = start.state
        own = Step(start.y if handover is None else handover.start, state=state.solver)
        if state.clocks is not None:
            staleness = Staleness(has_moved=state.has_jumped)
            own = own._replace(
                state=solver.renewed_state(equation, interval, own, staleness)
            )
            state = state._replace(has_jumped=jnp.zeros((), bool))
        step = _in_any_layout(solver.advance, equation, interval, increments, own)
        if handover is not None:
            kept = LinearDecay(equation, interval).kept(handover)
            step = step._replace(y=add(step.y, 1, kept))
            # What the solver carries has not seen that.
            state = state._replace(has_jumped=handover.has_jumped)
        return step._replace(state=state._replace(solver=step.state))

    def _late_jumps(
        self, equation: Equation, interval: Interval, now: Step, handover: Handover | None
    ) -> Step:
        half = self._half_step(equation, interval, start=0.5)
        if half is None:
            return now
        if half.decay is None or handover is None:
            return _after_half(half, Relaxing(now.y, None), now)
        return _after_half(half, half.decay.late(now.y, handover, now.state.rest), now)

    def _half_step(
        self, equation: Equation, interval: Interval, *, start: float
    ) -> HalfStep | None:
        if self.seed_of_jumps is None:
            return None

        def watch_jump(t: Array, y: Tree, watched: Watched) -> Watched:
            for boundary in self.boundaries.values():
                t = boundary.distances.inside(interval, t)
            return self._watch_point(equation, interval, (t, y), watched)

        return HalfStep(
            kinds=self.jumps,
            seed=self.seed_of_jumps,
            watcher=Watcher(watch_jump, _has_stopped),
            equation=equation,
            interval=interval,
            start=start,
            decay=LinearDecay(equation, interval) if linear_terms(equation) else None,
        )

    def _watch_bridge(
        self, equation: Equation, interval: Interval, start: Step, end: Step
    ) -> Step:
        """Once a step has crossed, the path stays at that step's start."""
        before: PathState = start.state
        watched = {
            name: _in_any_layout(
                boundary.across,
                equation,
                interval,
                (start.y, end.y),
                before.watched[name],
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
        return changed._replace(state=state._replace(solver=changed.state))

    def _watch_end(self, equation: Equation, interval: Interval, now: Step) -> Step:
        """At exactly its time, so that a date sees just the state that is saved there."""
        state: PathState = now.state
        is_new = self.after_step is not None or state.rest is not None
        if not is_new and not any(x.distances.switches for x in self.boundaries.values()):
            return now
        point = interval.t1, now.y
        watched = self._watch_point(equation, interval, point, state.watched)
        return now._replace(state=state._replace(watched=watched))

    def _watch_point(
        self, equation: Equation, interval: Interval, point: Tree, before: Watched
    ) -> Watched:
        after = {
            name: _in_any_layout(
                boundary.at_point, equation, interval, point, before[name]
            )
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
            name: boundary.initial_state(interval.t0)
            for name, boundary in self.boundaries.items()
        }
        solver = self.solver.initial_state(equation, interval)
        if self.seed_of_jumps is None:
            return PathState(solver, watched)
        clocks = Clocks.at_start(self.seed_of_jumps, len(self.jumps), equation.y)
        state = PathState(solver, watched, clocks, has_jumped=jnp.zeros((), bool))
        if not linear_terms(equation):
            return state
        return state._replace(rest=LinearDecay(equation, interval).first_rest())

    def longest_step(
        self, equation: Equation, proposal: Proposal, state: PathState
    ) -> Array:
        """The proposed adaptive step, or a shorter one that resolves the boundaries."""
        for name, boundary in self.boundaries.items():
            is_inside = state.watched[name].is_inside
            h = longest_step(boundary.distances.on(equation), proposal, is_inside)
            proposal = proposal._replace(h=h)
        return proposal.h

    def running_statistics(self, state: PathState) -> dict[str, Array]:
        """The entries of `stats` that have a value at each listed time."""
        if "survival" not in state.watched:
            return {}
        # Otherwise a gradient would store every term of this formula, at each step.
        chance_of = recomputed(lambda survival: survival.chance)
        return {"survival": chance_of(state.watched["survival"])}

    def statistics(
        self,
        state: PathState,
        running: dict[str, Array],
        *,
        num_steps: Array,
        equation_in: Callable[[Array], Equation],
    ) -> dict[str, Array]:
        """All the events' entries of `stats`, given those at the listed times."""
        statistics = dict(running)
        doubts = []
        if "until" in self.boundaries:
            doubts.append(state.watched["until"].is_unresolved)
        survival = self.boundaries.get("survival")
        if isinstance(survival, Survival):
            last, chances = state.watched["survival"], running["survival"]
            has_doubt = survival.is_unresolved(
                last, chances, num_steps=num_steps, equation_in=equation_in
            )
            doubts.append(has_doubt)
            chances = survival.with_right_derivative(chances, last, equation_in)
            statistics["survival"] = void_if(has_doubt, chances)
        if doubts:
            statistics["is_unresolved"] = functools.reduce(jnp.logical_or, doubts)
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


def _in_any_layout(
    part: Callable[..., Tree], equation: Equation, interval: Interval, *varying: Tree
) -> Tree:
    """`part(equation, interval, *varying)`, laid out as a batch runs it the fastest."""
    part = functools.partial(part, equation, interval)
    if not equation.hints.has_short_vectors:
        return part(*varying)
    return with_batch_last(part, *varying)


def _after_half(half: HalfStep, start: Relaxing, now: Step) -> Step:
    state: PathState = now.state
    assert state.clocks is not None
    end = half.run(start, as_arrays(state.watched), state.clocks)
    state = state._replace(
        watched=end.watched,
        clocks=end.clocks,
        has_jumped=state.has_jumped | jnp.any(end.clocks.counts != state.clocks.counts),
    )
    if half.decay is not None:
        state = state._replace(rest=difference(end.y, end.transient))
    return now._replace(y=end.y, state=state)
