"""The base of the wrappers, which pass the protocol of a step on to another solver."""

from collections.abc import Set
from typing import Any

import diffrax as dfx
import equinox as eqx

from .._dense.inside import Tabulation
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.noise import Available
from .._sde.step import Staleness, Step
from .._util.types import Scalar, SolverState, Tree
from .stepper import AbstractStepper, Orders


class AbstractWrapper(AbstractStepper):
    """It is its `solver` in all that it does not override."""

    solver: eqx.AbstractVar[Any]  # `inner` is this, or this behind the protocol

    @property
    def inner(self) -> AbstractStepper:
        return self.solver

    @property
    def orders(self) -> Orders:
        return self.inner.orders

    @property
    def num_parts(self) -> int:
        return self.inner.num_parts

    @property
    def tabulation(self) -> Tabulation:
        return self.inner.tabulation

    def prepare(self, equation: Equation) -> Equation:
        return self.inner.prepare(equation)

    def noise_fields(self, available: Available) -> Set[str]:
        return self.inner.noise_fields(available)

    def initial_state(self, equation: Equation, interval: Interval) -> SolverState:
        return self.inner.initial_state(equation, interval)

    def renewed_state(
        self, equation: Equation, interval: Interval, start: Step, staleness: Staleness
    ) -> SolverState:
        return self.inner.renewed_state(equation, interval, start, staleness)

    def advance(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        return self.inner.advance(equation, interval, increments, start)

    def trusts_own_estimate(self, equation: Equation) -> bool:
        return self.inner.trusts_own_estimate(equation)

    def error_kept(self, equation: Equation, duration: Scalar) -> Tree:
        return self.inner.error_kept(equation, duration)

    def order(self, terms: dfx.AbstractTerm) -> int:
        return self.inner.order(terms)

    def strong_order(self, terms: dfx.AbstractTerm) -> float:
        return self.inner.strong_order(terms)

    def error_order(self, terms: dfx.AbstractTerm) -> Scalar | None:
        return self.inner.error_order(terms)
