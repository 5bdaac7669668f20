"""What every solver here shares: Diffrax's interface, and the checks of its input."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import diffrax as dfx
import jax
from jax import lax

from .._pieces.outline import outline
from .._terms import langevin
from .._terms.equation import Equation
from .._terms.noise import brownian_path_of
from .._terms.seam import diffeqsolve_argument, is_adjoint, unwrap
from .._types import Args, Flag, Scalar, SplittingPath, Tree
from .engine import Increments, Methods, outcome, walk
from .ode import Crossing

StepResult = tuple[Tree, Tree, dict[str, Tree], Any, dfx.RESULTS]


def has_noise(terms: dfx.AbstractTerm) -> bool:
    return any(brownian_path_of(term) is not None for term, _ in unwrap(terms))


def check_variant(variant: str | None, paths: Mapping[str, SplittingPath]) -> None:
    if variant is not None and variant not in paths:
        raise ValueError(
            f"Unknown variant {variant!r}. Use one of {', '.join(map(repr, paths))}, "
            "or None for the most accurate one that the Brownian path supports."
        )


def choose_variant(
    variant: str | None, paths: Mapping[str, SplittingPath], equation: Equation
) -> SplittingPath:
    return paths[variant or ("cubic" if "K" in equation.available else "swing")]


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


def _reproducibly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls `function` so that it rounds alike wherever it is compiled.

    The default adjoint recomputes steps from checkpoints. Under `PIDController`, one
    ulp in an error estimate moves the next time, the noise magnifies that, and the
    recomputed steps no longer meet the checkpoints: the gradient is silently wrong. So
    barriers keep the code around a step out of its fusions, and `checkpoint` keeps out
    the values that autodiff would save.
    """

    def fence(tree: Any) -> Any:
        return jax.tree.map(
            lambda x: lax.optimization_barrier(x) if isinstance(x, jax.Array) else x, tree
        )

    arguments = fence(arguments)
    return fence(jax.checkpoint(lambda: function(*arguments), prevent_cse=False)())  # pyright: ignore[reportPrivateImportUsage]


class AbstractSplitting(dfx.AbstractSolver[Any]):
    """Any solver of this package."""

    # One term of any kind, because that is all that `BacksolveAdjoint` hands over.
    term_structure: ClassVar = dfx.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., dfx.LocalLinearInterpolation]] = (
        dfx.LocalLinearInterpolation
    )

    @property
    def term_compatible_contr_kwargs(self) -> dict[str, Any]:
        # Diffrax reads this just before it first evaluates the terms. Misshapen Langevin
        # terms would fail there, so this is the last chance to explain them.
        terms, y0 = diffeqsolve_argument("terms"), diffeqsolve_argument("y0")
        if y0 is not None and not is_adjoint(terms):
            for term, _ in unwrap(terms):
                langevin.check_shapes(term, y0)
        return {}

    @abc.abstractmethod
    def _check(self, equation: Equation) -> None:
        """Refuses terms that the solver would get wrong."""

    @abc.abstractmethod
    def _init(self, equation: Equation, t0: Scalar, t1: Scalar, y0: Tree) -> Any:
        """The first solver state."""

    @abc.abstractmethod
    def _step(
        self,
        equation: Equation,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        state: Any,
        made_jump: Flag,
    ) -> tuple[Tree, Tree, Any, dfx.RESULTS | None]:
        """The new state, an error estimate, the solver state and the result. Any but the
        first may be `None`, which as a result means that nothing can fail."""

    def _equation(
        self, terms: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args
    ) -> Equation:
        equation = Equation(terms, t, y, args)
        equation.check_shapes()
        self._check(equation)
        return equation

    @jax.numpy_dtype_promotion("standard")
    def init(
        self, terms: dfx.AbstractTerm, t0: Scalar, t1: Scalar, y0: Tree, args: Args
    ) -> Any:
        return self._init(self._equation(terms, t0, y0, args), t0, t1, y0)

    @jax.numpy_dtype_promotion("standard")
    def step(
        self,
        terms: dfx.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        solver_state: Any,
        made_jump: Flag,
    ) -> StepResult:
        def take_step(terms: Any, t0: Scalar, t1: Scalar, y0: Tree, args: Args) -> tuple:
            # Checked here too, since a resumed solve skips `init`.
            equation = self._equation(terms, t0, y0, args)
            return self._step(equation, t0, t1, y0, solver_state, made_jump)

        y1, error, state, result = _reproducibly(take_step, terms, t0, t1, y0, args)
        if result is None:
            result = dfx.RESULTS.successful
        return y1, error, {"y0": y0, "y1": y1}, state, result

    def func(self, terms: dfx.AbstractTerm, t0: Scalar, y0: Tree, args: Args) -> Tree:
        return terms.vf(t0, y0, args)

    def _increments(
        self, equation: Equation, path: SplittingPath, t0: Scalar, t1: Scalar
    ) -> Increments:
        who = f"`{type(self).__name__}`"
        return equation.increments(t0, t1, outline(path).reads, who)


class AbstractStratonovichSplitting(AbstractSplitting, dfx.AbstractStratonovichSolver):
    """A solver with no state, for any terms read in Stratonovich's sense."""

    def _check(self, equation: Equation) -> None:
        if equation.is_ito:
            raise ValueError(
                f"`{type(self).__name__}` solves Stratonovich SDEs, but got a model's "
                "Itô terms. Pass `to_stratonovich(terms)`, or use the model's own "
                "solver."
            )

    def _init(self, equation: Equation, t0: Scalar, t1: Scalar, y0: Tree) -> None:
        return None


class AbstractPathSplitting(AbstractStratonovichSplitting):
    """A solver that is a walk along a splitting path."""

    @abc.abstractmethod
    def _path(self, equation: Equation) -> SplittingPath: ...

    @abc.abstractmethod
    def _methods(self, equation: Equation) -> Methods: ...

    def _error(
        self,
        equation: Equation,
        increments: Increments,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        crossings: list[Crossing],
    ) -> Tree:
        """An error estimate. With fixed steps it is unused, and XLA drops it."""
        return None

    def _step(
        self,
        equation: Equation,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        state: None,
        made_jump: Flag,
    ) -> tuple[Tree, Tree, None, dfx.RESULTS | None]:
        path, methods = self._path(equation), self._methods(equation)
        increments = self._increments(equation, path, t0, t1)
        crossings = walk(equation, methods, path, increments, t0, t1, y0)
        error = self._error(equation, increments, t0, t1, y0, crossings)
        error, result = outcome(crossings, error)
        return crossings[-1].y, error, None, result
