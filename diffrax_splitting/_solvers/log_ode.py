"""Strang splitting around a log-ODE, which uses Lie brackets in place of more pieces."""

from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import jax
import jax.numpy as jnp

from .._terms.equation import Equation, Increments
from .._types import Flag, Scalar, Tree
from .base import AbstractSplitting, Orders
from .engine import Clock, Methods, Piece, Step, cross_piece
from .ode import RK4, add, cross, subtract


class StrangLogODE(AbstractSplitting, dfx.AbstractStratonovichSolver):
    """Strang-log-ODE splitting, for Stratonovich SDEs with commutative noise.

    Between two half steps of the drift it follows g W + [g, f] h H, with the bracket
    [g, f] = f′g − g′f from JVPs. Strong order 1.5, or 0.5 if the noise does not commute.
    A step takes 4 drift and 4 diffusion evaluations and 4 JVPs of each, and reads W and
    H. It is from the conclusion of Foster, dos Reis and Strange (arXiv:2210.17543).
    """

    orders: ClassVar = Orders(ode=2, strong=1.5)

    def _reads(self, available: Set[str]) -> Set[str]:
        return {"W", "H"}

    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: None,
        made_jump: Flag,
    ) -> Step:
        W = {part: inc.W for part, inc in increments.items()}
        H = {part: inc.H for part, inc in increments.items()}
        h = jnp.asarray(clock.h)
        middle, drift = clock.at(1 / 2), equation.drift_controls(h)

        def slope(r: Scalar, y: Tree) -> Tree:
            # Time is one more state, so the bracket includes ∂g/∂t.
            f, f_along = jax.linearize(lambda y: equation.slope(middle, y, drift), y)
            g, g_along_f = jax.jvp(
                lambda t, y: equation.slope(t, y, H), (middle, y), (h, f)
            )
            return add(equation.slope(middle, y, W), 1, subtract(f_along(g), g_along_f))

        y = cross_piece(equation, Methods(), Piece(clock, 0, 1 / 2), {}, y0).y
        if increments:
            y = cross(RK4, slope, y).y
        y = cross_piece(equation, Methods(), Piece(clock, 1 / 2, 1 / 2), {}, y).y
        return Step(y)
