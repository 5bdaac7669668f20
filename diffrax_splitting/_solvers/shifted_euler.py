"""The shifted Euler method, for additive noise."""

from typing import ClassVar

from .. import paths
from .._brownian.increments import LevyAreaWithSwing
from .._protocol.stepper import Orders
from .._sde.noise import Available
from .._splitting.ode import EULER
from .._splitting.walk import Methods
from .._util.types import Pieces, SplittingPath
from .engines.shifting import AbstractAdditiveSplitting


def _increment_only(inc: LevyAreaWithSwing) -> Pieces:
    return [(0, inc.W / 2), (1, 0), (0, inc.W / 2)]


class ShiftedEuler(AbstractAdditiveSplitting):
    """The shifted Euler method, for SDEs with additive noise: dy = f dt + σ(t) dW.

    It has strong and weak order 1, as Euler's method has, but with a smaller error. A
    step evaluates the drift once, and an error estimate takes one more. It reads W and H,
    or W alone if the Brownian path has no H. The path is `SO3` of Foster, dos Reis and
    Strange (arXiv:2210.17543), Section 5.2.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.ShiftedEuler())
        ```
    """

    orders: ClassVar = Orders(ode=1, strong=1.0, error=1.5, ode_error=2.0)
    methods: ClassVar = Methods(drift=EULER, noise=EULER)

    def _path(self, available: Available) -> SplittingPath:
        return paths.SO3 if "H" in available.fields else _increment_only
