"""A Stratonovich solver for Itô terms."""

import diffrax as dfx
import equinox as eqx

from ..._protocol.stepper import AbstractStepper
from ..._protocol.wrappers import AbstractWrapper
from ..._sde.calculus import converted
from ..._sde.equation import Equation


class Converting(AbstractWrapper, dfx.AbstractItoSolver, dfx.AbstractAdaptiveSolver):
    """Takes Itô terms, and applies `to_stratonovich` for a Stratonovich solver."""

    solver: AbstractStepper
    assume_smooth: bool = eqx.field(default=False, static=True)

    def prepare(self, equation: Equation) -> Equation:
        return self.solver.prepare(converted(equation, assume_smooth=self.assume_smooth))
