"""The base of the wrappers, which pass the protocol of a step on to another solver."""

from collections.abc import Callable, Set
from typing import Any

import diffrax as dfx
import equinox as eqx
from jaxtyping import Array

from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.noise import Available
from .._sde.step import Proposal, Step, Stop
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

    def inner_state(self, state: SolverState) -> SolverState:
        return state

    def with_inner_state(self, state: SolverState, inner: SolverState) -> SolverState:
        return inner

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
        inner = self.inner_state(state)
        inner = self.inner.renewed_state(equation, interval, y, inner, is_stale)
        return self.with_inner_state(state, inner)

    def advance(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        state: SolverState,
    ) -> Step:
        return self.inner.advance(equation, interval, increments, y0, state)

    def observed(
        self,
        equation: Equation,
        interval: Interval,
        t: Scalar,
        y: Tree,
        state: SolverState,
    ) -> SolverState:
        inner = self.inner.observed(equation, interval, t, y, self.inner_state(state))
        return self.with_inner_state(state, inner)

    def has_stopped(self, state: SolverState) -> Flag:
        return self.inner.has_stopped(self.inner_state(state))

    def failure(self, state: SolverState) -> dfx.RESULTS | None:
        return self.inner.failure(self.inner_state(state))

    def running_statistics(self, state: SolverState) -> dict[str, Array]:
        return self.inner.running_statistics(self.inner_state(state))

    def statistics(
        self, state: SolverState, equation_in: Callable[[Array], Equation]
    ) -> dict[str, Array]:
        return self.inner.statistics(self.inner_state(state), equation_in)

    def stop(
        self, state: SolverState, equation_in: Callable[[Array], Equation]
    ) -> Stop | None:
        return self.inner.stop(self.inner_state(state), equation_in)

    def longest_step(
        self, equation: Equation, proposal: Proposal, state: SolverState
    ) -> Array:
        return self.inner.longest_step(equation, proposal, self.inner_state(state))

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


class AbstractStatefulWrapper(AbstractWrapper):
    """Its state is a `NamedTuple`, whose field `inner` holds that of its solver."""

    def inner_state(self, state: SolverState) -> SolverState:
        return state.inner

    def with_inner_state(self, state: SolverState, inner: SolverState) -> SolverState:
        return state._replace(inner=inner)
