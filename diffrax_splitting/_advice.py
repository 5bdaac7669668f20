"""Picks the solver that the manual would advise."""

from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np

from . import _checks as checks
from ._methods.additive import ShiftedEuler, ShiftedRalston
from ._methods.exponential import ExponentialSplitting, linear_parts
from ._methods.general import HighOrderStrang, Strang
from ._methods.leapfrog import LevyLeapfrog
from ._methods.sort import SORT
from ._models.cir import CIRSplitting
from ._models.heston import HestonSplitting
from ._solvers.base import AbstractSplitting
from ._terms.brackets import colours, equation_at, noise_commutes, product_of
from ._terms.controls import hides_noise
from ._terms.equation import Equation
from ._terms.ito import is_correction
from ._types import Args, Scalar, Tree

# `noise_commutes` takes the square of this many JVPs.
_MOST_TO_COMPARE = 128
_NEARBY_STATES = 4


def _takes(solver: AbstractSplitting, equation: Equation) -> bool:
    if not solver._reads(equation.available) <= equation.available:
        return False
    try:
        solver._init(
            solver._equation(equation.terms, equation.t, equation.y, equation.args)
        )
    except ValueError:
        return False
    return True


def _seems_to_commute(equation: Equation) -> bool:
    """Both answers lead to a solver that converges, so a mistake costs only speed."""
    product, zero = product_of(equation, equation.noises, equation.t)
    if colours(product, product, equation.y, zero).max(initial=0) == 0:
        return True
    if zero.size > _MOST_TO_COMPARE:
        return False
    random = np.random.default_rng(0)

    def nearby(x: Any) -> Any:
        return x + jnp.asarray(0.1 * (abs(x) + 0.1) * random.random(x.shape), x.dtype)

    return all(
        noise_commutes(
            equation.terms,
            equation.t + i / 100,
            jax.tree.map(nearby, equation.y),
            equation.args,
        )
        for i in range(_NEARBY_STATES)
    )


def _check_calculus(equation: Equation, calculus: str | None) -> None:
    if calculus == "stratonovich":
        return
    if calculus is None and any(is_correction(part.term) for part in equation.parts):
        return
    if calculus is None:
        problem = (
            "The diffusion depends on the state, so it matters which calculus is meant."
        )
    else:
        problem = "The general solvers take Stratonovich terms; got `calculus='ito'`."
    raise ValueError(
        f"{problem} For an Itô SDE, pass `to_stratonovich(terms)` both here and to "
        "`diffeqsolve`. For a Stratonovich one, pass `calculus='stratonovich'`."
    )


@jax.numpy_dtype_promotion("standard")
def choose_solver(
    terms: dfx.AbstractTerm,
    t0: Scalar,
    y0: Tree,
    args: Args = None,
    *,
    calculus: str | None = None,
) -> dfx.AbstractSolver:
    """Looks at an SDE once, outside `jit`, and returns the solver to use for it.

    It finds a model's terms, Langevin terms, a `linear_drift` and additive noise
    exactly, and respects the Lévy area that the Brownian path has. Whether other noise
    commutes it may have to judge from states near `y0`; either solver that this decides
    between converges for any noise.

    Args:
        terms: The terms, as they will go to `diffeqsolve`.
        t0: The start of the solve.
        y0: The initial state.
        args: As for `diffeqsolve`.
        calculus: "stratonovich" or "ito". It must be said if the solution depends on it,
            unless the terms come from a model or from `to_stratonovich`.
    """
    if calculus not in (None, "ito", "stratonovich"):
        raise ValueError(f"`calculus` must be 'ito' or 'stratonovich'; got {calculus!r}.")
    if checks.is_traced((terms, t0, y0, args)) or checks.is_traced(jnp.zeros(()) + 0):
        raise ValueError(
            "`choose_solver` needs the values of its arguments, but was called under "
            "`jit`, `vmap` or `grad`. Call it once outside, and pass the solver in."
        )
    equation = equation_at(terms, t0, y0, args)
    has_H = "H" in equation.available
    if equation.is_ito:
        for solver in (CIRSplitting(), HestonSplitting()):
            if calculus != "stratonovich" and _takes(solver, equation):
                return solver
        raise ValueError(
            "These are a model's Itô terms, but its own solver cannot take them as they "
            "are. Check `y0` and that the Brownian path has H, or pass "
            "`to_stratonovich(terms)` both here and to `diffeqsolve`."
        )
    if equation.additive != set(equation.noises) or any(
        map(hides_noise, (x.term for x in equation.signals))
    ):
        _check_calculus(equation, calculus)
    if linear_parts(equation) and equation.additive == set(equation.noises):
        # Any other choice would be unstable, so a missing K is an error here.
        equation.check_levy_area(set("WHK"), "`ExponentialSplitting`")
        return ExponentialSplitting()
    has_flow = bool(equation.with_flows(equation.drifts + equation.noises))
    for solver in (SORT(), *([] if has_flow else [ShiftedRalston(), ShiftedEuler()])):
        if _takes(solver, equation):
            return solver
    if not has_H:
        return Strang()
    if has_flow or _seems_to_commute(equation):
        return HighOrderStrang()
    return LevyLeapfrog()
