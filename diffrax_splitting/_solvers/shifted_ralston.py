"""The shifted Ralston method, for additive noise."""

from typing import ClassVar

import equinox as eqx

from .._protocol.stepper import Orders
from .._sde.noise import ONLY_W, Available
from .._splitting.ode import EULER, RALSTON
from .._splitting.walk import Methods
from .._util.types import SplittingPath
from .engines.shifting import AbstractAdditiveSplitting
from .engines.variants import SHIFTED_ODE, choose


class ShiftedRalston(AbstractAdditiveSplitting):
    """The shifted Ralston method, for SDEs with additive noise: dy = f dt + σ(t) dW.

    It has strong order 1.5 and weak order 2. A step evaluates the drift twice, and its
    error estimate is free. For such noise, Itô's and Stratonovich's solutions coincide.
    The paths are `SO1` and `SO2` of Foster, dos Reis and Strange (arXiv:2210.17543),
    Section 5.2.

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
        self._path(ONLY_W)  # Checks the variant.

    def _path(self, available: Available) -> SplittingPath:
        return choose(SHIFTED_ODE, self.variant, available)
