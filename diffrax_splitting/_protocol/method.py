"""The base of the numerical methods, as opposed to the wrappers."""

import abc

import diffrax as dfx

from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.step import Step
from .._util.types import Tree
from .refusals import check_calculus
from .signals import with_signals
from .stepper import AbstractStepper


class AbstractMethod(AbstractStepper):
    """A numerical method. It declares `orders`, `noise_fields` and `take_step`."""

    @abc.abstractmethod
    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        """One step of the drifts and noises. XLA drops an error estimate left unused."""

    def check(self, equation: Equation) -> None:
        """Refuses terms that lack the structure which this method relies on."""

    def prepare(self, equation: Equation) -> Equation:
        equation.check_shapes()
        takes_ito = isinstance(self, dfx.AbstractItoSolver)
        if not takes_ito:
            check_calculus(self, equation, ito=False)
        self.check(equation)
        if takes_ito:
            check_calculus(self, equation, ito=True)
        fields = self.noise_fields(equation.available)
        equation.check_levy_area(fields, f"`{type(self).__name__}`")
        return equation

    def advance(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        interval = equation.avoiding_poles(interval)

        def step(y: Tree) -> Step:
            taken = self.take_step(equation, interval, increments, start._replace(y=y))
            return taken._replace(y=equation.reused(taken.y, interval))

        if equation.signals:
            return with_signals(equation, interval, step, start.y)
        return step(start.y)
