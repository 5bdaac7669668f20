"""The solver for any splitting path."""

from typing import ClassVar

import diffrax as dfx
import equinox as eqx

from ..._splitting.conditions import order_conditions
from ..._splitting.outline import outline
from ..._util.types import SplittingPath
from ..engines.walking import AbstractPathSplitting, Scheme


class PathSplitting(AbstractPathSplitting):
    """Solves a Stratonovich SDE along any splitting path.

    For commutative noise its strong order is that of `order_conditions(path)`, and
    otherwise 0.5. The framework is that of Foster, dos Reis and Strange
    (arXiv:2210.17543). Each piece of the path is crossed in one of three ways:

    - A piece of pure drift follows the drift's flow, or else takes Ralston's method,
      which has 2 evaluations.
    - A piece of pure noise follows the diffusion's flow. Without one, additive noise is a
      shift with 1 evaluation, and other noise takes the classical Runge–Kutta method with
      4.
    - A piece with both takes the classical Runge–Kutta method, with 4 of each.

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
        self.path = path
        self._strong_order = conditions.strong_order
        self.drift_solver = drift_solver
        self.noise_solver = noise_solver
        self.interpolation = interpolation

    @property
    def scheme(self) -> Scheme:
        return Scheme({None: self.path}, self._strong_order)
