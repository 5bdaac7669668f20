"""A solver that brings its own Brownian path."""

from collections.abc import Callable

import diffrax as dfx
import jax
import jax.numpy as jnp

from ..._brownian.motion import LevyGrid, LevyTree
from ..._diffrax.brownian import key_of
from ..._protocol.refusals import check_is_solver
from ..._util import checks
from ..._util.display import as_call
from ..._util.trees import map_instances
from ..._util.types import Args, Flag, Scalar, SolverState, Tree

_DIFFRAXS = dfx.VirtualBrownianTree | dfx.UnsafeBrownianPath


# It is no `AbstractWrapper`, since `solver` may take several terms, as the protocol of a
# step does not. So it hands whole steps on through Diffrax's interface.
class OnLevyPath(dfx.AbstractWrappedSolver):
    """Runs `solver` on this package's Brownian paths, in place of Diffrax's.

    It is for a library that builds its own `VirtualBrownianTree`, perhaps with W alone,
    and lets you choose only the solver. Each tree is swapped for a path with the same
    key, range and shape, and every Lévy area. The sample is then not the tree's own.
    Successive solves on one tree still see one Brownian motion.

    Args:
        solver: Any solver.
        dt: The step of the solve, for a `LevyGrid`. It is shortened to divide the tree's
            range. `None` gives a `LevyTree`, for adaptive steps.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        terms = sde.terms(dfx.VirtualBrownianTree(0, 1, 0.01, (), key))
        dfx.diffeqsolve(terms, dsp.OnLevyPath(dsp.ShiftedODE(), 0.1), 0, 1, 0.1, 1.0)
        ```
    """

    solver: dfx.AbstractSolver
    dt: Scalar | None = None

    def __check_init__(self) -> None:
        check_is_solver(self.solver)
        if self.dt is not None:
            checks.positive("dt", self.dt)

    def __repr__(self) -> str:
        return as_call(self)

    @property
    def term_structure(self) -> Tree:  # pyright: ignore[reportIncompatibleVariableOverride]
        # Diffrax checks this on the paths that are about to be replaced.
        structure = self.solver.term_structure
        return jax.tree.map(lambda _: dfx.AbstractTerm, structure)

    @jax.numpy_dtype_promotion("standard")
    def _swapped(self, path: Tree) -> Tree:
        if isinstance(path, dfx.UnsafeBrownianPath):
            raise TypeError(
                "`OnLevyPath` needs the range of a `VirtualBrownianTree`; got an "
                "`UnsafeBrownianPath`, which has none. Use a tree, or a `LevyGrid`."
            )
        t0 = path.t0
        t1 = path.t1
        key = key_of(path)
        if self.dt is None:
            return LevyTree(t0, t1, path.tol * (t1 - t0), path.shape, key)
        eps = jnp.finfo(jnp.result_type(t0, t1, self.dt, float)).eps
        slack = 4 * eps * (abs(t0) + abs(t1)) / self.dt
        count = jnp.maximum(jnp.ceil((t1 - t0) / self.dt - slack), 1)
        return LevyGrid(t0, t1, (t1 - t0) / count, path.shape, key)

    def _terms(self, terms: Tree) -> Tree:
        return map_instances(self._swapped, terms, _DIFFRAXS)

    @property
    def interpolation_cls(self) -> Callable[..., dfx.AbstractLocalInterpolation]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def order(self, terms: Tree) -> int | None:
        return self.solver.order(self._terms(terms))

    def strong_order(self, terms: Tree) -> Scalar | None:
        return self.solver.strong_order(self._terms(terms))

    def error_order(self, terms: Tree) -> Scalar | None:
        return self.solver.error_order(self._terms(terms))

    def func(self, terms: Tree, t0: Scalar, y0: Tree, args: Args) -> Tree:
        return self.solver.func(self._terms(terms), t0, y0, args)

    def init(
        self, terms: Tree, t0: Scalar, t1: Scalar, y0: Tree, args: Args
    ) -> SolverState:
        return self.solver.init(self._terms(terms), t0, t1, y0, args)

    def step(
        self,
        terms: Tree,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        solver_state: SolverState,
        made_jump: Flag,
    ) -> tuple:
        return self.solver.step(
            self._terms(terms), t0, t1, y0, args, solver_state, made_jump
        )
