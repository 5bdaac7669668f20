"""High order Strang splitting."""

from typing import ClassVar

import diffrax as dfx
import equinox as eqx

from .engines.variants import HIGH_ORDER_STRANG
from .engines.walking import AbstractPathSplitting, Scheme


class HighOrderStrang(AbstractPathSplitting, dfx.AbstractAdaptiveSolver):
    """High order Strang splitting, for Stratonovich SDEs with commutative noise.

    It has strong order 1.5 and weak order 2. If the noise does not commute, it still
    converges to the Stratonovich solution, but at strong order 0.5.

    Without flows, a step evaluates the drift 4 times and the diffusion 12 times, or 6 and
    8 times with the variant "linear". An error estimate takes 2 and 8 more. The paths are
    `HS1` and `HS2` of Foster, dos Reis and Strange (arXiv:2210.17543).

    Args:
        variant: Which splitting path to take. All of them read W and H, and "linear",
            "quadratic" and "smooth" read no more. "swing" also reads the swing, and
            "cubic" also reads K. The default is "cubic" if the Brownian path has K.
            Otherwise it is "swing", or "quadratic" on Diffrax's paths. On increments that
            you supply it is "smooth", which does not jump as they change.
        drift_solver: As for `PathSplitting`.
        noise_solver: As for `PathSplitting`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.HighOrderStrang())
        ```
    """

    scheme: ClassVar = Scheme(HIGH_ORDER_STRANG, strong_order=1.5)
    variant: str | None = eqx.field(default=None, static=True)
