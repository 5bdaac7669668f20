"""`LevyGrid` and `LevyTree`: the Brownian paths that users construct."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._backend.compiler import at_compile_time
from .._util import checks
from .._util.types import Scalar, Tree
from . import given
from .base import (
    LevyArea,
    checked_levy_area,
    checked_range,
    noise_structure,
    time_precision,
)
from .even import AbstractEvenPath
from .increments import LevyAreaWithSwing, Span
from .normals import seed_from_key
from .positions import is_resolved
from .query import resolution_error
from .times import Times, Vector, in_order
from .uneven import UnevenGrid


def uneven_grid(
    times: Times,
    first: Vector,
    shape: Tree,
    key: PRNGKeyArray,
    levy_area: LevyArea = LevyAreaWithSwing,
    kind: type[UnevenGrid] = UnevenGrid,
) -> UnevenGrid:
    """The grid with equal cells in each gap, of which `first` come before each time."""
    # Plain times stay plain under `jit`, so that `solve` can compare them with its own.
    with at_compile_time(times):
        ends = jnp.asarray(in_order(times.ts, times.direction))
    return kind(
        times=ends,
        first=jnp.asarray(first),
        shape=noise_structure(shape),
        levy_area=checked_levy_area(levy_area),
        seed=seed_from_key(checks.single_key(key)),
    )


def with_cells(grid: Any, cells: Span) -> Any:
    return eqx.tree_at(lambda x: x.given, grid, cells, is_leaf=lambda x: x is None)


def _edges(ts: Any, t0: Scalar, t1: Scalar, count: int) -> Times:
    times = Times.of(ts)
    message = (
        f"`ts` must be the {count + 1} ends of the {count} cells, increasing from `t0` "
        f"to `t1` with no repeat; got {checks.describe(times.ts)}."
    )
    if len(times.ts) != count + 1:
        raise ValueError(message)
    slack = 1e-6 * (abs(t0) + abs(t1))
    fits = (abs(times.ts[0] - t0) <= slack) & (abs(times.ts[-1] - t1) <= slack)
    return checks.require(times, fits & (times.gaps > 0).all(), message)


class LevyGrid(AbstractEvenPath):
    """Brownian motion for fixed steps: independent cells of width `dt`.

    A step from one grid point to the next costs O(1): one normal for each of W, H, K
    and the swing that the solver reads. Every other interval has the exact law too.
    It costs one draw for each cell that it crosses, and a descent of a tree for an
    end that is off the grid. Nothing is stored.

    The path depends on `key`, `t0`, `dt` and `shape`. The Lévy areas are those of
    Foster, dos Reis and Strange (arXiv:2210.17543).

    Args:
        t0: The start of the path, and a grid point.
        t1: The end of the path. It may be off the grid, or infinite.
        dt: The width of a cell. Make it the step of the solve.
        shape: The shape of the noise, or a PyTree of `jax.ShapeDtypeStruct`.
        key: A JAX random key.
        levy_area: What `evaluate(..., use_levy=True)` returns: `LevyAreaWithSwing`
            or one of Diffrax's three types. It does not change the path.

    Example:
        ```python
        dsp.LevyGrid(0, 1, 0.1, (3,), key).evaluate(0.1, 0.2)
        ```
    """

    t0: Scalar
    t1: Scalar
    dt: Scalar
    shape: Tree = eqx.field(static=True)
    levy_area: LevyArea = eqx.field(static=True)
    seed: tuple[Array, Array]
    given: Span | None

    def __init__(
        self,
        t0: Scalar,
        t1: Scalar,
        dt: Scalar,
        shape: Tree,
        key: PRNGKeyArray,
        levy_area: LevyArea = LevyAreaWithSwing,
    ):
        self.t0, self.t1 = checked_range(t0, t1)
        self.dt = checks.positive("dt", dt)
        self.shape = noise_structure(shape)
        self.levy_area = checked_levy_area(levy_area)
        self.seed = seed_from_key(checks.single_key(key))
        self.given = None
        # Traced and endless grids are checked query by query instead.
        if not checks.is_traced((t0, t1, dt)) and math.isfinite(t1):
            _, eps = time_precision(t0, t1, dt)
            resolved = is_resolved(float(t1), float(t0), float(dt), eps)
            got = f" Got dt={dt} from t0={t0} to t1={t1}."
            checks.require(None, resolved, resolution_error(eps, got))

    @staticmethod
    def from_times(
        ts: Any, shape: Tree, key: PRNGKeyArray, levy_area: LevyArea = LevyAreaWithSwing
    ) -> UnevenGrid:
        """A Brownian path whose cells end at the given times.

        A step from one of them to the next costs O(1), as with `diffrax.StepTo(ts)`, and
        any other interval has the exact law. Even times give the path of `LevyGrid`.

        Args:
            ts: Two or more times, which may be traced. They may decrease throughout,
                which gives the same path, and may repeat, which adds no cell.
            shape: As for `LevyGrid`.
            key: A JAX random key.
            levy_area: As for `LevyGrid`.
        """
        times = Times.of(ts)
        return uneven_grid(times, times.rank, shape, key, levy_area)

    @classmethod
    @jax.numpy_dtype_promotion("standard")
    def from_increments(
        cls,
        t0: Scalar,
        t1: Scalar,
        W: Tree,
        key: PRNGKeyArray,
        H: Tree = None,
        K: Tree = None,
        *,
        levy_area: LevyArea = LevyAreaWithSwing,
        ts: Any = None,
    ) -> "LevyGrid | UnevenGrid":
        """A Brownian path whose cells have the given values.

        All else is drawn from `key`, conditional on these. So any interval has the exact
        conditional law, and steps may be finer than the cells, adaptive or backwards. A
        solve is differentiable in `W`, `H` and `K`, except under `BacksolveAdjoint`.

        Args:
            t0: The start of the first cell.
            t1: The end of the last cell.
            W: The increment of each cell, on a first axis: an array or a PyTree of them.
                The other axes are the shape of the noise.
            key: A JAX random key.
            H: The space-time Lévy area of each cell, shaped like `W`.
            K: The space-time-time Lévy area of each cell, shaped like `W`.
            levy_area: As for `LevyGrid`.
            ts: The ends of the cells, increasing from `t0` to `t1`, if they are uneven.
        """
        W = given.checked("W", W)
        t0, t1 = checked_range(t0, checks.finite("t1", t1))
        count = len(jax.tree.leaves(W)[0])
        shape = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), W)
        if ts is None:
            grid = cls(t0, t1, (t1 - t0) / count, shape, key, levy_area)
            widths = jnp.full(count, grid.dt)
        else:
            times = _edges(ts, t0, t1, count)
            grid = uneven_grid(times, times.rank, shape, key, levy_area)
            widths = jnp.asarray(times.gaps)
        return with_cells(grid, given.cells_of(grid, widths, W, H, K))

    def _cells(self) -> tuple[Scalar, None]:
        return self.dt, None


class LevyTree(AbstractEvenPath):
    """Brownian motion for any steps: one dyadic tree over `[t0, t1]`.

    A query descends from the root, at three normals a level, and sums what each node adds
    to the interval. It never subtracts two long intervals, so H and K keep their law on
    short ones far from the origin. Nothing is stored.

    The path depends on `key`, `t0`, `t1` and `shape`, and below the scale of `tol` on
    `tol`. The Lévy areas are those of Foster, dos Reis and Strange (arXiv:2210.17543).

    Args:
        t0: The start of the path.
        t1: The end of the path.
        tol: `None` descends as far as the time dtype resolves, stopping early at
            dyadic times. A number stops at that scale, which is faster for other
            times. Any one interval has the exact law either way. With a number,
            intervals shorter than `tol` fit together exactly, and so do longer ones,
            but a short and a long one agree on a shared end only to about
            `sqrt(tol)`. Make it no larger than the shortest step.
        shape: The shape of the noise, or a PyTree of `jax.ShapeDtypeStruct`.
        key: A JAX random key.
        levy_area: What `evaluate(..., use_levy=True)` returns: `LevyAreaWithSwing`
            or one of Diffrax's three types. It does not change the path.

    Example:
        ```python
        dsp.LevyTree(0, 1, None, (3,), key).evaluate(0.25, 0.5)
        ```
    """

    t0: Scalar
    t1: Scalar
    tol: Scalar | None
    shape: Tree = eqx.field(static=True)
    levy_area: LevyArea = eqx.field(static=True)
    seed: tuple[Array, Array]
    given: ClassVar[None] = None

    def __init__(
        self,
        t0: Scalar,
        t1: Scalar,
        tol: Scalar | None,
        shape: Tree,
        key: PRNGKeyArray,
        levy_area: LevyArea = LevyAreaWithSwing,
    ):
        finite = checks.Range("finite (`LevyGrid` may be endless)", checks.is_finite)
        self.t0, self.t1 = checked_range(t0, finite("t1", t1))
        self.tol = None if tol is None else checks.positive("tol", tol)
        self.shape = noise_structure(shape)
        self.levy_area = checked_levy_area(levy_area)
        self.seed = seed_from_key(checks.single_key(key))

    def _cells(self) -> tuple[None, Scalar | None]:
        return None, self.tol
