"""One of Diffrax's solvers, behind the protocol of a step."""

from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import equinox as eqx
from jaxtyping import Array

from .._dense.inside import Tabulation
from .._diffrax.loop import WithoutLoop
from .._diffrax.matrices import terms_for
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.noise import Available
from .._sde.step import Staleness, Step, renewed_if
from .._splitting.ode import standalone
from .._util import checks
from .._util.trees import as_arrays
from .._util.types import Args, Scalar, SolverState, Tree
from .stepper import AbstractStepper, Orders, is_ours


class Foreign(AbstractStepper):
    """The solver queries the Brownian path itself, so no noise is drawn for it."""

    solver: dfx.AbstractSolver
    orders: ClassVar = Orders(ode=1, strong=0.5)  # for a solver that declares none

    @property
    def tabulation(self) -> Tabulation:
        return Tabulation.NO_TERM

    def prepare(self, equation: Equation) -> Equation:
        if isinstance(self.solver, dfx.AbstractSRK):
            message = (
                f"Diffrax's `{type(self.solver).__name__}` gives the drift the wrong "
                "sign backwards in time, and these times decrease. Leave `solver` out, "
                "or pass one such as `ShiftedRalston()`."
            )
            return equation.forwards_only(message)
        return equation

    def noise_fields(self, available: Available) -> Set[str]:
        return set()

    def initial_state(self, equation: Equation, interval: Interval) -> SolverState:
        return self._first_state(equation, interval, equation.y)

    def renewed_state(
        self, equation: Equation, interval: Interval, start: Step, staleness: Staleness
    ) -> SolverState:
        return renewed_if(
            staleness.for_any_reason,
            lambda: self._first_state(equation, interval, start.y),
            start.state,
        )

    def advance(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        terms = terms_for(self.solver, equation.wrapped)
        y1, error, _, state, result = standalone(self.solver, start.y).step(
            terms, interval.t0, interval.t1, start.y, equation.args, start.state, False
        )
        y1 = checks.like_state(y1, start.y, "A vector field")
        return Step(y1, error, as_arrays(state), as_arrays(result))

    def order(self, terms: dfx.AbstractTerm) -> int:
        return self.solver.order(terms) or self.orders.ode

    def strong_order(self, terms: dfx.AbstractTerm) -> float:
        return float(self.solver.strong_order(terms) or self.orders.strong)

    def error_order(self, terms: dfx.AbstractTerm) -> Scalar | None:
        return self.solver.error_order(terms)

    def _first_state(
        self, equation: Equation, interval: Interval, y: Tree
    ) -> SolverState:
        solver = standalone(self.solver, y)
        terms = terms_for(self.solver, equation.wrapped)
        state = solver.init(terms, interval.t0, interval.t1, y, equation.args)
        return as_arrays(state)


def adopted(solver: dfx.AbstractSolver) -> AbstractStepper:
    """Any solver, with the protocol of a step."""
    return solver if is_ours(solver) else Foreign(solver)


@eqx.filter_jit  # Traced once, and never run.
def _trial(
    solver: dfx.AbstractSolver,
    terms: dfx.AbstractTerm,
    t: Array,
    y: Tree,
    args: Args,
    controller: dfx.AbstractStepSizeController,
) -> Tree:
    solution = dfx.diffeqsolve(
        terms,
        solver,
        t0=t,
        t1=t + 1,
        dt0=1.0,
        y0=y,
        args=args,
        stepsize_controller=controller,
        adjoint=WithoutLoop(),
        max_steps=1,
    )
    return solution.ys


def check_as_diffrax_would(
    solver: dfx.AbstractSolver, terms: dfx.AbstractTerm, near: Equation, is_adaptive: bool
) -> None:
    """Raises whatever `diffeqsolve` would for one of Diffrax's solvers on these terms."""
    controller = dfx.ConstantStepSize()
    if is_adaptive:
        controller = dfx.PIDController(rtol=1e-3, atol=1e-3)
        if not isinstance(solver, dfx.AbstractAdaptiveSolver):
            solver = dfx.HalfSolver(solver)
    terms = terms_for(solver, terms)
    eqx.filter_eval_shape(_trial, solver, terms, near.t, near.y, near.args, controller)
