"""A Runge–Kutta method for any noise, whose four stages enclose the Lévy area."""

from collections.abc import Set
from typing import ClassVar

import diffrax as dfx

from ..._protocol.method import AbstractMethod
from ..._protocol.stepper import Orders
from ..._sde.equation import Equation, Increments
from ..._sde.interval import Interval
from ..._sde.noise import Available
from ..._sde.step import Step
from ..._util.trees import magnitude, scaled, subtract, total
from ..._util.types import Tree
from ..engines.discontinuities import switches_in_time

# The noise of each stage, as weights of W, H and K. `docs/mathematics.md` derives them.
NOISES = (
    (1 / 3, 4 / 3, 8.0),
    (1 / 3, 5 / 6, -4.0),
    (1 / 3, -2 / 3, -4.0),
    (1 / 6, -5 / 6, 4.0),
)


def _sum(*terms: tuple[float | int, Tree]) -> Tree:
    """Of weights times PyTrees."""
    return total([scaled(weight, tree) for weight, tree in terms])


class LevyLeapfrog(
    AbstractMethod, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver
):
    """A cheap solver for accurate paths of Stratonovich SDEs with any noise.

    A step takes 2 drift and 4 diffusion evaluations, adaptive or not. It includes the
    mean of the space-space Lévy area given W, H and K, which leaves a fifth of the mean
    square error of Heun's method at strong order 0.5 (a third without K). The strong
    order is 1 if the noise commutes, and 1.5 if it is additive. It ignores flows.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.LevyLeapfrog())
        ```
    """

    orders: ClassVar = Orders(ode=2, strong=0.5, error=1.0, ode_error=2.0)

    def noise_fields(self, available: Available) -> Set[str]:
        return {"W", "H"} | ({"K"} & available.fields)

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        y0 = start.y

        def drift(share: float, y: Tree) -> Tree:
            return equation.vf_prod(
                interval.at(share), y, equation.drift_controls(interval.h)
            )

        def noise(stage: int, y: Tree) -> Tree:
            of_W, of_H, of_K = NOISES[stage]
            controls = {
                term: _sum((of_W, inc.W), (of_H, inc.H), (of_K, inc.K))
                for term, inc in equation.by_term(increments).items()
            }
            return equation.vf_prod(interval.at(stage / 3), y, controls)

        # Two chains leap over one another in thirds of the step, and each crosses W.
        f0 = drift(0.0, y0)
        g0 = noise(0, y0)
        g1 = noise(1, _sum((1, y0), (1 / 3, f0), (1, g0)))
        g2 = noise(2, _sum((1, y0), (2 / 3, f0), (2, g1)))
        odd = _sum((1, g0), (2, g2))
        g3 = noise(3, _sum((1, y0), (1, f0), (1, odd)))
        even = _sum((2, g1), (2, g3))
        f1 = drift(3 / 4, _sum((1, y0), (3 / 4, f0), (3 / 4, g0), (1, g1), (1 / 2, g2)))
        y1 = _sum((1, y0), (1 / 3, f0), (2 / 3, f1), (1 / 2, odd), (1 / 2, even))
        if not interval.needs_error:
            return Step(y1)
        gaps = scaled(1 / 2, subtract(odd, even)), scaled(2 / 3, subtract(f1, f0))
        error = magnitude(*gaps, *switches_in_time(equation, interval, [], y0))
        return Step(y1, error)
