"""The shifted ODE method."""

from typing import ClassVar

import diffrax as dfx
import equinox as eqx

from .variants import SHIFTED_ODE
from .walking import AbstractPathSplitting, Scheme


class ShiftedODE(AbstractPathSplitting, dfx.AbstractAdaptiveSolver):
    """The shifted ODE method, for Stratonovich SDEs with commutative noise.

    Strong order 1.5 and weak order 2; strong order 0.5 if the noise does not commute.
    One ODE holds both drift and noise, so a drift's flow goes unused. A step takes 4
    drift and 12 diffusion evaluations, and an adaptive one takes 2 and 8 more. The
    paths are `SO1` and `SO2` of Foster, dos Reis and Strange (arXiv:2210.17543).

    With an implicit `drift_solver` and additive noise it is the solver for stiffness that
    is not linear: one implicit step, whose own error estimate serves.

    Args:
        variant: As for `HighOrderStrang`, but "linear" also reads the swing, and "smooth"
            reads K.
        drift_solver: As for `PathSplitting`.
        noise_solver: As for `PathSplitting`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.ShiftedODE())
        ```
    """

    scheme: ClassVar = Scheme(SHIFTED_ODE, strong_order=1.5)
    variant: str | None = eqx.field(default=None, static=True)
