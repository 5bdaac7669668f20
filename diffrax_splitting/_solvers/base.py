"""What every solver here shares: Diffrax's interface, and the checks of its input."""

import abc
from collections.abc import Callable, Set
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeGuard

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp

from .._between.inside import Start
from .._between.interpolation import Revisit, interpolate
from .._brownian.base import LevyArea
from .._display import as_call
from .._stepping.compiler import reproducibly, settled
from .._stepping.engine import Clock, Step
from .._stepping.signals import with_signals
from .._terms import noise
from .._terms.equation import Equation, Increments, Terms
from .._terms.fields import StratonovichDiffusion
from .._terms.ito import is_correction
from .._types import Args, Flag, Scalar, Tree

if TYPE_CHECKING:  # Or pyright takes these for arguments of the constructor.
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class Orders(NamedTuple):
    """A solver's orders, and those of its error estimate if it has one."""

    ode: int
    strong: float
    error: float | None = None
    ode_error: float | None = None


def backsolve_error(solver: dfx.AbstractSolver) -> ValueError:
    return ValueError(
        f"`{type(solver).__name__}` cannot solve the adjoint equation of "
        "`BacksolveAdjoint`, which lacks the structure that it relies on. Use "
        "`adjoint=diffrax.RecursiveCheckpointAdjoint()`, the default."
    )


def wrong_terms_error(
    solver: dfx.AbstractSolver, expected: str, equation: Equation
) -> ValueError:
    got = ", ".join(type(part.term).__name__ for part in equation.parts)
    return ValueError(
        f"`{type(solver).__name__}` takes {expected}; got other terms ({got}). For a "
        "general SDE use `HighOrderStrang`."
    )


def require_additive(solver: dfx.AbstractSolver, equation: Equation) -> None:
    if not equation.is_adjoint and not equation.is_additive:
        raise ValueError(
            f"`{type(solver).__name__}` needs additive noise, but the diffusion "
            "depends on the state `y`. Use `HighOrderStrang`, or if the diffusion "
            "is constant, compute it without the value of `y`."
        )


def _refuse_stratonovich(solver: dfx.AbstractSolver, equation: Equation) -> None:
    marked = equation.marked(StratonovichDiffusion)
    if (marked and marked - equation.additive) or any(
        is_correction(part.term) for part in equation.parts
    ):
        raise ValueError(
            f"`{type(solver).__name__}` solves Itô SDEs, but got Stratonovich terms, or "
            "those of `to_stratonovich`. Pass the Itô terms themselves, or use "
            "`HighOrderStrang`."
        )


class AbstractSplitting(dfx.AbstractSolver[Any]):
    """Any solver of this package. It declares `orders`, `_reads` and `_step`."""

    # One term of any kind, because that is all that `BacksolveAdjoint` hands over.
    term_structure: ClassVar = dfx.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = staticmethod(interpolate)
    orders: AbstractVar[Orders]
    interpolation: str = eqx.field(default="path", kw_only=True, static=True)
    # Whether dense output may put tables of values in place of the terms.
    _takes_tables: ClassVar[bool] = True

    def __repr__(self) -> str:
        return as_call(self)

    def __check_init__(self) -> None:
        if self.interpolation not in ("path", "linear"):
            raise ValueError(
                "`interpolation` must be 'path', for the solution itself between steps, "
                f"or 'linear', for straight lines; got {self.interpolation!r}."
            )

    @abc.abstractmethod
    def _reads(self, available: Set[str]) -> Set[str]:
        """Which of W, H, K and n a step reads, if the noise offers `available`."""

    @abc.abstractmethod
    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: Any,
        made_jump: Flag,
    ) -> Step:
        """One step of the drifts and noises. XLA drops an error estimate left unused."""

    def _check(self, equation: Equation) -> None:
        """Refuses terms that the solver would get wrong."""

    def _init(self, equation: Equation) -> Any:
        """The first solver state."""
        return None

    def _trusts_own_estimate(self, equation: Equation) -> bool:
        """Whether to choose steps by the estimate, where halving them would mislead."""
        return False

    def _kept(self, equation: Equation, duration: Scalar) -> Tree:
        """The share of an error that each mode keeps after a time, if the solver may
        leave such modes unresolved."""
        return None

    def _within(self, start: Start, clock: Clock, t: Scalar) -> Tree:
        """The solution at a time inside a step."""
        _, terms, y, args, state, made_jump = start
        return self._advance(terms, clock.t0, t, y, args, state, made_jump).y

    @property
    def minimal_levy_area(self) -> LevyArea:
        """The least that the Brownian path must offer, as for Diffrax's solvers."""
        return noise.least_levy_area(self._reads({"W"}))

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
    ) -> Any:
        return self._init(self._equation(terms, t0, y0, args))

    def step(
        self,
        terms: dfx.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        solver_state: Any,
        made_jump: Flag,
    ) -> tuple[Tree, Tree, dict[str, Tree], Any, dfx.RESULTS]:
        return self._diffrax_step(
            reproducibly, terms, t0, t1, y0, args, solver_state, made_jump
        )

    def _diffrax_step(
        self, call: Callable, terms: Any, t0: Scalar, t1: Scalar, y0: Tree, *rest: Any
    ) -> tuple[Tree, Tree, dict[str, Tree], Any, dfx.RESULTS]:
        t0, t1, y0 = jax.tree.map(jnp.asarray, (t0, t1, y0))
        y1, error, state, result = call(self._advance, terms, t0, t1, y0, *rest)
        dense_info = {"y0": y0, "y1": y1}
        if self.interpolation == "path":
            dense_info["revisit"] = Revisit(
                Start(self, terms, y0, *rest), Clock(t0, t1), y1
            )
        result = dfx.RESULTS.successful if result is None else result
        return y1, error, dense_info, state, result

    def _equation(
        self, terms: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args
    ) -> Equation:
        equation = Equation(terms, t, y, args)
        equation.check_shapes()
        takes_ito = isinstance(self, dfx.AbstractItoSolver)
        if not takes_ito and equation.is_ito:
            raise ValueError(
                f"`{type(self).__name__}` solves Stratonovich SDEs, but got Itô terms. "
                "Pass `to_stratonovich(terms)`, or use `ItoRungeKutta` or a model's own "
                "solver."
            )
        self._check(equation)
        if takes_ito:
            _refuse_stratonovich(self, equation)
        return equation

    @eqx.filter_jit  # Traced once, though `diffeqsolve` calls `step` several times.
    @jax.numpy_dtype_promotion("standard")
    def _advance(
        self,
        terms: dfx.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        state: Any,
        made_jump: Flag,
    ) -> Step:
        # Checked here too, since a resumed solve skips `init`.
        equation = self._equation(terms, t0, y0, args)
        increments = equation.increments(t0, t1, self._checked_reads(equation))
        taken = self._take(equation, increments, Clock(t0, t1), y0, state, made_jump)
        return taken._replace(error=settled(taken.error, t0))

    def _checked_reads(self, equation: Equation) -> Set[str]:
        reads = self._reads(equation.available)
        equation.check_levy_area(reads, f"`{type(self).__name__}`")
        return reads

    def _take(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: Any,
        made_jump: Flag,
    ) -> Step:
        """One step of all the terms, on noise that is drawn already."""

        def step(y: Tree) -> Step:
            return self._step(equation, increments, clock, y, state, made_jump)

        return with_signals(equation, clock, step, y0) if equation.signals else step(y0)


def is_ours(solver: Any) -> TypeGuard[AbstractSplitting]:
    """`isinstance` would see through a wrapper such as `HalfSolver`."""
    return issubclass(type(solver), AbstractSplitting)
