"""Solvers that hand their steps to another."""

import abc
import operator
from collections.abc import Set
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx

from .._stepping.engine import Step
from .._terms.equation import Equation, Terms
from .._terms.ito import to_stratonovich
from .._terms.seam import Directed
from .._types import Args, Flag, Scalar, Tree
from .base import AbstractSplitting, Orders


class AbstractDelegate(dfx.AbstractWrappedSolver):
    """Its `solver`, on the terms that `_terms` makes of those given."""

    term_structure: ClassVar = dfx.AbstractTerm

    @abc.abstractmethod
    def _terms(self, terms: Any) -> Any: ...

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> int | None:
        return self.solver.order(self._terms(terms))

    def strong_order(self, terms: Any) -> Scalar | None:
        return self.solver.strong_order(self._terms(terms))

    def error_order(self, terms: Any) -> Scalar | None:
        return self.solver.error_order(self._terms(terms))

    def func(self, terms: Any, t0: Scalar, y0: Tree, args: Args) -> Any:
        return self.solver.func(self._terms(terms), t0, y0, args)

    def init(self, terms: Any, t0: Scalar, t1: Scalar, y0: Tree, args: Args) -> Any:
        return self.solver.init(self._terms(terms), t0, t1, y0, args)

    def step(
        self,
        terms: Any,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        solver_state: Any,
        made_jump: Flag,
    ) -> Any:
        return self._hand_over(
            self._terms(terms), t0, t1, y0, args, solver_state, made_jump
        )

    def _hand_over(self, *arguments: Any) -> Any:
        return self.solver.step(*arguments)


class Unfenced(AbstractDelegate):
    """Steps without `reproducibly`, for an adjoint that does not rest on rounding."""

    solver: AbstractSplitting

    def _terms(self, terms: Any) -> Any:
        return terms

    def _hand_over(self, *arguments: Any) -> Any:
        return self.solver._diffrax_step(operator.call, *arguments)


class AbstractInheriting(AbstractSplitting):
    """One of our solvers, which is its `solver` in all that it does not override."""

    solver: eqx.AbstractVar[AbstractSplitting]

    @property
    def orders(self) -> Orders:
        return self.solver.orders

    def _reads(self, available: Set[str]) -> Set[str]:
        return self.solver._reads(available)

    def _init(self, equation: Equation) -> Any:
        return self.solver._init(equation)

    def _trusts_own_estimate(self, equation: Equation) -> bool:
        return self.solver._trusts_own_estimate(equation)

    def _kept(self, equation: Equation, duration: Scalar) -> Tree:
        return self.solver._kept(equation, duration)

    def _step(self, *arguments: Any) -> Step:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver._step(*arguments)


class Converting(AbstractInheriting, dfx.AbstractItoSolver, dfx.AbstractAdaptiveSolver):
    """A Stratonovich solver that takes Itô terms, and applies `to_stratonovich`
    itself."""

    solver: AbstractSplitting
    assume_smooth: bool = eqx.field(default=False, static=True)

    def _equation(
        self, terms: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args
    ) -> Equation:
        kinds = Terms(terms)
        converted = to_stratonovich(
            dfx.MultiTerm(*(part.term for part in kinds.parts)),
            assume_smooth=self.assume_smooth,
        )
        return self.solver._equation(Directed(converted, kinds.direction), t, y, args)
