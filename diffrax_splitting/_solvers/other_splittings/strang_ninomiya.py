"""Strang splitting around Ninomiya and Ninomiya's two pieces of noise."""

from typing import ClassVar

from ... import paths
from ..engines.walking import AbstractPathSplitting, Scheme


class StrangNinomiya(AbstractPathSplitting):
    """Strang and Ninomiya–Ninomiya splitting, for expectations of Stratonovich SDEs.

    It has weak order 2 for any noise. Its strong order is 1 if the noise commutes, and
    otherwise 0.5. A step evaluates the drift 4 times and the diffusion 8 times, and reads
    W and H. It is from the conclusion of Foster, dos Reis and Strange (arXiv:2210.17543).
    Arguments are as for `PathSplitting`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.StrangNinomiya())
        ```
    """

    scheme: ClassVar = Scheme({None: paths.strang_ninomiya}, strong_order=1.0)
    variant: ClassVar = None
