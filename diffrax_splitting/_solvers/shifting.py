"""The base of the solvers for additive noise, where a piece of noise is a shift."""

import abc
from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import jax

from .._pieces.outline import outline
from .._stepping.engine import Clock, Methods, Step, outcome, switches, walk
from .._stepping.ode import EULER, RK4, magnitude, subtract
from .._terms.equation import Equation, Increments
from .._types import Flag, SplittingPath, Tree
from .base import AbstractSplitting, require_additive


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
        if not clock.needs_error:
            return outcome(crossings, None)
        error = middle.bend
        if error is None or methods.drift is EULER:
            # Half the gap between the step's drift and h times the drift at its end.
            at_end = equation.slope(clock.t1, end.y, equation.drift_controls(clock.h))
            gap = subtract(at_end, subtract(middle.y, before.y))
            error = jax.tree.map(lambda x: x / 2, gap)
        return outcome(
            crossings, magnitude(error, *switches(equation, increments, clock, y0))
        )
