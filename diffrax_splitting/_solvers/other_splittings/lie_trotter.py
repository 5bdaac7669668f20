"""Lie–Trotter splitting."""

from typing import ClassVar

from ... import paths
from ..engines.walking import AbstractPathSplitting, Scheme


class LieTrotter(AbstractPathSplitting):
    """Lie–Trotter splitting for Stratonovich SDEs: the drift, then the noise.

    Its weak order is 1. Its strong order is 1 if the noise commutes, and otherwise 0.5. A
    step evaluates the drift twice and the diffusion 4 times, and reads only W. It is the
    path `LT1` of Foster, dos Reis and Strange (arXiv:2210.17543). Arguments are as for
    `PathSplitting`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.LieTrotter())
        ```
    """

    scheme: ClassVar = Scheme({None: paths.LT1}, strong_order=1.0)
    variant: ClassVar = None
