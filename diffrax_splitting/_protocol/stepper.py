"""The protocol of a step, which every solver and wrapper implements.

`diffeqsolve` and the two loops of `solve` drive a solver through these methods alone:

    equation = solver.prepare(equation)
    state = solver.initial_state(equation, interval)
    increments = draw(solver, equation, interval)
    step = solver.advance(equation, interval, increments, Step(y, state=state))
"""

import abc
from collections.abc import Callable, Set
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeGuard

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp

from .._backend.compiler import reproducibly
from .._brownian.base import LevyArea
from .._dense.inside import Start, Tabulation
from .._dense.interpolation import Revisit, interpolate
from .._sde import noise
from .._sde.equation import Equation, Increments, Terms
from .._sde.interval import Interval
from .._sde.noise import ONLY_W, Available
from .._sde.step import Staleness, Step
from .._util.display import as_call
from .._util.types import Args, Flag, Scalar, SolverState, Tree

if TYPE_CHECKING:  # Or pyright takes these for arguments of the constructor.
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

# `AbstractStepper.advance`, or a function that takes a step as it does.
Advance = Callable[[Equation, Interval, Increments, Step], Step]
# What Diffrax asks of a step: the solution, its error, dense output, state and result.
DiffraxStep = tuple[Tree, Tree, dict[str, Tree], SolverState, dfx.RESULTS]


class Orders(NamedTuple):
    """A solver's orders, and those of its error estimate if it has one."""

    ode: int
    strong: float
    error: float | None = None
    ode_error: float | None = None


