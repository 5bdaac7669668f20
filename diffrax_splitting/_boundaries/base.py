"""What `until` and `survival` share, as wrappers of a solver."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.loops import without_derivatives
from .._sde.equation import Equation
from .._sde.step import Proposal
from .._solvers.base import AbstractSplitting
from .._solvers.wrappers import AbstractStatefulWrapper
from .._util.types import Field, SolverState
from .distances import Distances
from .limit import longest_step

UNRESOLVED = "is_unresolved"


class AbstractWatcher(AbstractStatefulWrapper):
    """It follows the distances that `solve` got as `name`."""

    solver: eqx.AbstractVar[AbstractSplitting]
    distance: eqx.AbstractVar[Field]
    name: ClassVar[str]

    @property
    def hooks(self) -> tuple[Field, ...]:
        return (*self.solver.hooks, self.distance)

    def distances(self, equation: Equation) -> Distances:
        return Distances(self.name, self.distance, equation)

    def limited(
        self, equation: Equation, proposal: Proposal, state: SolverState, is_inside: Array
    ) -> Array:
        """`longest_step`, which has no limit of its own once the path has left."""
        h = self.solver.longest_step(equation, proposal, state.inner)
        own = proposal._replace(h=jnp.where(is_inside, h, 0))
        limit = without_derivatives(lambda: longest_step(self.distances(equation), own))
        return jnp.where(is_inside, limit, h)


def with_doubt(statistics: dict[str, Array], is_unresolved: Array) -> dict[str, Array]:
    return statistics | {UNRESOLVED: is_unresolved | statistics.get(UNRESOLVED, False)}
