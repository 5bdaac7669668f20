"""What our Brownian paths share: the checks of their arguments, and `evaluate`."""

import abc
from typing import Any

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import _checks as checks
from .._display import as_call
from .._types import Scalar, Tree
from . import coordinates, given
from .descent import COORDINATE_BITS, Source
from .increments import SCALES, LevyAreaWithSwing, Span
from .positions import Row, is_within, locate
from .primitive import ask
from .query import Query, Request

LevyArea = type[dfx.AbstractBrownianIncrement]

# Each type of increment and the fields that it has, poorest first.
LEVY_AREAS: dict[LevyArea, str] = {
    dfx.BrownianIncrement: "W",
    dfx.SpaceTimeLevyArea: "WH",
    dfx.SpaceTimeTimeLevyArea: "WHK",
    LevyAreaWithSwing: "WHKn",
}
# What a solver's `minimal_levy_area` gives, and the type that it stands for.
_CONCRETE: dict[LevyArea, LevyArea] = {
    dfx.AbstractBrownianIncrement: dfx.BrownianIncrement,
    dfx.AbstractSpaceTimeLevyArea: dfx.SpaceTimeLevyArea,
    dfx.AbstractSpaceTimeTimeLevyArea: dfx.SpaceTimeTimeLevyArea,
}


def noise_structure(shape: Any) -> Tree:
    if isinstance(shape, tuple) and all(isinstance(n, int | np.integer) for n in shape):
        shape = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    leaves = jax.tree.leaves(shape)
    if not leaves or not all(isinstance(x, jax.ShapeDtypeStruct) for x in leaves):
        raise TypeError(
            "`shape` must be a tuple of integers, such as () or (3,), or a PyTree of "
            f"`jax.ShapeDtypeStruct`; got {shape!r}."
        )
    for leaf in leaves:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(
                f"`shape` must have a floating-point dtype; got {leaf.dtype}. "
                "Use float32 or float64."
            )
    size = coordinates.count(shape)
    if size > 2**COORDINATE_BITS:
        raise ValueError(
            f"`shape` may hold {2**COORDINATE_BITS} numbers at most; got {size}. Use "
            "`jax.vmap` over keys for a batch of paths."
        )
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, jnp.result_type(x.dtype)), shape
    )


def checked_levy_area(levy_area: Any) -> LevyArea:
    levy_area = _CONCRETE.get(levy_area, levy_area)
    if levy_area not in LEVY_AREAS:
        names = ", ".join(option.__name__ for option in LEVY_AREAS)
        raise TypeError(f"`levy_area` must be one of {names}; got {levy_area!r}.")
    return levy_area


def checked_range(t0: Any, t1: Any) -> tuple[Scalar, Scalar]:
    t0 = checks.finite("t0", t0)
    message = (
        f"`t0` must be less than `t1`; got t0={checks.describe(t0)} and "
        f"t1={checks.describe(t1)}. To solve backwards, keep the path's range "
        "increasing and swap the times given to `diffeqsolve`."
    )
    with jax.numpy_dtype_promotion("standard"):
        return checks.require((t0, t1), t0 < t1, message)


