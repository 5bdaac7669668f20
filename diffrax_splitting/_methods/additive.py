"""Splitting solvers for additive noise, on which a piece of pure noise is a shift."""

import abc
import math
from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import equinox as eqx
import jax

from .. import paths
from .._brownian.increments import LevyAreaWithSwing
from .._pieces.outline import outline
from .._terms.equation import Equation, Increments
from .._types import Flag, Pieces, SplittingPath, Tree
from .base import AbstractSplitting, Orders, require_additive
from .engine import Clock, Methods, Step, kink, outcome, walk
from .ode import EULER, RALSTON, RK4, magnitude, subtract
from .variants import SHIFTED_ODE, choose


def _increment_only(inc: LevyAreaWithSwing) -> Pieces:
    return [(0, inc.W / 2), (1, 0), (0, inc.W / 2)]


def switches(equation: Equation, increments: Increments, clock: Clock, y: Tree) -> list:
    """Errors from fields that change suddenly in time, which a method's own estimate
    misses when its noise is a plain shift."""
    W = {x: jax.tree.map(lambda w: w / 2, inc.W) for x, inc in increments.items()}
    H = {
        x: jax.tree.map(lambda a: math.sqrt(3) * a, inc.H)
        for x, inc in increments.items()
    }
    drift = equation.drift_controls(clock.h / 4)
    return [kink(equation, clock, y, controls) for controls in (drift, W, H)]


class AbstractAdditiveSplitting(
    AbstractSplitting, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver
):
    """A shift, one ODE step and another shift."""

    methods: ClassVar[Methods]

    @abc.abstractmethod
    def _path(self, available: Set[str]) -> SplittingPath: ...

    def _reads(self, available: Set[str]) -> Set[str]:
        return outline(self._path(available)).reads

    def _check(self, equation: Equation) -> None:
        require_additive(self, equation)

    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: None,
        made_jump: Flag,
    ) -> Step:
        # The adjoint of a parameter of σ has noise that depends on the state. One stage
        # still makes a shift exact, but a piece with both needs more than two.
        methods = self.methods._replace(both=RK4) if equation.is_adjoint else self.methods
        path = self._path(equation.available)
        crossings = before, middle, end = walk(
            equation, methods, path, increments, clock, y0
        )
        error = middle.bend
        if error is None or methods.drift is EULER:
            # Half the gap between the step's drift and h times the drift at its end.
            at_end = equation.slope(clock.t1, end.y, equation.drift_controls(clock.h))
            gap = subtract(at_end, subtract(middle.y, before.y))
            error = jax.tree.map(lambda x: x / 2, gap)
        return outcome(
            crossings, magnitude(error, *switches(equation, increments, clock, y0))
        )


class ShiftedRalston(AbstractAdditiveSplitting):
    """The shifted Ralston method, for SDEs with additive noise: dy = f dt + σ(t) dW.

    Strong order 1.5 and weak order 2 from two drift evaluations a step, adaptive or
    not. Itô's and Stratonovich's solutions coincide. The paths are `SO1` and `SO2` of
    Foster, dos Reis and Strange (arXiv:2210.17543), Section 5.2.

    Args:
        variant: "linear" and "swing" read W, H and the swing; "cubic" reads W, H and K.
            "quadratic" reads W and H. `None` takes "cubic" if the Brownian path has K,
            and otherwise "swing", or "quadratic" on Diffrax's paths.
    """

    orders: ClassVar = Orders(ode=2, strong=1.5, error=1.5, ode_error=2.0)
    methods: ClassVar = Methods(drift=RALSTON, noise=EULER, both=RALSTON)
    variant: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        self._path({"W"})  # Checks the variant.

    def _path(self, available: Set[str]) -> SplittingPath:
        return choose(SHIFTED_ODE, self.variant, available)


class ShiftedEuler(AbstractAdditiveSplitting):
    """The shifted Euler method, for SDEs with additive noise: dy = f dt + σ(t) dW.

    Strong and weak order 1, like Euler–Maruyama but with a smaller error, from one drift
    evaluation a step (two if adaptive). It reads W and H, or W alone on a Brownian path
    without H. The path is `SO3` of Foster, dos Reis and Strange (arXiv:2210.17543),
    Section 5.2.
    """

    orders: ClassVar = Orders(ode=1, strong=1.0, error=1.5, ode_error=2.0)
    methods: ClassVar = Methods(drift=EULER, noise=EULER)

    def _path(self, available: Set[str]) -> SplittingPath:
        return paths.SO3 if "H" in available else _increment_only
