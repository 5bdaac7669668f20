"""Splitting solvers for general Stratonovich SDEs."""

from typing import ClassVar

import diffrax as dfx
import equinox as eqx

from .. import paths
from .._pieces.conditions import order_conditions
from .._pieces.outline import outline
from .._solvers.variants import HIGH_ORDER_STRANG, SHIFTED_ODE
from .._solvers.walking import AbstractPathSplitting, Scheme
from .._types import SplittingPath


class PathSplitting(AbstractPathSplitting):
    """Solves a Stratonovich SDE along any splitting path.

    For commutative noise its strong order is that of `order_conditions(path)`, and
    otherwise 0.5. A piece of pure drift takes the drift's flow, or else Ralston's method
    (2 evaluations). A piece of pure noise takes the diffusion's flow, a shift if the
    noise is additive (1), or else RK4 (4). A piece with both takes RK4 (4 of each).
    The framework is that of Foster, dos Reis and Strange (arXiv:2210.17543).

    Args:
        path: A function from an increment to pieces, like those in
            `diffrax_splitting.paths`.
        drift_solver: A Diffrax solver, implicit or not, to take one step across each
            piece that advances time. Strong order 1.5 needs order 2 of it, or order 4
            if those pieces have noise too.
        noise_solver: The same for pieces of pure noise, where it needs order 4.
        interpolation: "path" gives the solution itself between steps, and "linear"
            straight lines. Every solver here takes this keyword.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        solver = dsp.PathSplitting(dsp.paths.HS1)
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=solver)
        ```
    """

    path: SplittingPath
    _strong_order: float = eqx.field(static=True)
    variant: ClassVar = None

    def __init__(
        self,
        path: SplittingPath,
        *,
        drift_solver: dfx.AbstractSolver | None = None,
        noise_solver: dfx.AbstractSolver | None = None,
        interpolation: str = "path",
    ):
        conditions = order_conditions(path)
        if not conditions.increment:
            raise ValueError(
                "The pieces of a splitting path must add up to the step, or the solver "
                "does not converge: the Δτ to 1 and the Δω to `inc.W`. The Δτ of this "
                f"path add up to {sum(outline(path).shares):g}; if that is 1, mend the "
                "Δω."
            )
        self.path, self._strong_order = path, conditions.strong_order
        self.drift_solver, self.noise_solver = drift_solver, noise_solver
        self.interpolation = interpolation

    @property
    def scheme(self) -> Scheme:
        return Scheme({None: self.path}, self._strong_order)


class LieTrotter(AbstractPathSplitting):
    """Lie–Trotter splitting for Stratonovich SDEs: the drift, then the noise.

    Strong order 1 for commutative noise and otherwise 0.5; weak order 1. A step takes
    2 drift and 4 diffusion evaluations, and reads W. It is the path `LT1` of Foster,
    dos Reis and Strange (arXiv:2210.17543). Arguments are as for `PathSplitting`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.LieTrotter())
        ```
    """

    scheme: ClassVar = Scheme({None: paths.LT1}, strong_order=1.0)
    variant: ClassVar = None


class Strang(AbstractPathSplitting):
    """Strang splitting for Stratonovich SDEs: half the drift, the noise, the rest.

    For commutative noise, strong order 1 and weak order 2; otherwise 0.5 and 1. A step
    takes 4 drift and 4 diffusion evaluations, and reads W. See Foster, dos Reis and
    Strange (arXiv:2210.17543). Arguments are as for `PathSplitting`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.Strang())
        ```
    """

    scheme: ClassVar = Scheme({None: paths.strang}, strong_order=1.0)
    variant: ClassVar = None


class StrangNinomiya(AbstractPathSplitting):
    """Strang and Ninomiya–Ninomiya splitting, for expectations of Stratonovich SDEs.

    Weak order 2 for any noise. Strong order 1 for commutative noise and otherwise 0.5.
    A step takes 4 drift and 8 diffusion evaluations, and reads W and H. It is from the
    conclusion of Foster, dos Reis and Strange (arXiv:2210.17543). Arguments are as for
    `PathSplitting`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.StrangNinomiya())
        ```
    """

    scheme: ClassVar = Scheme({None: paths.strang_ninomiya}, strong_order=1.0)
    variant: ClassVar = None


class HighOrderStrang(AbstractPathSplitting, dfx.AbstractAdaptiveSolver):
    """High order Strang splitting, for Stratonovich SDEs with commutative noise.

    Strong order 1.5 and weak order 2. If the noise does not commute it still converges
    to the Stratonovich solution, at strong order 0.5. Without flows a step takes 4
    drift and 12 diffusion evaluations ("linear": 6 and 8), and an adaptive one takes
    2 and 8 more. The paths are `HS1` and `HS2` of Foster, dos Reis and Strange
    (arXiv:2210.17543).

    Args:
        variant: "linear", "quadratic" and "smooth" read W and H, "swing" the swing too,
            and "cubic" K instead. `None` takes "cubic" if the Brownian path has K, and
            otherwise "swing", or "quadratic" on Diffrax's paths. On given increments it
            takes "smooth", which does not jump as they change.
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
