"""The base of the solvers that each serve one model."""

from typing import ClassVar

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._dense.inside import Tabulation
from ..._protocol.method import AbstractMethod
from ..._protocol.refusals import backsolve_error, wrong_terms_error
from ..._sde.equation import Equation
from ..._sde.fields import ItoDiffusion
from ..._util import checks


def own_solver(equation: Equation) -> type["AbstractModelSplitting"] | None:
    """The solver that a model names, if these are just its two Itô terms."""
    is_a_pair = len(equation.drifts) == len(equation.noises) == 1 and not equation.signals
    if not is_a_pair or not equation.marked(ItoDiffusion):
        return None
    first, second = (getattr(term.field, "own_solver", None) for term in equation.terms)
    return first if first is second else None


class AbstractModelSplitting(AbstractMethod, dfx.AbstractItoSolver):
    """A solver for one model's Itô terms.

    Its state is a zero that has passed the checks of `y0`. Each step adds it to the
    solution, so that the compiler cannot drop those checks as unused.
    """

    model_name: ClassVar[str]

    @property
    def tabulation(self) -> Tabulation:
        return Tabulation.NO_TERM

    def check(self, equation: Equation) -> None:
        if equation.is_adjoint:
            raise backsolve_error(self)
        kind = own_solver(equation)
        if kind is None or not isinstance(self, kind):
            expected = f"`{self.model_name}(...).terms(bm)`, unchanged"
            raise wrong_terms_error(self, expected, equation)

    def _checked_zero(
        self, equation: Equation, conditions: list[checks.Condition]
    ) -> Array:
        zero = jnp.zeros((), jax.tree.leaves(equation.y)[0].dtype)
        return zero if equation.is_verified else checks.require_all(zero, conditions)
