"""The errors with which solvers refuse terms that they would get wrong."""

import diffrax as dfx

from .._sde.calculus import calculus_of
from .._sde.equation import Equation
from .._sde.fields import ItoDiffusion


def backsolve_error(solver: dfx.AbstractSolver) -> ValueError:
    return ValueError(
        f"`{type(solver).__name__}` cannot solve the adjoint equation of "
        "`BacksolveAdjoint`, which lacks the structure that it relies on. Use "
        "`adjoint=diffrax.RecursiveCheckpointAdjoint()`, the default."
    )


def wrong_terms_error(
    solver: dfx.AbstractSolver, expected: str, equation: Equation
) -> ValueError:
    got = ", ".join(type(term.original).__name__ for term in equation.terms)
    return ValueError(
        f"`{type(solver).__name__}` takes {expected}; got other terms ({got}). For a "
        "general SDE use `HighOrderStrang`."
    )


def require_additive(solver: dfx.AbstractSolver, equation: Equation) -> None:
    if not equation.is_adjoint and not equation.is_additive:
        raise ValueError(
            f"`{type(solver).__name__}` needs additive noise, but the diffusion "
            "depends on the state `y`. Use `HighOrderStrang`, or if the diffusion "
            "is constant, compute it without the value of `y`."
        )


def check_calculus(solver: dfx.AbstractSolver, equation: Equation, *, ito: bool) -> None:
    """Refuses terms that are marked with the other sense than the solver's."""
    if not ito and not equation.marked(ItoDiffusion):
        return  # This spares the tracing of plain terms.
    calculus = calculus_of(equation)
    if ito and calculus.rules_out(ito=True):
        raise ValueError(
            f"`{type(solver).__name__}` solves Itô SDEs, but got Stratonovich terms, or "
            "those of `to_stratonovich`. Pass the Itô terms themselves, or use "
            "`HighOrderStrang`."
        )
    if calculus.rules_out(ito=ito):
        raise ValueError(
            f"`{type(solver).__name__}` solves Stratonovich SDEs, but got Itô terms. "
            "Pass `to_stratonovich(terms)`, or use `ItoRungeKutta` or a model's own "
            "solver."
        )


def check_is_solver(solver: object) -> None:
    if not isinstance(solver, dfx.AbstractSolver):
        raise TypeError(
            f"`solver` must be a solver, such as `ShiftedRalston()`; got {solver!r}."
        )
