"""Strang's splitting of a step: the jumps for h / 2, the SDE for h, and the jumps."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.step import NONFINITE, Step
from .._solvers.base import AbstractSplitting
from .._solvers.wrappers import AbstractStatefulWrapper
from .._util import checks
from .._util.trees import as_arrays
from .._util.types import Field, SolverState, Tree
from .clocks import Clocks, HalfStep
from .draws import Seed
from .jumps import Jumps, hooks_of


class Jumping(NamedTuple):
    inner: SolverState
    clocks: Clocks
    has_jumped: Array  # since the solver's last step


class WithJumps(AbstractStatefulWrapper):
    solver: AbstractSplitting
    kinds: tuple[Jumps, ...]
    seed: Seed

    @property
    def hooks(self) -> tuple[Field, ...]:
        return (
            *self.solver.hooks,
            *(hook for kind in self.kinds for hook in hooks_of(kind)),
        )

    def prepare(self, equation: Equation) -> Equation:
        message = (
            "`jumps` needs times that increase, since a jump cannot be undone; got times "
            "that decrease. For a reversed process, write its own SDE in `-t`."
        )
        equation = copy.copy(equation)
        equation.y = checks.require(equation.y, equation.direction > 0, message)
        return self.solver.prepare(equation)

    def initial_state(self, equation: Equation, interval: Interval) -> Jumping:
        return Jumping(
            inner=self.solver.initial_state(equation, interval),
            clocks=Clocks.wound(self.seed, len(self.kinds), equation.y),
            has_jumped=jnp.zeros((), bool),
        )

    def advance(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        state: Jumping,
    ) -> Step:
        def half(start: float) -> HalfStep:
            return HalfStep(self.kinds, self.seed, self.solver, equation, interval, start)

        def of_sde(y: Tree, inner: SolverState, has_jumped: Array) -> Step:
            # What the solver carries may come from the state before a jump.
            renewed = self.solver.renewed_state(
                equation, interval, y, inner, is_stale=True
            )
            inner = jax.tree.map(
                lambda new, old: old if new is old else jnp.where(has_jumped, new, old),
                renewed,
                inner,
            )
            return self.solver.advance(equation, interval, increments, y, inner)

        if interval.is_trial:
            step = of_sde(y0, state.inner, state.has_jumped)
            return step._replace(
                state=Jumping(step.state, state.clocks, jnp.zeros((), bool))
            )

        early = half(0.0).run(y0, state.inner, state.clocks)
        has_jumped = state.has_jumped | _has_jumped(state.clocks, early.clocks)
        step = of_sde(early.y, early.inner, has_jumped)
        late = half(0.5).run(step.y, as_arrays(step.state), early.clocks)
        following = Jumping(
            late.inner, late.clocks, _has_jumped(early.clocks, late.clocks)
        )
        return step._replace(y=late.y, state=following)

    def failure(self, state: Jumping) -> dfx.RESULTS:
        clocks = state.clocks
        result = dfx.RESULTS.where(clocks.has_bad_rate, NONFINITE, dfx.RESULTS.successful)
        return dfx.RESULTS.where(
            clocks.has_exploded, dfx.RESULTS.max_steps_reached, result
        )

    def statistics(
        self, state: Jumping, equation_in: Callable[[Array], Equation]
    ) -> dict[str, Array]:
        return self.solver.statistics(state.inner, equation_in) | {
            "num_jumps": jnp.sum(state.clocks.counts),
            "weight": jnp.exp(state.clocks.log_likelihood),
        }


def _has_jumped(before: Clocks, after: Clocks) -> Array:
    return jnp.any(after.counts != before.counts)