class AbstractStepper(dfx.AbstractSolver[SolverState]):
    """Any solver or wrapper of this package."""

    # One term of any kind, because that is all that `BacksolveAdjoint` hands over.
    term_structure: ClassVar = dfx.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = staticmethod(interpolate)
    orders: AbstractVar[Orders]
    interpolation: str = eqx.field(default="path", kw_only=True, static=True)

    def __repr__(self) -> str:
        return as_call(self)

    def __check_init__(self) -> None:
        if self.interpolation not in ("path", "linear"):
            raise ValueError(
                "`interpolation` must be 'path', for the solution itself between steps, "
                f"or 'linear', for straight lines; got {self.interpolation!r}."
            )

    # The protocol.

    @abc.abstractmethod
    def prepare(self, equation: Equation) -> Equation:
        """The equation to step. It refuses terms that the solver would get wrong."""

    @abc.abstractmethod
    def noise_fields(self, available: Available) -> Set[str]:
        """Which of W, H, K and n a step reads, if the noise offers `available`."""

    @abc.abstractmethod
    def advance(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        """One step, on the noise that `draw` gave. `start` is the end of the last."""

    def initial_state(self, equation: Equation, interval: Interval) -> SolverState:
        """What the solver carries into the first step, which starts from `equation.y`."""
        return None

    def renewed_state(
        self, equation: Equation, interval: Interval, start: Step, staleness: Staleness
    ) -> SolverState:
        """What it carries into a step from `start`, if what it had may be stale."""
        return start.state

    def value_inside(self, start: Start, interval: Interval, t: Scalar) -> Tree:
        """The solution at a time inside a step."""
        return step_from(start._replace(solver=self), Interval(interval.t0, t)).y

    def trusts_own_estimate(self, equation: Equation) -> bool:
        """Whether to choose steps by the estimate, where halving them would mislead."""
        return False

    def error_kept(self, equation: Equation, duration: Scalar) -> Tree:
        """The share of an error that each mode keeps after a time, if the solver may
        leave such modes unresolved."""
        return None

    @property
    def num_parts(self) -> int:
        """In how many equal parts of a step the solver takes its noise."""
        return 1

    @property
    def tabulation(self) -> Tabulation:
        """For which terms dense output may keep a table of values instead."""
        return Tabulation.ANY_TERM

    # Diffrax's interface, which is the protocol's driver for `diffeqsolve`.

    @property
    def minimal_levy_area(self) -> LevyArea:
        """The least that the Brownian path must offer, as for Diffrax's solvers."""
        return noise.least_levy_area(self.noise_fields(ONLY_W))

    def order(self, terms: dfx.AbstractTerm) -> int:
        return self.orders.ode

    def strong_order(self, terms: dfx.AbstractTerm) -> float:
        has_signals = isinstance(terms, dfx.AbstractTerm) and Terms(terms).signals
        return min(self.orders.strong, 1.0) if has_signals else self.orders.strong

    def error_order(self, terms: dfx.AbstractTerm) -> Scalar | None:
        if self.orders.error is None:
            return super().error_order(terms)
        kinds = Terms(terms)
        is_ode = not (kinds.noises or kinds.signals)
        return self.orders.ode_error if is_ode else self.orders.error

    def func(self, terms: dfx.AbstractTerm, t0: Scalar, y0: Tree, args: Args) -> Tree:
        return terms.vf(t0, y0, args)

    @jax.numpy_dtype_promotion("standard")
    def init(
        self, terms: dfx.AbstractTerm, t0: Scalar, t1: Scalar, y0: Tree, args: Args
    ) -> SolverState:
        equation = self.prepare(Equation(terms, t0, y0, args))
        return self.initial_state(equation, Interval(t0, t1))

    def step(
        self,
        terms: dfx.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        solver_state: SolverState,
        made_jump: Flag,
    ) -> DiffraxStep:
        start = Start(self, terms, y0, args, solver_state, made_jump)
        return diffrax_step(start, Interval(t0, t1), is_fenced=True)


def draw(solver: AbstractStepper, equation: Equation, interval: Interval) -> Increments:
    """The noise of a step, apart from `advance` so that a loop can draw ahead."""
    if queries_by_time(solver):
        return []
    fields = solver.noise_fields(equation.available)
    return equation.increments(interval, fields, solver.num_parts)


def queries_by_time(solver: AbstractStepper) -> bool:
    """Whether a step asks the Brownian path itself, and so needs nothing drawn."""
    return not solver.noise_fields(ONLY_W)


@eqx.filter_jit  # Traced once, though `diffeqsolve` calls `step` several times.
@jax.numpy_dtype_promotion("standard")
def step_from(start: Start, interval: Interval) -> Step:
    """A whole step, from the terms as `diffeqsolve` hands them over."""
    solver = start.solver
    assert is_ours(solver)
    # Prepared here too, since a resumed solve skips `init`.
    equation = solver.prepare(Equation(start.terms, interval.t0, start.y, start.args))
    last = Step(start.y, state=start.state)
    staleness = Staleness(has_new_fields=start.made_jump)
    last = last._replace(state=solver.renewed_state(equation, interval, last, staleness))
    step = solver.advance(equation, interval, draw(solver, equation, interval), last)
    return step._replace(error=equation.reused(step.error, interval))


def diffrax_step(start: Start, interval: Interval, *, is_fenced: bool) -> DiffraxStep:
    """`is_fenced` is for an adjoint that must recompute the step bit for bit."""
    solver = start.solver
    assert is_ours(solver)
    interval = jax.tree.map(jnp.asarray, interval)
    start = start._replace(y=jax.tree.map(jnp.asarray, start.y))
    if is_fenced:
        # The solver stays outside, since a barrier would hide its constants.
        def fenced(rest: tuple, interval: Interval) -> Step:
            return step_from(Start(solver, *rest), interval)

        step = reproducibly(fenced, start[1:], interval)
    else:
        step = step_from(start, interval)
    dense_info = {"y0": start.y, "y1": step.y}
    if solver.interpolation == "path":
        dense_info["revisit"] = Revisit(start, interval, step.y)
    result = dfx.RESULTS.successful if step.result is None else step.result
    return step.y, step.error, dense_info, step.state, result


def is_ours(solver: object) -> TypeGuard[AbstractStepper]:
    """`isinstance` would see through a wrapper such as `HalfSolver`."""
    return issubclass(type(solver), AbstractStepper)


def solves_ito(solver: dfx.AbstractSolver) -> bool:
    """`isinstance` sees through one wrapper only."""
    if isinstance(solver, dfx.AbstractItoSolver):
        return True
    return isinstance(solver, dfx.AbstractWrappedSolver) and solves_ito(solver.solver)
