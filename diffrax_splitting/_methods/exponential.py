"""An exponential shifted ODE method, for stiff linear modes."""

from collections.abc import Callable, Set
from typing import ClassVar

import diffrax as dfx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._solvers.base import AbstractSplitting, Orders, backsolve_error
from .._stepping.differences import ito_terms
from .._stepping.engine import Clock, Step, switches
from .._stepping.modes import Modes, exponents, linear_parts, modes_of
from .._stepping.ode import add, magnitude
from .._terms.equation import Controls, Equation, Increments
from .._terms.ito import ItoCorrection
from .._types import Flag, Scalar, Tree


class ExponentialSplitting(
    AbstractSplitting, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver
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

    def _reads(self, available: Set[str]) -> Set[str]:
        return {"W", "H", "K"}

    def _check(self, equation: Equation) -> None:
        if equation.is_adjoint:
            raise backsolve_error(self)

    def _kept(self, equation: Equation, duration: Scalar) -> Tree:
        shares = (jnp.exp(-jnp.maximum(z.real, 0)) for z in exponents(equation, duration))
        return jax.tree.structure(equation.y).unflatten(shares)

    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: None,
        made_jump: Flag,
    ) -> Step:
        modes = modes_of(equation, increments, clock, y0)
        controls = equation.drift_controls(clock.h)
        for part in linear_parts(equation):
            del controls[part]

        def each(formula: Callable[..., Array], *trees: Tree) -> Tree:
            values = map(formula, modes, *map(jax.tree.leaves, trees))
            return jax.tree.structure(y0).unflatten(values)

        drift = _drift_in_ito_form(equation, controls, clock)
        first = drift(clock.t0, each(Modes.first_stage))
        second = drift(clock.at(modes[0].c), each(Modes.second_stage, first))
        bend = each(Modes.bend, first, second)
        y1 = each(Modes.last, first, bend)
        if equation.is_additive:
            error = magnitude(bend, *switches(equation, increments, clock, y0))
            return Step(clock.settled(y1), error)

        # Neither these terms' factors nor the estimate may see the step's noise.
        at_start = drift(clock.t0, y0)
        drifted = each(Modes.drifted, at_start)
        noise = ito_terms(equation, increments, clock, y0, drifted)
        bend = each(Modes.bend, at_start, drift(clock.t1, drifted))
        y1 = add(y1, 1, each(Modes.damped, noise.higher))
        error = magnitude(bend, each(Modes.damped, noise.error))
        return Step(clock.settled(y1), error)


def _drift_in_ito_form(
    equation: Equation, controls: Controls, clock: Clock
) -> Callable[[Scalar, Tree], Tree]:
    """h times the drifts in `controls`, plus ½ Σᵢ gᵢ′gᵢ h along the solve's own time."""
    if equation.is_additive:
        return lambda t, y: equation.slope(t, y, controls)
    held = [part for part in controls if isinstance(part.field, ItoCorrection)]
    own = ItoCorrection(tuple(part.term for part in equation.noises), None, True)
    is_whole = len(held) == 1 and len(held[0].field.noises) == len(own.noises)
    # Forwards, a correction that the terms hold cancels, and must not leave its NaNs.
    weight = clock.h * (1 - equation.direction) if is_whole else clock.h
    if is_whole:
        own, controls = held[0].field, {x: c for x, c in controls.items() if x != held[0]}

    def drift(t: Scalar, y: Tree) -> Tree:
        total = equation.slope(t, y, controls)

        def corrected() -> Tree:
            rate = own(t * equation.direction, y, equation.args)
            return jax.tree.map(
                lambda a, b: a - (weight * b).astype(a.dtype), total, rate
            )

        if not is_whole:
            return corrected()
        if isinstance(equation.direction, int):
            return total if equation.direction > 0 else corrected()
        return lax.cond(equation.direction > 0, lambda: total, corrected)

    return drift
