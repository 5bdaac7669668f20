"""An exponential shifted ODE method, for stiff linear modes."""

from collections.abc import Callable, Set
from typing import ClassVar

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._protocol.method import AbstractMethod
from ..._protocol.refusals import backsolve_error
from ..._protocol.stepper import Orders
from ..._sde.equation import Controls, Equation, Increments
from ..._sde.interval import Interval
from ..._sde.ito import ItoCorrection, correction_of, undoing_drift
from ..._sde.noise import Available
from ..._sde.step import Step
from ..._sde.structure import is_uncoupled
from ..._util import checks
from ..._util.trees import add, magnitude, scaled, subtract
from ..._util.types import Scalar, Tree
from ..engines.discontinuities import switches_in_time
from ..runge_kutta.ito_differences import ItoExpansion
from .modes import Modes, exponents, linear_terms, modes_of


class ExponentialSplitting(
    AbstractMethod, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver
):
    """For stiff SDEs and SPDEs: dy = (rates · y + f(t, y)) dt + g(t, y) ∘ dW.

    Give the first part as `linear_drift(rates)`, beside any other drifts and noises. With
    f constant and additive noise a step has the exact mean and variance however stiff
    the rates, so the step need only resolve f. Where |rate| h is small it tends to
    `ShiftedRalston`, of strong order 1.5. Stiff modes are right in law, not path by path.
    A step takes two evaluations of f, adaptive or not, and reads W, H and K.

    A diffusion that reads the state is held at the step's start, in Itô's form. That is
    stable, and keeps a stiff mode's stationary mean and variance. The strong order on
    slow modes is then 1 or more for scalar and uncoupled noise, and otherwise 0.5.

    Example:
        ```python
        sde = dsp.SDE(dsp.linear_drift(-1e3), lambda t, y, args: 0.5)
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.ExponentialSplitting())
        ```
    """

    orders: ClassVar = Orders(ode=2, strong=1.5, error=1.5, ode_error=2.0)

    def noise_fields(self, available: Available) -> Set[str]:
        return {"W", "H", "K"}

    def check(self, equation: Equation) -> None:
        if equation.is_adjoint:
            raise backsolve_error(self)

    def error_kept(self, equation: Equation, duration: Scalar) -> Tree:
        shares = (jnp.exp(-jnp.maximum(z.real, 0)) for z in exponents(equation, duration))
        return jax.tree.structure(equation.y).unflatten(shares)

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        y0 = start.y
        modes = modes_of(equation, interval, increments, y0)
        controls = equation.drift_controls(interval.h)
        for term in linear_terms(equation):
            del controls[term]

        def each(formula: Callable[..., Array], *trees: Tree) -> Tree:
            values = map(formula, modes, *map(jax.tree.leaves, trees))
            return jax.tree.structure(y0).unflatten(values)

        drift = _drift_in_ito_form(equation, controls, interval)
        first = drift(interval.start, each(Modes.first_stage))
        stage = each(Modes.second_stage, first)
        second = drift(interval.at(modes[0].c), stage)
        curvature = each(Modes.curvature, first, second)
        y1 = each(Modes.last, first, curvature)
        if equation.is_additive:
            error = magnitude(
                curvature, *switches_in_time(equation, interval, increments, y0)
            )
            return Step(y1, error)

        # Neither these terms' factors nor the estimate may see the step's noise.
        at_start = drift(interval.start, y0)
        drifted = each(Modes.drifted, at_start)
        expansion = ItoExpansion(equation, interval, increments, y0, drifted)
        noise = expansion.uncoupled() if is_uncoupled(equation) else expansion.frozen()
        curvature = each(Modes.curvature, at_start, drift(interval.end, drifted))
        y1 = add(y1, 1, each(Modes.damped, noise.higher))
        if not interval.needs_error:
            return Step(y1)
        error = magnitude(curvature, each(Modes.damped, noise.error))
        return Step(y1, error)


def _drift_in_ito_form(
    equation: Equation, controls: Controls, interval: Interval
) -> Callable[[Scalar, Tree], Tree]:
    """h times the drifts in `controls`, plus ½ Σᵢ gᵢ′gᵢ h along the solve's own time."""
    if equation.is_additive:
        return lambda t, y: equation.vf_prod(t, y, controls)
    held = [term for term in controls if isinstance(term.field, ItoCorrection)]
    is_whole = len(held) == 1 and len(held[0].field.noises) == len(equation.noises)

    def from_ito(t: Scalar, y: Tree) -> Tree:
        # Forwards, the correction that the terms hold cancels, and must not leave its
        # NaNs.
        others = {term: x for term, x in controls.items() if term != held[0]}
        undoing = undoing_drift(equation, held[0].field, interval.h, t, y)
        return add(equation.vf_prod(t, y, others), 1, undoing)

    def from_stratonovich(t: Scalar, y: Tree) -> Tree:
        rate = correction_of(equation)(t * equation.direction, y, equation.args)
        change = checks.like_state(scaled(interval.h, rate), y, "The diffusion")
        return subtract(equation.vf_prod(t, y, controls), change)

    return from_ito if is_whole else from_stratonovich
