"""Splitting solvers for general Stratonovich SDEs."""

import abc
from typing import ClassVar

import diffrax as dfx
import equinox as eqx

from .. import paths
from .._pieces.conditions import order_conditions
from .._pieces.outline import outline
from .._terms.equation import Equation
from .._types import Scalar, SplittingPath, Tree
from .base import AbstractPathSplitting, check_variant, choose_variant, has_noise
from .engine import Increments, Methods, walk
from .ode import RALSTON, RK4, Crossing, subtract

HIGH_ORDER_STRANG = {"linear": paths.HS1, "swing": paths.HS2, "cubic": paths.HS2_cubic}
SHIFTED_ODE = {"linear": paths.SO1, "swing": paths.SO2, "cubic": paths.SO2_cubic}

_ANY_ODE = dfx.ODETerm(lambda t, y, args: y)


def _order(solver: dfx.AbstractSolver | None, default: int) -> int:
    return default if solver is None else solver.order(_ANY_ODE) or 1


class AbstractGeneralSplitting(AbstractPathSplitting):
    """A path solver whose inner ODE methods the user may choose."""

    drift_solver: dfx.AbstractSolver | None = eqx.field(default=None, kw_only=True)
    noise_solver: dfx.AbstractSolver | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def _path_order(self) -> float:
        """The strong order if every piece were solved exactly."""

    @abc.abstractmethod
    def _has_mixed_piece(self) -> bool:
        """Whether some piece moves in both time and noise."""

    def __check_init__(self) -> None:
        for name in ("drift_solver", "noise_solver"):
            solver = getattr(self, name)
            if solver is not None and not (
                isinstance(solver, dfx.AbstractSolver)
                and solver.term_structure is dfx.AbstractTerm
            ):
                raise TypeError(
                    f"`{name}` must be a Diffrax solver that takes one term, such as "
                    f"`diffrax.Kvaerno5()`; got {solver!r}."
                )
        if self._order_on_noise() < 2:
            raise ValueError(
                "A method of order 1 on a piece with noise converges to the wrong SDE; "
                f"got drift_solver={self.drift_solver} and "
                f"noise_solver={self.noise_solver}. Use order 2 at least, and order 4 "
                "to keep strong order 1.5."
            )

    def _order_on_noise(self) -> int:
        mixed = _order(self.drift_solver, 4) if self._has_mixed_piece() else 4
        return min(_order(self.noise_solver, 4), mixed)

    def order(self, terms: dfx.AbstractTerm) -> int:
        return _order(self.drift_solver, 2)

    def strong_order(self, terms: dfx.AbstractTerm) -> float:
        accurate = self.order(terms) >= 2 and self._order_on_noise() >= 4
        return self._path_order() if accurate else 1.0

    def _methods(self, equation: Equation) -> Methods:
        return Methods(
            drift=self.drift_solver or RALSTON,
            noise=self.noise_solver or RK4,
            both=self.drift_solver or RK4,
        )


class PathSplitting(AbstractGeneralSplitting):
    """Solves a Stratonovich SDE along any splitting path.

    For commutative noise its strong order is that of `order_conditions(path)`, and
    otherwise 0.5. A piece of pure drift takes the drift's flow, or else Ralston's method
    (2 evaluations). A piece of pure noise takes the diffusion's flow, a shift if the
    noise is additive (1), or else RK4 (4). A piece with both takes RK4 (4 of each).
    The framework is that of Foster, dos Reis and Strange (arXiv:2210.17543).

    Args:
        path: A function from an increment to pieces, like those in
            `diffrax_splitting.paths`.
        drift_solver: A Diffrax solver, implicit or not, to take one step across each
            piece that advances time. Strong order 1.5 needs order 2 of it, or order 4
            if those pieces have noise too.
        noise_solver: The same for pieces of pure noise, where it needs order 4.
    """

    path: SplittingPath
    _strong_order: float = eqx.field(static=True)

    def __init__(
        self,
        path: SplittingPath,
        *,
        drift_solver: dfx.AbstractSolver | None = None,
        noise_solver: dfx.AbstractSolver | None = None,
    ):
        conditions = order_conditions(path)
        if not conditions.increment:
            raise ValueError(
                "The pieces of a splitting path must add up to the step, or the solver "
                "does not converge: the Δτ to 1 and the Δω to `inc.W`. The Δτ of this "
                f"path add up to {sum(outline(path).shares):g}; if that is 1, mend the "
                "Δω."
            )
        self.path, self._strong_order = path, conditions.strong_order
        self.drift_solver, self.noise_solver = drift_solver, noise_solver

    def _path_order(self) -> float:
        return self._strong_order

    def _has_mixed_piece(self) -> bool:
        return outline(self.path).has_mixed_piece()

    def _path(self, equation: Equation) -> SplittingPath:
        return self.path


