"""Queries of a path whose cells are all of one length."""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util import checks
from .._util.types import Flag, Scalar
from . import coordinates, given
from .base import AbstractLevyPath, time_precision, without_derivative
from .increments import SCALES, Span
from .positions import Row, is_within, locate
from .primitive import ask
from .query import Query, Request


class AbstractEvenPath(AbstractLevyPath):
    @abc.abstractmethod
    def _cells(self) -> tuple[Scalar | None, Scalar | None]:
        """The width of a cell (`None` if there is just one), and the tolerance."""

    def layout(self) -> tuple[Scalar, Scalar, Scalar]:
        width, _ = self._cells()
        return self.t0, self.t1, self.t1 - self.t0 if width is None else width

    def position_of(self, t: Scalar) -> tuple[Array, Array]:
        dtype, eps = time_precision(t, *self.layout())
        row = Row(*(jnp.asarray(x, dtype) for x in self.layout()))
        return locate(row, jnp.asarray(t, dtype), eps), row.width

    def time_at(self, position: Array) -> tuple[Array, Scalar]:
        t0, _, width = self.layout()
        return position * width + t0, width

    def has_cells_of(self, other: AbstractLevyPath) -> Flag:
        if not isinstance(other, AbstractEvenPath):
            return False
        t0, _, width = self.layout()
        other_t0, _, other_width = other.layout()
        _, eps = time_precision(t0, width, other_t0, other_width)
        slack = 4 * eps * (abs(t0) + width)
        return (abs(t0 - other_t0) <= slack) & (abs(width - other_width) <= slack)

    def coordinates_over(
        self, t0: Scalar, t1: Scalar, fields: str
    ) -> tuple[Array, list[Array]]:
        width, tol = self._cells()
        layout = self.layout()
        time_dtype, eps = time_precision(t0, t1, *layout)
        range_error = self.range_error()

        def as_lane(x: Scalar) -> Array:
            return jnp.asarray(x, time_dtype).reshape(1)

        row = Row(*(lax.stop_gradient(as_lane(x)) for x in layout))
        s, t = without_derivative(as_lane(t0), as_lane(t1))
        if not checks.is_traced((row, s, t)):
            within = is_within(row, s, eps) & is_within(row, t, eps)
            checks.require(None, within, f"{range_error} Got {t0} to {t1}.")
            # Numbers in the message would compile the query again for each range.
            range_error = "A Brownian path was queried outside its range."

        # Diffrax's solvers ask this of an empty solve at the path's end, under `vmap`.
        s = jnp.where((s > t) & (t >= row.t1), t, s)

        dtype = coordinates.dtype_of(self.shape)
        low = jnp.minimum(s, t)
        high = jnp.maximum(s, t)
        unit = jnp.sqrt(row.width).astype(dtype)
        mean, asymmetry = self._given(row, low, high, eps, "n" in fields)
        query = Query(
            self.source(),
            row,
            low,
            high,
            None if tol is None else lax.stop_gradient(as_lane(tol)),
            None if asymmetry is None else lax.stop_gradient(asymmetry / unit),
        )
        kind = "given" if self.is_data else "tree" if width is None else "grid"
        request = Request(
            num_values=len(fields[:3]),
            with_swing="n" in fields,
            many_cells=width is not None,
            with_cells=mean is None,
            dtype=dtype,
            eps=eps,
            range_error=range_error,
            # A tree with a tolerance is meant for any steps, and stops early.
            kind=kind if tol is None and checks.is_traced((t0, t1)) else None,
        )
        direction = jnp.where(t < s, -1, 1).astype(dtype)
        W, H, K = (scale * unit for scale in SCALES)
        factors = (direction * W, H, direction * K, direction)
        values = [a * x for a, x in zip(factors, ask(request, query), strict=False)]
        if mean is not None:
            known = (direction * mean.W, mean.H, direction * mean.K, 0)
            values = [x + y for x, y in zip(values, known, strict=False)]
        return (t - s)[0], values

    def _given(
        self, row: Row, low: Array, high: Array, eps: float, with_asymmetry: bool
    ) -> tuple[Span | None, Array | None]:
        """What given cells add to an interval's span, and to its asymmetry."""
        if self.given is None:
            return None, None
        times = (low, low + (high - low) / 2, high)
        start, middle, end = (locate(row, t, eps)[0] for t in times)
        mean = given.mean(self.given, start, end)
        if not with_asymmetry:
            return mean, None
        first = given.mean(self.given, start, middle)
        second = given.mean(self.given, middle, end)
        return mean, (first.H - second.H) / 2
