"""The default solver: one rule of the SDE's structure, and of what was asked for."""

import enum

import diffrax as dfx
import equinox as eqx
import jax

from .._analysis.smoothness import Smoothness
from .._protocol.stepper import AbstractStepper
from .._sde.calculus import calculus_of
from .._sde.equation import Equation, equation_at
from .._sde.structure import (
    FEW_MOTIONS,
    commutes,
    has_few_independent_motions,
    structure_of,
)
from .._solvers.engines.model_splitting import own_solver
from .._solvers.exponential.exponential_splitting import ExponentialSplitting
from .._solvers.exponential.modes import linear_terms
from .._solvers.high_order_strang import HighOrderStrang
from .._solvers.other_splittings.levy_leapfrog import LevyLeapfrog
from .._solvers.other_splittings.shifted_ode import ShiftedODE
from .._solvers.other_splittings.strang import Strang
from .._solvers.runge_kutta.ito_runge_kutta import ItoRungeKutta
from .._solvers.runge_kutta.stratonovich_midpoint import StratonovichMidpoint
from .._solvers.shifted_euler import ShiftedEuler
from .._solvers.sort import SORT, is_langevin
from .._solvers.wrappers.converting import Converting
from .._util import checks
from .._util.types import Args, Scalar, Tree


class Aim(enum.Enum):
    CHEAP_STEPS = enum.auto()  # that are stable and right in law, however long they are
    ACCURATE_PATHS = enum.auto()  # as a tolerance asks


def _has_noise_for(solver: AbstractStepper, equation: Equation) -> bool:
    return solver.noise_fields(equation.available) <= equation.available.fields


def _is_costly(equation: Equation, aim: Aim) -> bool:
    """Whether a step should evaluate the diffusion as seldom as it can: if that is a
    network, or if many motions are coupled, so that no cheap step has a high order.
    Accurate paths are worth the further evaluations."""
    if equation.is_additive or aim is Aim.ACCURATE_PATHS:
        return False
    has_many_motions = equation.num_motions > FEW_MOTIONS
    return structure_of(equation).is_network or (
        has_many_motions and not commutes(equation)
    )


def _is_semilinear(equation: Equation) -> bool:
    """Whether there is a `linear_drift`, and no other drift with a flow."""
    linear = linear_terms(equation)
    return bool(linear) and set(equation.with_flows(equation.drifts)) == set(linear)


def _follows_flows(equation: Equation, aim: Aim) -> bool:
    """A flow that is not exact buys stability, but would limit the accuracy."""
    terms = equation.with_flows(equation.drifts + equation.noises)
    return any(aim is Aim.CHEAP_STEPS or term.field.is_exact for term in terms)


def _for_stratonovich(equation: Equation, aim: Aim) -> AbstractStepper:
    if _is_semilinear(equation):
        # Any other choice would be unstable, so a missing K is an error here.
        equation.check_levy_area(set("WHK"), "`ExponentialSplitting`")
        return ExponentialSplitting()
    if is_langevin(equation) and _has_noise_for(SORT(), equation):
        return SORT()
    has_H = "H" in equation.available.fields
    if _follows_flows(equation, aim):
        return HighOrderStrang() if has_H else Strang()
    if _is_costly(equation, aim):
        return StratonovichMidpoint()
    if not has_H:
        return ShiftedEuler() if equation.is_additive else Strang()
    # Its step of the drift has order 4, which decides wherever the noise is weak.
    return ShiftedODE() if equation.is_additive or commutes(equation) else LevyLeapfrog()


def _for_ito(equation: Equation, aim: Aim) -> AbstractStepper:
    kind = own_solver(equation)
    if kind is not None and _has_noise_for(solver := kind(), equation):
        return solver
    if _is_semilinear(equation):
        # It takes the correction back without computing it.
        return Converting(_for_stratonovich(equation, aim), assume_smooth=True)
    if equation.hidden_noises or _converts(equation, aim):
        return Converting(_for_stratonovich(equation, aim))
    is_frozen = _is_costly(equation, aim) or "H" not in equation.available.fields
    return ItoRungeKutta(
        "frozen" if is_frozen else None,
        reversible=structure_of(equation).smoothness < Smoothness.ROUGH,
    )


def _converts(equation: Equation, aim: Aim) -> bool:
    """Whether the Itô correction is safe, as it is for a polynomial, and also pays."""
    if structure_of(equation).smoothness > Smoothness.POLYNOMIAL:
        return False
    if _follows_flows(equation, aim):
        return True
    if _is_costly(equation, aim):
        return False
    # For noise that does not commute, `ItoRungeKutta` has the higher weak order.
    return commutes(equation) or not has_few_independent_motions(equation)


@jax.numpy_dtype_promotion("standard")
def choose_solver(
    terms: dfx.AbstractTerm,
    t0: Scalar,
    y0: Tree,
    args: Args = None,
    *,
    calculus: str | None = None,
) -> dfx.AbstractSolver:
    """The solver that `solve` takes for fixed steps. Give it the same terms.

    It reads the structure of the traced program and no values, so it works under `jit`.
    It finds a model's terms, Langevin terms, flows, a `linear_drift`, additive and
    uncoupled noise and a diffusion that is a network, and respects the Lévy area that the
    Brownian path has. An Itô SDE gets `ItoRungeKutta`, unless its diffusion is provably a
    polynomial in the state. In that case the solver may convert the terms itself.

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

    def choose(terms: dfx.AbstractTerm, y0: Tree, args: Args) -> AbstractStepper:
        return default_solver(equation_at(terms, t0, y0, args), calculus, Aim.CHEAP_STEPS)

    # Arrays are traced, as they are in a solve, so that both see one program.
    return eqx.filter_eval_shape(choose, terms, y0, args)


def default_solver(equation: Equation, calculus: str | None, aim: Aim) -> AbstractStepper:
    is_ito = calculus_of(equation).is_ito(calculus)
    return _for_ito(equation, aim) if is_ito else _for_stratonovich(equation, aim)
