"""The chance that a path has stayed inside, given the ends of its steps."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._sde.equation import Equation
from .._sde.interval import Interval
from .._util.trees import where
from .._util.types import Field, Scalar, Tree
from .bridge import Bridge, Taken
from .distances import Distances, least, product_of

# A step that is less likely than this to have left does no harm if it is unresolved.
_NEGLIGIBLE = 1e-3
# Beyond this exponent the chance of a dip is below any rounding.
_NEVER = 100.0


class SurvivalState(NamedTuple):
    chance: Array
    riskiest: Taken  # of the steps that ended inside
    risk: Array  # its chance of having left

    @property
    def is_inside(self) -> Array:
        return self.chance > 0


@dataclasses.dataclass(frozen=True)
class Survival:
    distance: Field

    def distances(self, equation: Equation) -> Distances:
        return Distances("survival", self.distance, equation)

    def initial_state(self, equation: Equation, t: Scalar) -> SurvivalState:
        distances = self.distances(equation)(t, equation.y)
        chance = jnp.all(distances > 0).astype(distances.dtype)
        return SurvivalState(chance, Taken.at(t, equation.y), jnp.zeros_like(chance))

    def at_point(
        self, equation: Equation, here: Taken, state: SurvivalState
    ) -> SurvivalState:
        has_left = self.distances(equation).any_is_outside(here.interval.t0, here.y0)
        return state._replace(chance=jnp.where(has_left, 0, state.chance))

    def across(
        self, equation: Equation, interval: Interval, ends: Tree, state: SurvivalState
    ) -> SurvivalState:
        bridge = Bridge(self.distances(equation), interval, *ends)
        stays = product_of(1 - jnp.exp(-jnp.minimum(bridge.exponents(), _NEVER)))
        stays = jnp.where(bridge.is_outside_at_an_end(), 0, stays)
        stays = equation.reused(stays, interval)
        chance = state.chance * stays

        risk = jnp.where(chance > 0, 1 - stays, 0)
        taken = Taken.of(interval, *ends)
        riskiest, risk = lax.stop_gradient(
            where(risk > state.risk, (taken, risk), (state.riskiest, state.risk))
        )
        return SurvivalState(chance, riskiest, risk)

    def is_unresolved(
        self, state: SurvivalState, equation_in: Callable[[Array], Equation]
    ) -> Array:
        distances = self.distances(equation_in(state.riskiest.cell))
        bridge = Bridge.across(distances, state.riskiest)
        is_unresolved = bridge.is_unresolved(least(bridge.exponents()))
        return (state.risk > _NEGLIGIBLE) & is_unresolved
