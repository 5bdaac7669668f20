"""Strang splitting."""

from typing import ClassVar

from ... import paths
from ..engines.walking import AbstractPathSplitting, Scheme


class Strang(AbstractPathSplitting):
    """Strang splitting for Stratonovich SDEs: half the drift, the noise, the rest.

    It has strong order 1 and weak order 2 if the noise commutes, and otherwise 0.5 and 1.
    A step evaluates the drift and the diffusion 4 times each, and reads only W. See
    Foster, dos Reis and Strange (arXiv:2210.17543). Arguments are as for `PathSplitting`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.Strang())
        ```
    """

    scheme: ClassVar = Scheme({None: paths.strang}, strong_order=1.0)
    variant: ClassVar = None
