"""Splitting solvers for additive noise, on which a piece of pure noise is a shift."""

from collections.abc import Set
from typing import ClassVar

import equinox as eqx

from .. import paths
from .._brownian.increments import LevyAreaWithSwing
from .._solvers.base import Orders
from .._solvers.shifting import AbstractAdditiveSplitting
from .._solvers.variants import SHIFTED_ODE, choose
from .._stepping.engine import Methods
from .._stepping.ode import EULER, RALSTON
from .._types import Pieces, SplittingPath


def _increment_only(inc: LevyAreaWithSwing) -> Pieces:
    return [(0, inc.W / 2), (1, 0), (0, inc.W / 2)]


class ShiftedRalston(AbstractAdditiveSplitting):
    """The shifted Ralston method, for SDEs with additive noise: dy = f dt + σ(t) dW.

    Strong order 1.5 and weak order 2 from two drift evaluations a step, adaptive or
    not. Itô's and Stratonovich's solutions coincide. The paths are `SO1` and `SO2` of
    Foster, dos Reis and Strange (arXiv:2210.17543), Section 5.2.

    Args:
        variant: As for `ShiftedODE`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.ShiftedRalston())
        ```
    """

    orders: ClassVar = Orders(ode=2, strong=1.5, error=1.5, ode_error=2.0)
    methods: ClassVar = Methods(drift=RALSTON, noise=EULER, both=RALSTON)
    variant: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        self._path({"W"})  # Checks the variant.

    def _path(self, available: Set[str]) -> SplittingPath:
        return choose(SHIFTED_ODE, self.variant, available)


class ShiftedEuler(AbstractAdditiveSplitting):
    """The shifted Euler method, for SDEs with additive noise: dy = f dt + σ(t) dW.

    Strong and weak order 1, like Euler–Maruyama but with a smaller error, from one drift
    evaluation a step (two if adaptive). It reads W and H, or W alone on a Brownian path
    without H. The path is `SO3` of Foster, dos Reis and Strange (arXiv:2210.17543),
    Section 5.2.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.ShiftedEuler())
        ```
    """

    orders: ClassVar = Orders(ode=1, strong=1.0, error=1.5, ode_error=2.0)
    methods: ClassVar = Methods(drift=EULER, noise=EULER)

    def _path(self, available: Set[str]) -> SplittingPath:
        return paths.SO3 if "H" in available else _increment_only
