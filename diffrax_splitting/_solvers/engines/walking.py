"""The solver that walks a splitting path, on which the named ones are declared."""

from collections.abc import Set
from typing import TYPE_CHECKING, NamedTuple

import diffrax as dfx
import equinox as eqx

from ... import paths
from ..._dense.inside import Tabulation
from ..._protocol.method import AbstractMethod
from ..._protocol.stepper import Orders
from ..._sde.equation import Equation, Increments
from ..._sde.interval import Interval
from ..._sde.noise import ONLY_W, Available
from ..._sde.step import Step
from ..._splitting.implicit import faded_step
from ..._splitting.ode import RALSTON, RK4
from ..._splitting.outline import outline
from ..._splitting.walk import Methods, step_of, walk
from ..._util.trees import difference, magnitude
from ..._util.types import SplittingPath
from .discontinuities import switches_in_time
from .variants import Variants, choose

if TYPE_CHECKING:  # Or pyright takes these for arguments of the constructor.
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_ANY_ODE = dfx.ODETerm(lambda t, y, args: y)


class Scheme(NamedTuple):
    """A solver's paths, and its strong order if every piece were solved exactly."""

    variants: Variants
    strong_order: float


def _order(solver: dfx.AbstractSolver | None, default: int) -> int:
    return default if solver is None else solver.order(_ANY_ODE) or 1


def _can_fade(methods: Methods, equation: Equation) -> bool:
    kinds = (dfx.AbstractImplicitSolver, dfx.AbstractAdaptiveSolver)
    is_implicit = all(isinstance(methods.both, kind) for kind in kinds)
    return is_implicit and equation.is_additive


class AbstractPathSplitting(AbstractMethod, dfx.AbstractStratonovichSolver):
    """A walk along the path of a `Scheme`, with inner ODE methods of the user's choice.

    It gives an error estimate if it is also a `diffrax.AbstractAdaptiveSolver`.
    """

    scheme: AbstractVar[Scheme]
    variant: AbstractVar[str | None]
    drift_solver: dfx.AbstractSolver | None = eqx.field(default=None, kw_only=True)
    noise_solver: dfx.AbstractSolver | None = eqx.field(default=None, kw_only=True)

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
        self._path(ONLY_W)  # Checks the variant.
        if self._order_on_noise() < 2:
            raise ValueError(
                "A method of order 1 on a piece with noise converges to the wrong SDE; "
                f"got drift_solver={self.drift_solver} and "
                f"noise_solver={self.noise_solver}. Use order 2 at least, and order 4 "
                "to keep strong order 1.5."
            )

    def _path(self, available: Available) -> SplittingPath:
        return choose(self.scheme.variants, self.variant, available)

    def noise_fields(self, available: Available) -> Set[str]:
        return outline(self._path(available)).reads

    def trusts_own_estimate(self, equation: Equation) -> bool:
        is_adaptive = isinstance(self, dfx.AbstractAdaptiveSolver)
        return is_adaptive and isinstance(self.drift_solver, dfx.AbstractImplicitSolver)

    @property
    def tabulation(self) -> Tabulation:
        return Tabulation.ANY_TERM if self.drift_solver is None else Tabulation.NO_DRIFT

    def _order_on_noise(self) -> int:
        order = _order(self.noise_solver, 4)
        if (
            self.drift_solver is not None
            and outline(self._path(ONLY_W)).has_mixed_piece()
        ):
            return min(order, _order(self.drift_solver, 4))
        return order

    @property
    def orders(self) -> Orders:
        ode = _order(self.drift_solver, 2)
        on_noise = self._order_on_noise()
        strong = self.scheme.strong_order if ode >= 2 and on_noise >= 4 else 1.0
        if not isinstance(self, dfx.AbstractAdaptiveSolver):
            return Orders(ode, strong)
        return Orders(ode, strong, 2.0 if on_noise > 2 else 1.5, ode + 1.0)

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        path = self._path(equation.available)
        methods = Methods(
            drift=self.drift_solver or RALSTON,
            noise=self.noise_solver or RK4,
            both=self.drift_solver or RK4,
        )
        is_adaptive = isinstance(self, dfx.AbstractAdaptiveSolver)
        is_mixed = outline(path).has_mixed_piece()
        if is_adaptive and is_mixed and increments and _can_fade(methods, equation):
            return faded_step(equation, methods, path, interval, increments, start.y)
        ends = walk(equation, methods, path, interval, increments, start.y)
        if not (is_adaptive and interval.needs_error):
            return step_of(ends, None)

        # SO3 matches W and ∫W dt but not ∫W² dt, so it differs by O(h²): the order of
        # the local error itself. Without noise, it is one step against two.
        rough = paths.strang if is_mixed and not increments else paths.SO3
        rough = walk(equation, methods, rough, interval, increments, start.y)
        error = difference(*equation.reused((ends[-1].y, rough[-1].y), interval))
        if self.drift_solver is None and not equation.with_flows(equation.drifts):
            error = magnitude(error, *switches_in_time(equation, interval, [], start.y))
        return step_of(ends, error)