def time_precision(*times: Scalar) -> tuple[np.dtype, float]:
    """The dtype to compute with, and the rounding of the least precise time."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(float, *times)
        dtypes = [jnp.result_type(float, t) for t in times]
        dtype = jnp.promote_types(dtype, jnp.float32)
    return np.dtype(dtype), max(float(jnp.finfo(d).eps) for d in dtypes)


class AbstractLevyPath(dfx.AbstractBrownianPath):
    """A row of independent cells, each the root of a dyadic tree of (W, H, K)."""

    shape: eqx.AbstractVar[Tree]
    seed: eqx.AbstractVar[tuple[Array, Array]]
    given: eqx.AbstractVar[Span | None]  # coordinates of each cell, if not drawn

    def __repr__(self) -> str:
        given = {} if self.given is None else {"given": f"<{len(self.given.W)} cells>"}
        return as_call(self, **given)

    @abc.abstractmethod
    def _cells(self) -> tuple[Scalar | None, Scalar | None]:
        """The width of a cell (`None` if there is just one), and the tolerance."""

    def evaluate(
        self,
        t0: Scalar,
        t1: Scalar | None = None,
        left: bool = True,
        use_levy: bool = False,
        *,
        levy_area: LevyArea | None = None,
        **kwargs: Any,
    ) -> Tree:
        """The increment of the path from `t0` to `t1`.

        Args:
            t0: The start. Without `t1`, the end of an interval from the path's start.
            t1: The end. If it precedes `t0`, the path is walked backwards: `dt`, `W`,
                `K` and `n` change sign and `H` does not.
            left: Ignored, since the path is continuous.
            use_levy: Whether to return the Lévy areas, or `W` alone.
            levy_area: Replaces the path's `levy_area` for this query.
            **kwargs: Ignored.

        Returns:
            An instance of `levy_area` if `use_levy`, and otherwise `W`. On an empty
            interval every field is zero.
        """
        del left, kwargs
        if t1 is None:
            t0, t1 = self.t0, t0
        levy_area = checked_levy_area(levy_area or self.levy_area)
        fields = LEVY_AREAS[levy_area] if use_levy else "W"
        with jax.numpy_dtype_promotion("standard"):
            dt, values = self._increment(t0, t1, fields)
        values = [
            coordinates.unflatten(self.shape, value, signs=name == "n")
            for name, value in zip(fields, values, strict=True)
        ]
        if not use_levy:
            return values[0]
        dts = jax.tree.map(lambda x: dt.astype(coordinates.real_dtype(x)), self.shape)
        return levy_area(dts, *values)  # pyright: ignore[reportCallIssue]

    def _layout(self) -> tuple[Scalar, Scalar, Scalar]:
        width, _ = self._cells()
        return self.t0, self.t1, self.t1 - self.t0 if width is None else width

    def shares_motion(self, other: "AbstractLevyPath") -> Array:
        """Whether two paths are one Brownian motion, where both are defined.

        With one seed but other cells, they meet each normal at different times, and so
        have no covariation.
        """
        (t0, _, width), (other_t0, _, other_width) = self._layout(), other._layout()
        _, eps = time_precision(t0, width, other_t0, other_width)
        slack = 4 * eps * (abs(t0) + width)
        same_cells = (abs(t0 - other_t0) <= slack) & (abs(width - other_width) <= slack)
        return jnp.all(jnp.stack(self.seed) == jnp.stack(other.seed)) & same_cells

    def _increment(
        self, t0: Scalar, t1: Scalar, fields: str
    ) -> tuple[Array, list[Array]]:
        (width, tol), layout = self._cells(), self._layout()
        time_dtype, eps = time_precision(t0, t1, *layout)
        range_error = (
            "A Brownian path was queried outside its range, from "
            f"t0={checks.describe(self.t0)} to t1={checks.describe(self.t1)}. "
            "Construct it with a range that covers the whole solve."
        )

        def as_lane(x: Scalar) -> Array:
            return jnp.asarray(x, time_dtype).reshape(1)

        row = Row(*(lax.stop_gradient(as_lane(x)) for x in layout))
        # A Brownian path has no derivative in time: refuse, as Diffrax's paths do.
        s, t = eqxi.nondifferentiable(
            (as_lane(t0), as_lane(t1)), name="The time of a Brownian query"
        )
        if not checks.is_traced((row, s, t)):
            within = is_within(row, s, eps) & is_within(row, t, eps)
            checks.require(None, within, f"{range_error} Got {t0} to {t1}.")

        # Diffrax's solvers ask this of an empty solve at the path's end, under `vmap`.
        s = jnp.where((s > t) & (t >= row.t1), t, s)

        dtype, low, high = (
            coordinates.dtype_of(self.shape),
            jnp.minimum(s, t),
            jnp.maximum(s, t),
        )
        unit = jnp.sqrt(row.width).astype(dtype)
        mean, lean = self._given(row, low, high, eps, "n" in fields)
        query = Query(
            self._source(),
            row,
            low,
            high,
            None if tol is None else lax.stop_gradient(as_lane(tol)),
            None if lean is None else lax.stop_gradient(lean / unit),
        )
        request = Request(
            num_values=len(fields[:3]),
            with_swing="n" in fields,
            many_cells=width is not None,
            with_cells=mean is None,
            dtype=dtype,
            eps=eps,
            range_error=range_error,
        )
        direction = jnp.where(t < s, -1, 1).astype(dtype)
        W, H, K = (scale * unit for scale in SCALES)
        factors = (direction * W, H, direction * K, direction)
        values = [a * x for a, x in zip(factors, ask(request, query), strict=False)]
        if mean is not None:
            known = (direction * mean.W, mean.H, direction * mean.K, 0)
            values = [x + y for x, y in zip(values, known, strict=False)]
        return (t - s)[0], values

    def _source(self) -> Source:
        coordinate = jnp.arange(coordinates.count(self.shape), dtype=jnp.uint32)
        return Source((self.seed[0][None], self.seed[1][None]), coordinate)

    def _given(
        self, row: Row, low: Array, high: Array, eps: float, with_lean: bool
    ) -> tuple[Span | None, Array | None]:
        """What given cells add to an interval's span, and to its lean."""
        if self.given is None:
            return None, None
        times = (low, low + (high - low) / 2, high)
        start, middle, end = (locate(row, t, eps)[0] for t in times)
        mean = given.mean(self.given, start, end)
        if not with_lean:
            return mean, None
        first, second = (
            given.mean(self.given, start, middle),
            given.mean(self.given, middle, end),
        )
        return mean, (first.H - second.H) / 2
