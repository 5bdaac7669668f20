"""Wrappers that hand whole steps to any solver, through Diffrax's interface."""

import abc
from collections.abc import Callable
from typing import ClassVar

import diffrax as dfx

from .._dense.inside import Start
from .._sde.interval import Interval
from .._util.types import Args, Flag, Scalar, SolverState, Tree
from .base import AbstractSplitting, DiffraxStep, diffrax_step


class AbstractDelegate(dfx.AbstractWrappedSolver):
    """Its `solver`, on the terms that `_terms` makes of those given."""

    term_structure: ClassVar = dfx.AbstractTerm

    @abc.abstractmethod
    def _terms(self, terms: Tree) -> Tree: ...

    @property
    def interpolation_cls(self) -> Callable[..., dfx.AbstractLocalInterpolation]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def order(self, terms: Tree) -> int | None:
        return self.solver.order(self._terms(terms))

    def strong_order(self, terms: Tree) -> Scalar | None:
        return self.solver.strong_order(self._terms(terms))

    def error_order(self, terms: Tree) -> Scalar | None:
        return self.solver.error_order(self._terms(terms))

    def func(self, terms: Tree, t0: Scalar, y0: Tree, args: Args) -> Tree:
        return self.solver.func(self._terms(terms), t0, y0, args)

    def init(
        self, terms: Tree, t0: Scalar, t1: Scalar, y0: Tree, args: Args
    ) -> SolverState:
        return self.solver.init(self._terms(terms), t0, t1, y0, args)

    def step(
        self,
        terms: Tree,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        solver_state: SolverState,
        made_jump: Flag,
    ) -> tuple:
        return self.solver.step(
            self._terms(terms), t0, t1, y0, args, solver_state, made_jump
        )


class Unfenced(AbstractDelegate):
    """Steps without `reproducibly`, for an adjoint that does not rest on rounding."""

    solver: AbstractSplitting

    def _terms(self, terms: Tree) -> Tree:
        return terms

    def step(
        self,
        terms: Tree,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        solver_state: SolverState,
        made_jump: Flag,
    ) -> DiffraxStep:
        start = Start(self.solver, terms, y0, args, solver_state, made_jump)
        return diffrax_step(start, Interval(t0, t1), is_fenced=False)
