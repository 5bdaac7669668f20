"""A Runge–Kutta method for any noise, whose four stages enclose the Lévy area."""

from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import jax

from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.step import Step
from .._util.trees import magnitude
from .._util.types import Tree
from .base import AbstractMethod, Orders
from .sudden import sudden_changes

# The noise of each stage, as weights of W, H and K. `docs/mathematics.md` derives them.
NOISES = (
    (1 / 3, 4 / 3, 8.0),
    (1 / 3, 5 / 6, -4.0),
    (1 / 3, -2 / 3, -4.0),
    (1 / 6, -5 / 6, 4.0),
)


def _mix(weights: tuple[float | int, ...], *trees: Tree) -> Tree:
    def total(*leaves: Tree) -> Tree:
        first, *rest = (w * x for w, x in zip(weights, leaves, strict=True))
        return sum(rest, first)

    return jax.tree.map(total, *trees)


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

    def noise_fields(self, available: Set[str]) -> Set[str]:
        return {"W", "H"} | ({"K"} & available)

    def take_step(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        state: None,
    ) -> Step:
        def drift(share: float, y: Tree) -> Tree:
            return equation.vf_prod(
                interval.at(share), y, equation.drift_controls(interval.h)
            )

        def noise(stage: int, y: Tree) -> Tree:
            controls = {
                x: _mix(NOISES[stage], i.W, i.H, i.K)
                for x, i in equation.by_term(increments).items()
            }
            return equation.vf_prod(interval.at(stage / 3), y, controls)

        # Two chains leap over one another in thirds of the step, and each crosses W.
        f0 = drift(0.0, y0)
        g0 = noise(0, y0)
        g1 = noise(1, _mix((1, 1 / 3, 1), y0, f0, g0))
        g2 = noise(2, _mix((1, 2 / 3, 2), y0, f0, g1))
        odd = _mix((1, 2), g0, g2)
        even = _mix((2, 2), g1, noise(3, _mix((1, 1, 1), y0, f0, odd)))
        f1 = drift(3 / 4, _mix((1, 3 / 4, 3 / 4, 1, 1 / 2), y0, f0, g0, g1, g2))
        y1 = _mix((1, 1 / 3, 2 / 3, 1 / 2, 1 / 2), y0, f0, f1, odd, even)

        if not interval.needs_error:
            return Step(interval.computed_once(y1))
        gaps = _mix((1 / 2, -1 / 2), odd, even), _mix((2 / 3, -2 / 3), f1, f0)
        error = magnitude(*gaps, *sudden_changes(equation, interval, [], y0))
        return Step(interval.computed_once(y1), error)
