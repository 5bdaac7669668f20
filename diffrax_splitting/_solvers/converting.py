"""A Stratonovich solver for Itô terms."""

import diffrax as dfx
import equinox as eqx

from .._diffrax.terms import wrap
from .._sde.equation import Equation
from .._sde.ito import to_stratonovich
from .base import AbstractSplitting
from .wrappers import AbstractWrapper


class Converting(AbstractWrapper, dfx.AbstractItoSolver, dfx.AbstractAdaptiveSolver):
    """Takes Itô terms, and applies `to_stratonovich` for a Stratonovich solver."""

    solver: AbstractSplitting
    assume_smooth: bool = eqx.field(default=False, static=True)

    def prepare(self, equation: Equation) -> Equation:
        converted = to_stratonovich(
            dfx.MultiTerm(*(term.original for term in equation.terms)),
            assume_smooth=self.assume_smooth,
        )
        wrapped = wrap(converted, equation.direction)
        return self.solver.prepare(
            Equation(wrapped, equation.t, equation.y, equation.args)
        )
