"""The cheapest step that has the right law for Stratonovich noise."""

from collections.abc import Set
from typing import ClassVar

import diffrax as dfx

from ..._protocol.method import AbstractMethod
from ..._protocol.stepper import Orders
from ..._sde.equation import Equation, Increments
from ..._sde.interval import Interval
from ..._sde.noise import Available
from ..._sde.step import Step
from ..._util.trees import add, magnitude, subtract, total
from ..engines.discontinuities import switches_in_time
from .ito_differences import midpoint_height


class StratonovichMidpoint(
    AbstractMethod, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver
):
    """The midpoint rule, with one stage for the drift and one for the noise.

    It is the default where every evaluation is dear. A step takes 2 drift and 2 diffusion
    evaluations, and reads W, and H if the path has it. The weak order is 1. The strong
    order is 1 if the noise commutes, and otherwise 0.5.
    """

    orders: ClassVar = Orders(ode=2, strong=0.5, error=1.0, ode_error=2.0)

    def noise_fields(self, available: Available) -> Set[str]:
        return {"W"} | ({"H"} & available.fields)

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        y0 = start.y
        drift = equation.drift_controls(interval.h)
        noises = equation.by_term(increments)
        W = {term: inc.W for term, inc in noises.items()}
        height = {term: midpoint_height(inc.W, inc.H) for term, inc in noises.items()}

        diffusion = equation.vf(interval.start, y0, noises)
        f0 = equation.vf_prod(interval.start, y0, drift)
        g0 = diffusion(W)
        t = interval.at(1 / 2)
        drifted = add(y0, 1 / 2, f0)
        f1 = equation.vf_prod(t, add(drifted, 1, diffusion(height)), drift)
        g1 = equation.vf_prod(t, add(drifted, 1 / 2, g0), W)

        y1 = total([y0, f1, g1])
        if not interval.needs_error:
            return Step(y1)
        switches = switches_in_time(equation, interval, increments, y0)
        return Step(y1, magnitude(subtract(f1, f0), subtract(g1, g0), *switches))
