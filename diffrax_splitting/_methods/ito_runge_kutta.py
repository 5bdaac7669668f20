"""A Runge–Kutta method in Itô's sense, which takes no derivative."""

from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import jax

from .._solvers.base import AbstractSplitting, Orders
from .._stepping.differences import ito_terms, where_finite
from .._stepping.engine import Clock, Step, kink
from .._stepping.ode import add, magnitude, subtract
from .._terms.brackets import is_uncoupled
from .._terms.equation import Equation, Increments
from .._types import Flag, Tree


class ItoRungeKutta(AbstractSplitting, dfx.AbstractItoSolver, dfx.AbstractAdaptiveSolver):
    """The solver for Itô SDEs whose diffusion is not smooth: clipped roots, tables,
    jumps.

    Every term of its noise has mean zero whatever the diffusion, so the law is right
    wherever Euler's is. Strong order 1.5 for additive, scalar and uncoupled diagonal
    noise, from 2 drift and 5 diffusion evaluations. For other noise it has Euler's orders
    and a smaller error, from 2 and 1. It reads W and H, and ignores flows.

    Its error estimate does not see the step's noise, so adaptive steps add no bias.
    Backwards in time it reads Itô's sense along the solve, as `diffrax.Euler` does, and
    so does not undo a forward solve. Diffrax refuses it under `BacksolveAdjoint`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.ItoRungeKutta())
        ```
    """

    orders: ClassVar = Orders(ode=2, strong=1.5, error=1.5, ode_error=2.0)

    def _reads(self, available: Set[str]) -> Set[str]:
        return {"W", "H"}

    def _trusts_own_estimate(self, equation: Equation) -> bool:
        # Without Milstein's term, steps that are chosen by their noise change the limit.
        return not (equation.is_additive or is_uncoupled(equation))

    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: None,
        made_jump: Flag,
    ) -> Step:
        controls = equation.drift_controls(clock.h)
        first = equation.slope(clock.t0, y0, controls)
        noise = ito_terms(equation, increments, clock, y0, add(y0, 1, first))

        def bend(shift: Tree) -> Tree:
            stage = add(add(y0, 3 / 4, first), 3 / 2, shift)
            change = subtract(equation.slope(clock.at(3 / 4), stage, controls), first)
            return jax.tree.map(lambda x: 2 / 3 * x, change)

        euler = add(first, 1, noise.frozen)
        higher = add(where_finite(bend(noise.mean)), 1, noise.higher)
        y1 = add(add(y0, 1, euler), 1, higher)
        switch = kink(equation, clock, y0, equation.drift_controls(clock.h / 4))
        error = magnitude(where_finite(bend(noise.typical)), noise.error, switch)
        return Step(clock.settled(y1), error)
