"""Splitting solvers for additive noise, on which a piece of pure noise is a shift."""

import diffrax as dfx
import equinox as eqx
import jax

from .. import paths
from .._brownian.increments import LevyAreaWithSwing
from .._terms.equation import Equation
from .._types import Pieces, Scalar, SplittingPath, Tree
from .base import AbstractPathSplitting, check_variant, choose_variant, has_noise
from .engine import Increments, Methods
from .general import SHIFTED_ODE
from .ode import EULER, RALSTON, RK4, Crossing, subtract


def _increment_only(inc: LevyAreaWithSwing) -> Pieces:
    return [(0, inc.W / 2), (1, 0), (0, inc.W / 2)]


class AbstractAdditiveSplitting(AbstractPathSplitting, dfx.AbstractAdaptiveSolver):
    """A shift, one ODE step and another shift."""

    def _check(self, equation: Equation) -> None:
        super()._check(equation)
        if not equation.is_adjoint and equation.additive != equation.paths.keys():
            raise ValueError(
                f"`{type(self).__name__}` needs additive noise, but the diffusion "
                "depends on the state `y`. Use `HighOrderStrang`, or if the diffusion "
                "is constant, compute it without the value of `y`."
            )

    def error_order(self, terms: dfx.AbstractTerm) -> float:
        return 1.5 if has_noise(terms) else 2.0


class ShiftedRalston(AbstractAdditiveSplitting):
    """The shifted Ralston method, for SDEs with additive noise: dy = f dt + σ(t) dW.

    Strong order 1.5 and weak order 2 from two drift evaluations a step, adaptive or
    not. Itô's and Stratonovich's solutions coincide. The paths are `SO1` and `SO2` of
    Foster, dos Reis and Strange (arXiv:2210.17543), Section 5.2.

    Args:
        variant: "linear" and "swing" read W, H and the swing; "cubic" reads W, H and K.
            `None` takes "cubic" if the Brownian path has K, and otherwise "swing".
    """

    variant: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        check_variant(self.variant, SHIFTED_ODE)

    def order(self, terms: dfx.AbstractTerm) -> int:
        return 2

    def strong_order(self, terms: dfx.AbstractTerm) -> float:
        return 1.5

    def _path(self, equation: Equation) -> SplittingPath:
        return choose_variant(self.variant, SHIFTED_ODE, equation)

    def _methods(self, equation: Equation) -> Methods:
        if equation.is_adjoint:
            # The adjoint of a parameter of σ has noise that depends on the state. One
            # stage still makes a shift exact, but the middle piece needs a third.
            return Methods(noise=EULER, both=RK4)
        return Methods(both=RALSTON)

    def _error(
        self,
        equation: Equation,
        increments: Increments,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        crossings: list[Crossing],
    ) -> Tree:
        middle = crossings[1]
        # With no noise term, a drift's flow may have taken the place of Ralston's.
        if middle.bend is None:
            return _bend_at_end(equation, t0, t1, crossings)
        return middle.bend


class ShiftedEuler(AbstractAdditiveSplitting):
    """The shifted Euler method, for SDEs with additive noise: dy = f dt + σ(t) dW.

    Strong and weak order 1, like Euler–Maruyama but with a smaller error, from one drift
    evaluation a step (two if adaptive). It reads W and H, or W alone on a Brownian path
    without H. The path is `SO3` of Foster, dos Reis and Strange (arXiv:2210.17543),
    Section 5.2.
    """

    def order(self, terms: dfx.AbstractTerm) -> int:
        return 1

    def strong_order(self, terms: dfx.AbstractTerm) -> float:
        return 1.0

    def _path(self, equation: Equation) -> SplittingPath:
        return paths.SO3 if "H" in equation.available else _increment_only

    def _methods(self, equation: Equation) -> Methods:
        return Methods(drift=EULER, noise=EULER)

    def _error(
        self,
        equation: Equation,
        increments: Increments,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        crossings: list[Crossing],
    ) -> Tree:
        return _bend_at_end(equation, t0, t1, crossings)


def _bend_at_end(
    equation: Equation, t0: Scalar, t1: Scalar, crossings: list[Crossing]
) -> Tree:
    """Half the gap between the step's drift and h times the drift at its end."""
    before, after, end = (crossing.y for crossing in crossings)
    at_end = equation.slope(t1, end, equation.drift_controls(t1 - t0))
    return jax.tree.map(lambda x: x / 2, subtract(at_end, subtract(after, before)))