class AbstractFixedPath(AbstractGeneralSplitting):
    """A named solver of strong order 1, with one path."""

    _pieces: eqx.AbstractClassVar[staticmethod]

    def _path_order(self) -> float:
        return 1.0

    def _has_mixed_piece(self) -> bool:
        return False

    def _path(self, equation: Equation) -> SplittingPath:
        return self._pieces


class LieTrotter(AbstractFixedPath):
    """Lie–Trotter splitting for Stratonovich SDEs: the drift, then the noise.

    Strong order 1 for commutative noise and otherwise 0.5; weak order 1. A step takes
    2 drift and 4 diffusion evaluations, and reads W. It is the path `LT1` of Foster,
    dos Reis and Strange (arXiv:2210.17543). Arguments are as for `PathSplitting`.
    """

    _pieces: ClassVar = staticmethod(paths.LT1)


class Strang(AbstractFixedPath):
    """Strang splitting for Stratonovich SDEs: half the drift, the noise, the rest.

    For commutative noise, strong order 1 and weak order 2; otherwise 0.5 and 1. A step
    takes 4 drift and 4 diffusion evaluations, and reads W. See Foster, dos Reis and
    Strange (arXiv:2210.17543). Arguments are as for `PathSplitting`.
    """

    _pieces: ClassVar = staticmethod(paths.strang)


class StrangNinomiya(AbstractFixedPath):
    """Strang and Ninomiya–Ninomiya splitting, for expectations of Stratonovich SDEs.

    Weak order 2 for any noise. Strong order 1 for commutative noise and otherwise 0.5.
    A step takes 4 drift and 8 diffusion evaluations, and reads W and H. It is from the
    conclusion of Foster, dos Reis and Strange (arXiv:2210.17543). Arguments are as for
    `PathSplitting`. A diffusion's flow is used only if there is one noise term.
    """

    _pieces: ClassVar = staticmethod(paths.strang_ninomiya)

    def _methods(self, equation: Equation) -> Methods:
        return super()._methods(equation)._replace(compose_noise=False)


class AbstractHighOrder(AbstractGeneralSplitting, dfx.AbstractAdaptiveSolver):
    """A named solver of strong order 1.5, with three variants and an error estimate."""

    _variants: eqx.AbstractClassVar[dict[str, SplittingPath]]
    variant: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        check_variant(self.variant, self._variants)

    def _path_order(self) -> float:
        return 1.5

    def _has_mixed_piece(self) -> bool:
        return outline(self._variants["linear"]).has_mixed_piece()

    def _path(self, equation: Equation) -> SplittingPath:
        return choose_variant(self.variant, self._variants, equation)

    def error_order(self, terms: dfx.AbstractTerm) -> float:
        if has_noise(terms):
            return 2.0 if self._order_on_noise() > 2 else 1.5
        return self.order(terms) + 1.0

    def _error(
        self,
        equation: Equation,
        increments: Increments,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        crossings: list[Crossing],
    ) -> Tree:
        # SO3 matches W and ∫W dt but not ∫W² dt, so it differs by O(h²): the order of
        # the local error itself. Without noise, it is one step against two.
        methods = self._methods(equation)
        path = (
            paths.SO3 if equation.paths or not self._has_mixed_piece() else paths.strang
        )
        rough = walk(equation, methods, path, increments, t0, t1, y0)
        return subtract(crossings[-1].y, rough[-1].y)


class HighOrderStrang(AbstractHighOrder):
    """High order Strang splitting, for Stratonovich SDEs with commutative noise.

    Strong order 1.5 and weak order 2. If the noise does not commute it still converges
    to the Stratonovich solution, at strong order 0.5. Without flows a step takes 4
    drift and 12 diffusion evaluations ("linear": 6 and 8), and an adaptive one takes
    2 and 8 more. The paths are `HS1` and `HS2` of Foster, dos Reis and Strange
    (arXiv:2210.17543).

    Args:
        variant: "linear" reads W and H, "swing" the swing too, and "cubic" K instead.
            `None` takes "cubic" if the Brownian path has K, and otherwise "swing".
        drift_solver: As for `PathSplitting`.
        noise_solver: As for `PathSplitting`.
    """

    _variants: ClassVar = HIGH_ORDER_STRANG


class ShiftedODE(AbstractHighOrder):
    """The shifted ODE method, for Stratonovich SDEs with commutative noise.

    Strong order 1.5 and weak order 2; strong order 0.5 if the noise does not commute.
    One ODE holds both drift and noise, so a drift's flow goes unused. A step takes 4
    drift and 12 diffusion evaluations, and an adaptive one takes 2 and 8 more. The
    paths are `SO1` and `SO2` of Foster, dos Reis and Strange (arXiv:2210.17543).

    Args:
        variant: "linear" and "swing" read W, H and the swing; "cubic" reads W, H and K.
            `None` takes "cubic" if the Brownian path has K, and otherwise "swing".
        drift_solver: As for `PathSplitting`.
        noise_solver: As for `PathSplitting`.
    """

    _variants: ClassVar = SHIFTED_ODE
