"""A Stratonovich solver for Itô terms."""

import diffrax as dfx
import equinox as eqx

from .._sde.calculus import converted
from .._sde.equation import Equation
from .base import AbstractSplitting
from .wrappers import AbstractWrapper


class Converting(AbstractWrapper, dfx.AbstractItoSolver, dfx.AbstractAdaptiveSolver):
    """Takes Itô terms, and applies `to_stratonovich` for a Stratonovich solver."""

    solver: AbstractSplitting
    assume_smooth: bool = eqx.field(default=False, static=True)

    def prepare(self, equation: Equation) -> Equation:
        return self.solver.prepare(converted(equation, assume_smooth=self.assume_smooth))
