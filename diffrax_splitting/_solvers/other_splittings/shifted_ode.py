"""The shifted ODE method."""

from typing import ClassVar

import diffrax as dfx
import equinox as eqx

from ..engines.variants import SHIFTED_ODE
from ..engines.walking import AbstractPathSplitting, Scheme


class ShiftedODE(AbstractPathSplitting, dfx.AbstractAdaptiveSolver):
    """The shifted ODE method, for Stratonovich SDEs with commutative noise.

    It has strong order 1.5 and weak order 2, but strong order 0.5 if the noise does not
    commute. It solves one ODE that holds both the drift and the noise, so it does not use
    a drift's flow. A step evaluates the drift 4 times and the diffusion 12 times, and an
    error estimate takes 2 and 8 more. The paths are `SO1` and `SO2` of Foster, dos Reis
    and Strange (arXiv:2210.17543).

    For additive noise and a drift that is stiff but not linear, give it an implicit
    `drift_solver`. Each step is then one implicit step, with that solver's own estimate.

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
