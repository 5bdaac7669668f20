"""The default solver: one rule of the SDE's structure."""

import dataclasses
from typing import Any

import diffrax as dfx
import jax

from .. import _checks as checks
from .._brownian import coordinates
from .._methods.additive import ShiftedEuler
from .._methods.exponential import ExponentialSplitting
from .._methods.general import HighOrderStrang, ShiftedODE, Strang
from .._methods.ito_runge_kutta import ItoRungeKutta
from .._methods.leapfrog import LevyLeapfrog
from .._methods.sort import SORT
from .._models.cir import CIRSplitting
from .._models.diffusion import Diffusion
from .._models.heston import HestonSplitting
from .._solvers.base import AbstractSplitting
from .._solvers.wrappers import Converting
from .._stepping.modes import linear_parts
from .._terms.brackets import is_uncoupled
from .._terms.controls import hides_noise, zero_control
from .._terms.equation import Equation, equation_at
from .._terms.fields import ItoDiffusion, StratonovichDiffusion
from .._terms.ito import count_converted, roughness_of
from .._types import Args, Scalar, Tree

# The Itô correction of coupled noise takes a JVP for each motion.
_MOST_TO_CONVERT = 32


def _takes(solver: AbstractSplitting, equation: Equation) -> bool:
    try:
        solver._check(equation)
    except ValueError:
        return False
    return solver._reads(equation.available) <= equation.available


def _commutes(equation: Equation) -> bool:
    """Whether that is proved. A stated correlation only mixes fields that commute."""

    def is_diffusion(x: Any) -> bool:
        return isinstance(x, Diffusion)

    terms = jax.tree.map(
        lambda x: dataclasses.replace(x, factor=None) if is_diffusion(x) else x,
        equation.terms,
        is_leaf=is_diffusion,
    )
    return is_uncoupled(Equation(terms, equation.t, equation.y, equation.args))


def is_ito(equation: Equation, calculus: str | None) -> bool:
    """Whether the terms as they stand are to be read in Itô's sense, where that
    matters."""
    varying = set(equation.noises) - equation.additive
    varying |= {x for x in equation.signals if hides_noise(x.term)}
    ito = varying & equation.marked(ItoDiffusion)
    settled = len(varying & equation.marked(StratonovichDiffusion)) + count_converted(
        equation
    )
    if not ito and (settled >= len(varying) or calculus == "stratonovich"):
        return False
    if not settled and calculus != "stratonovich" and (calculus or ito == varying):
        return True
    if ito or settled:
        raise ValueError(
            f"The terms must all be in one calculus; got {len(ito)} in Itô's sense and "
            f"{settled} in Stratonovich's or converted, of {len(varying)} that read the "
            f"state, with `calculus={calculus!r}`. Apply `to_stratonovich` once, to all "
            "the Itô terms together."
        )
    raise ValueError(
        "The diffusion depends on the state, so it matters which calculus is meant. For "
        "an Itô SDE pass `calculus='ito'`, or the terms of `to_stratonovich`. For a "
        "Stratonovich one pass `calculus='stratonovich'`."
    )


def _for_stratonovich(equation: Equation) -> AbstractSplitting:
    linear = linear_parts(equation)
    flows = set(equation.with_flows(equation.drifts + equation.noises)) - set(linear)
    if linear and not flows & set(equation.drifts):
        # Any other choice would be unstable, so a missing K is an error here.
        equation.check_levy_area(set("WHK"), "`ExponentialSplitting`")
        return ExponentialSplitting()
    if _takes(SORT(), equation):
        return SORT()
    if "H" not in equation.available:
        return ShiftedEuler() if equation.is_additive and not flows else Strang()
    if flows:
        return HighOrderStrang()
    # Its step of the drift has order 4, which decides wherever the noise is weak.
    return ShiftedODE() if equation.is_additive or _commutes(equation) else LevyLeapfrog()


def _for_ito(equation: Equation) -> AbstractSplitting:
    for own in (CIRSplitting(), HestonSplitting()):
        if _takes(own, equation):
            return own
    solver = _for_stratonovich(equation)
    if isinstance(solver, ExponentialSplitting):
        # It takes the correction back without computing it.
        return Converting(solver, assume_smooth=True)
    motions = coordinates.count([zero_control(x.term) for x in equation.noises])
    is_dear = isinstance(solver, LevyLeapfrog) and motions > _MOST_TO_CONVERT
    if is_dear or roughness_of(equation, equation.noises):
        return ItoRungeKutta()
    return Converting(solver)


@jax.numpy_dtype_promotion("standard")
def choose_solver(
    terms: dfx.AbstractTerm,
    t0: Scalar,
    y0: Tree,
    args: Args = None,
    *,
    calculus: str | None = None,
) -> dfx.AbstractSolver:
    """The solver that `solve` would take for these terms. Give it the same terms.

    It reads the structure of the traced program and no values, so it works under `jit`.
    It finds a model's terms, Langevin terms, flows, a `linear_drift`, additive and
    uncoupled noise and a diffusion that is not smooth, and respects the Lévy area that
    the Brownian path has. For a smooth Itô SDE the solver converts the terms itself.

    Args:
        terms: The terms, as they will go to `diffeqsolve`.
        t0: The start of the solve.
        y0: The initial state.
        args: As for `diffeqsolve`.
        calculus: "stratonovich" or "ito". It must be said if the solution depends on it,
            unless the terms come from an `SDE`, a model or `to_stratonovich`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        terms = sde.terms(dsp.LevyGrid(0, 1, 0.1, (), key))
        solver = dsp.choose_solver(terms, 0.0, 1.0)
        ```
    """
    checks.one_of("calculus", calculus, "ito", "stratonovich")
    return default_solver(equation_at(terms, t0, y0, args), calculus)


def default_solver(equation: Equation, calculus: str | None) -> AbstractSplitting:
    return (
        _for_ito(equation) if is_ito(equation, calculus) else _for_stratonovich(equation)
    )
