"""What our Brownian paths share: the checks of their arguments, and `evaluate`."""

import abc
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._util import checks
from .._util.display import as_call
from .._util.types import Flag, Scalar, Tree
from . import coordinates
from .descent import COORDINATE_BITS, Source
from .increments import LevyAreaWithSwing, Sampled, Span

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


def noise_structure(shape: Tree) -> Tree:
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


def without_derivative(s: Array, t: Array) -> tuple[Array, Array]:
    """A Brownian path has no derivative in time: refuse one, as Diffrax's paths do."""
    return eqxi.nondifferentiable((s, t), name="The time of a Brownian query")


class AbstractLevyPath(dfx.AbstractBrownianPath):
    """A row of independent cells, each the root of a dyadic tree of (W, H, K)."""

    shape: eqx.AbstractVar[Tree]
    seed: eqx.AbstractVar[tuple[Array, Array]]
    given: eqx.AbstractVar[Span | None]  # coordinates of each cell, if not drawn
    draws_within_cells: ClassVar[bool] = True

    @property
    def is_data(self) -> bool:
        """Whether the cells are the user's own, in which a solve should be smooth."""
        return self.given is not None and not isinstance(self.given, Sampled)

    def __repr__(self) -> str:
        given = {} if self.given is None else {"given": f"<{len(self.given.W)} cells>"}
        return as_call(self, **given)

    @abc.abstractmethod
    def coordinates_over(
        self, t0: Scalar, t1: Scalar, fields: str
    ) -> tuple[Array, list[Array]]:
        """The signed length of an interval, and the coordinates of its `fields`."""

    @abc.abstractmethod
    def position_of(self, t: Scalar) -> tuple[Array, Array]:
        """A time in cells, and the length of the cell that follows it."""

    @abc.abstractmethod
    def time_at(self, position: Array) -> tuple[Array, Scalar]:
        """The inverse of `position_of`."""

    @abc.abstractmethod
    def has_cells_of(self, other: "AbstractLevyPath") -> Flag:
        """Whether the cells of the two paths lie alike, where both have some."""

    def evaluate(
        self,
        t0: Scalar,
        t1: Scalar | None = None,
        left: bool = True,
        use_levy: bool = False,
        *,
        levy_area: LevyArea | None = None,
        **kwargs: object,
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
            dt, values = self.coordinates_over(t0, t1, fields)
        if not use_levy:
            return self.shaped(values[0])
        return self.shaped_increment(levy_area, dt, values)

    def shaped_increment(
        self, levy_area: LevyArea, dt: Array, values: list[Array]
    ) -> Tree:
        """An increment, from the coordinates of its fields."""
        values = [
            self.shaped(value, signs=name == "n")
            for name, value in zip(LEVY_AREAS[levy_area], values, strict=True)
        ]
        dts = jax.tree.map(lambda x: dt.astype(coordinates.real_dtype(x)), self.shape)
        return levy_area(dts, *values)  # pyright: ignore[reportCallIssue]

    def shaped(self, values: Array, *, signs: bool = False) -> Tree:
        """Noise, from a value for each coordinate of `source`."""
        return coordinates.unflatten(self.shape, values, signs=signs)

    def source(self) -> Source:
        coordinate = jnp.arange(coordinates.count(self.shape), dtype=jnp.uint32)
        return Source((self.seed[0][None], self.seed[1][None]), coordinate)

    def range_error(self) -> str:
        return (
            "A Brownian path was queried outside its range, from "
            f"t0={checks.describe(self.t0)} to t1={checks.describe(self.t1)}. "
            "Construct it with a range that covers the whole solve."
        )
