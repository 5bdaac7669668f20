"""The base of the wrappers, which pass the protocol of a step on to another solver."""

from collections.abc import Callable, Set
from typing import Any

import diffrax as dfx
import equinox as eqx
from jaxtyping import Array

from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.noise import Available
from .._sde.step import Step, Stop
from .._util.types import Field, Flag, Scalar, SolverState, Tree
from .base import AbstractSplitting, Orders


class AbstractWrapper(AbstractSplitting):
    """It is its `solver` in all that it does not override."""

    solver: eqx.AbstractVar[Any]  # `inner` is this, or this behind the protocol

    @property
    def inner(self) -> AbstractSplitting:
        return self.solver

    @property
    def orders(self) -> Orders:
        return self.inner.orders

    @property
    def num_parts(self) -> int:
        return self.inner.num_parts

    @property
    def hooks(self) -> tuple[Field, ...]:
        return self.inner.hooks

    @property
    def may_stop(self) -> bool:
        return self.inner.may_stop

    @property
    def queries_by_time(self) -> bool:
        return self.inner.queries_by_time

    @property
    def undoes_forward_solve(self) -> bool:
        return self.inner.undoes_forward_solve

    @property
    def takes_tables(self) -> bool:
        return self.inner.takes_tables

    def prepare(self, equation: Equation) -> Equation:
        return self.inner.prepare(equation)

    def noise_fields(self, available: Available) -> Set[str]:
        return self.inner.noise_fields(available)

    def initial_state(self, equation: Equation, interval: Interval) -> SolverState:
        return self.inner.initial_state(equation, interval)

    def renewed_state(
        self,
        equation: Equation,
        interval: Interval,
        y: Tree,
        state: SolverState,
        is_stale: Flag,
    ) -> SolverState:
        return self.inner.renewed_state(equation, interval, y, state, is_stale)

    def advance(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        state: SolverState,
    ) -> Step:
        return self.inner.advance(equation, interval, increments, y0, state)

    def has_stopped(self, state: SolverState) -> Flag:
        return self.inner.has_stopped(state)

    def stop(
        self, state: SolverState, equation_in: Callable[[Array], Equation]
    ) -> Stop | None:
        return self.inner.stop(state, equation_in)

    def longest_step(
        self, equation: Equation, t: Scalar, y: Tree, tolerance: Scalar
    ) -> Scalar | None:
        return self.inner.longest_step(equation, t, y, tolerance)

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
