"""The chance that a path has stayed inside, given the ends of its steps."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.step import Proposal, Step
from .._solvers.base import AbstractSplitting
from .._util.trees import where
from .._util.types import Field, Scalar, SolverState, Tree
from .base import AbstractWatcher, with_doubt
from .bridge import Bridge, Taken
from .distances import least, product_of

# A step that is less likely than this to have left does no harm if it is unresolved.
_NEGLIGIBLE = 1e-3
# Beyond this exponent the chance of a dip is below any rounding.
_NEVER = 100.0


class Surviving(NamedTuple):
    inner: SolverState
    chance: Array
    riskiest: Taken  # of the steps that ended inside
    risk: Array  # its chance of having left


class Survival(AbstractWatcher):
    solver: AbstractSplitting
    distance: Field
    name: ClassVar = "survival"

    def initial_state(self, equation: Equation, interval: Interval) -> Surviving:
        distances = self.distances(equation)(interval.t0, equation.y)
        chance = jnp.all(distances > 0).astype(distances.dtype)
        return Surviving(
            inner=self.solver.initial_state(equation, interval),
            chance=chance,
            riskiest=Taken.at(interval.t0, equation.y),
            risk=jnp.zeros_like(chance),
        )

    def longest_step(
        self, equation: Equation, proposal: Proposal, state: Surviving
    ) -> Array:
        return self.limited(equation, proposal, state, state.chance > 0)

    def observed(
        self, equation: Equation, interval: Interval, t: Scalar, y: Tree, state: Surviving
    ) -> Surviving:
        has_left = self.distances(equation).any_is_outside(t, y)
        return state._replace(
            inner=self.solver.observed(equation, interval, t, y, state.inner),
            chance=jnp.where(has_left, 0, state.chance),
        )

    def advance(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        state: Surviving,
    ) -> Step:
        step = self.solver.advance(equation, interval, increments, y0, state.inner)
        if interval.is_trial:
            return step._replace(state=state._replace(inner=step.state))

        taken = Taken.of(interval, y0, step.y)
        bridge = Bridge(self.distances(equation), interval, y0, step.y)
        stays = product_of(1 - jnp.exp(-jnp.minimum(bridge.exponents(), _NEVER)))
        stays = jnp.where(bridge.is_outside_at_an_end(), 0, stays)
        stays = equation.reused(stays, interval)
        chance = state.chance * stays

        risk = jnp.where(chance > 0, 1 - stays, 0)
        riskiest, risk = lax.stop_gradient(
            where(risk > state.risk, (taken, risk), (state.riskiest, state.risk))
        )
        return step._replace(state=Surviving(step.state, chance, riskiest, risk))

    def running_statistics(self, state: Surviving) -> dict[str, Array]:
        return self.solver.running_statistics(state.inner) | {"survival": state.chance}

    def statistics(
        self, state: Surviving, equation_in: Callable[[Array], Equation]
    ) -> dict[str, Array]:
        bridge = Bridge.across(
            self.distances(equation_in(state.riskiest.cell)), state.riskiest
        )
        is_unresolved = bridge.is_unresolved(least(bridge.exponents()))
        statistics = self.solver.statistics(state.inner, equation_in)
        return with_doubt(statistics, (state.risk > _NEGLIGIBLE) & is_unresolved)
