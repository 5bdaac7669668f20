"""The base of the solvers for additive noise, where a piece of noise is a shift."""

import abc
from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import jax

from ..._protocol.method import AbstractMethod
from ..._protocol.refusals import require_additive
from ..._sde.equation import Equation, Increments
from ..._sde.interval import Interval
from ..._sde.noise import Available
from ..._sde.step import Step
from ..._splitting.ode import EULER, RK4
from ..._splitting.outline import outline
from ..._splitting.walk import Methods, step_of, walk
from ..._util.trees import difference, magnitude, subtract
from ..._util.types import SplittingPath
from .discontinuities import switches_in_time


class AbstractAdditiveSplitting(
    AbstractMethod, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver
):
    """A shift, one ODE step and another shift."""

    methods: ClassVar[Methods]

    @abc.abstractmethod
    def _path(self, available: Available) -> SplittingPath: ...

    def noise_fields(self, available: Available) -> Set[str]:
        return outline(self._path(available)).reads

    def check(self, equation: Equation) -> None:
        require_additive(self, equation)

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        # The adjoint of a parameter of σ has noise that depends on the state. One stage
        # still makes a shift exact, but a piece with both needs more than two.
        methods = self.methods._replace(both=RK4) if equation.is_adjoint else self.methods
        path = self._path(equation.available)
        ends = before, middle, end = walk(
            equation, methods, path, interval, increments, start.y
        )
        if not interval.needs_error:
            return step_of(ends, None)
        error = middle.curvature
        if error is None or methods.drift is EULER:
            # Half the gap between the step's drift and h times the drift at its end.
            at_end = equation.vf_prod(
                interval.end, end.y, equation.drift_controls(interval.h)
            )
            gap = subtract(at_end, difference(middle.y, before.y))
            error = jax.tree.map(lambda x: x / 2, gap)
        return step_of(
            ends,
            magnitude(error, *switches_in_time(equation, interval, increments, start.y)),
        )
