"""A grid whose cells end at any times."""

from typing import ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.compiler import on_every_device
from .._util import checks
from .._util.display import shown
from .._util.trees import add
from .._util.types import Flag, Scalar, Tree
from . import coordinates, given
from .base import AbstractLevyPath, LevyArea, time_precision, without_derivative
from .descent import Source
from .increments import SCALES, Span, embed, sign
from .positions import Row, count_up_to, is_within, locate
from .primitive import ask
from .query import Query, Request


class UnevenGrid(AbstractLevyPath):
    """What `LevyGrid.from_times` returns.

    The gap from `times[i]` to `times[i + 1]` is shared equally by the cells from number
    `first[i]` to the one before `first[i + 1]`. A cell is that of a grid with `dt=1`,
    scaled to its own length.
    """

    times: Array
    first: Array
    shape: Tree = eqx.field(static=True)
    levy_area: LevyArea = eqx.field(static=True)
    seed: tuple[Array, Array]
    given: Span | None = None  # only if each gap is one cell

    @property
    def t0(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.times[0]

    @property
    def t1(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.times[-1]

    def __repr__(self) -> str:
        return f"LevyGrid.from_times(<{self.times.shape[-1]} times>, {shown(self.shape)})"

    def has_cells_of(self, other: AbstractLevyPath) -> Flag:
        if not isinstance(other, UnevenGrid):
            return False
        count = min(len(self.times), len(other.times))
        pairs = ((self.times, other.times), (self.first, other.first))
        return jnp.all(jnp.stack([a[:count] == b[:count] for a, b in pairs]))

    def _gap(self, edges: Array, x: Array) -> tuple[Array, Row]:
        """The first cell of the gap that holds `x` among `edges`, and its cells."""
        i = jnp.clip(count_up_to(edges, x) - 1, 0, len(edges) - 2)
        times = lax.stop_gradient(self.times)
        count = jnp.maximum(self.first[i + 1] - self.first[i], 1).astype(times.dtype)
        width = (times[i + 1] - times[i]) / count
        row = Row(times[i], times[i + 1], jnp.where(width > 0, width, 1))
        return self.first[i].astype(times.dtype), row

    def position_of(self, t: Scalar) -> tuple[Array, Array]:
        _, eps = time_precision(t, self.t0)
        t = jnp.asarray(t, self.times.dtype)
        first, row = self._gap(lax.stop_gradient(self.times), t)
        last = self.first[-1].astype(t.dtype)
        return jnp.where(t >= self.t1, last, first + locate(row, t, eps)), row.width

    def time_at(self, position: Array, origin: Scalar = 0.0) -> tuple[Array, Array]:
        """The inverse of `position_of`, as a time after `origin`."""
        first, row = self._gap(self.first, jnp.floor(position).astype(self.first.dtype))
        return row.t0 - origin + (position - first) * row.width, row.width

    def coordinates_over(
        self, t0: Scalar, t1: Scalar, fields: str
    ) -> tuple[Array, list[Array]]:
        dtype, eps = time_precision(t0, t1, self.t0)
        s, t = without_derivative(jnp.asarray(t0, dtype), jnp.asarray(t1, dtype))
        s = jnp.where((s > t) & (t >= self.t1), t, s)  # An empty solve, under `vmap`.
        whole = lax.stop_gradient(Row(self.t0, self.t1, self.t1 - self.t0))
        within = is_within(whole, s, eps) & is_within(whole, t, eps)
        low = jnp.minimum(s, t)
        high = jnp.maximum(s, t)
        low, high = checks.require((low, high), within, self.range_error())
        span, n, has_swing = _span(self, low, high, fields)
        if "n" in fields:

            def of_halves() -> Array:
                times = jnp.stack([low, low + (high - low) / 2, high])
                H = jax.vmap(lambda a, b: _span(self, a, b, "WH")[0].H)(
                    times[:2], times[1:]
                )
                return jnp.where(has_swing, n, sign(H[0] - H[1]))

            n = lax.cond(eqxi.unvmap_any(~has_swing), of_halves, lambda: n)
        direction = jnp.where(t < s, -1, 1).astype(n.dtype)
        values = [direction * span.W, span.H, direction * span.K, direction * n]
        return t - s, values[: len(fields)]


@eqx.filter_jit
@jax.numpy_dtype_promotion("standard")
def _span(
    path: UnevenGrid, low: Array, high: Array, fields: str
) -> tuple[Span, Array, Array]:
    """An interval's span, summed over the cells that it meets, and its swing if that
    comes with it."""
    start, _ = path.position_of(low)
    end, _ = path.position_of(high)
    dtype = coordinates.dtype_of(path.shape)
    eps = float(jnp.finfo(start.dtype).eps)
    is_drawn = path.given is None
    is_one = end <= jnp.floor(start) + 1
    length = jnp.where(is_one, 1, high - low)
    row = Row(*(jnp.full(1, x, start.dtype) for x in (0, path.first[-1], 1)))
    request = Request(
        num_values=len(fields[:3]),
        with_swing="n" in fields,
        many_cells=True,
        with_cells=is_drawn,
        dtype=dtype,
        eps=eps,
        range_error=path.range_error(),
        kind=None,
    )

    def add_cell(state: tuple[Array, Span, Array]) -> tuple[Array, Span, Array]:
        cell, total, _ = state
        a = jnp.clip(start, cell, end)
        b = jnp.clip(cell + 1, start, end)
        values = ask(request, Query(path.source(), row, a[None], b[None]))
        values = [*values, *[0 * values[0]] * (4 - len(values))]
        before, width = path.time_at(a, low)
        unit = jnp.sqrt(width).astype(dtype)
        part = Span(*(scale * unit * x for scale, x in zip(SCALES, values, strict=False)))
        share = jnp.where(is_one, 1, (b - a) * width / length)
        centre = jnp.where(is_one, 0, 2 * before / length + share - 1)
        part = embed(part, centre.astype(dtype), share.astype(dtype))
        return cell + 1, add(total, 1, part), values[3]

    zero = jnp.zeros(path.source().coordinate.shape, dtype)
    state, _ = on_every_device(
        ((jnp.floor(start), Span(zero, zero, zero), zero), path.seed)
    )
    if path.draws_within_cells:
        state = lax.while_loop(
            lambda x: (x[0] < end) & (start < end), add_cell, lax.stop_gradient(state)
        )
    _, span, n = state
    if path.given is not None:
        offset = path.first[0].astype(start.dtype)
        edges = lax.stop_gradient(path.times)
        span = add(span, 1, given.mean(path.given, start - offset, end - offset, edges))
    return span, n, (is_one & is_drawn) | (start == end)


class ScheduledGrid(UnevenGrid):
    """The path that `solve` makes of a key. Its cells are those of the schedule, so a
    step finds its noise by its address, with no search and no check.

    The `silent` arrays of the noise are zero. The others keep their coordinates.
    """

    silent: frozenset[int] = eqx.field(default=frozenset(), static=True)

    def source(self) -> Source:
        source = super().source()
        if not self.silent:
            return source
        places = coordinates.places(self.shape)
        drawn = [x for i, x in enumerate(places) if i not in self.silent]
        numbers = np.array([number for x in drawn for number in x], np.uint32)
        return source._replace(coordinate=jnp.asarray(numbers))

    def shaped(self, values: Array, *, signs: bool = False) -> Tree:
        if not self.silent:
            return super().shaped(values, signs=signs)
        leaves, tree = jax.tree.flatten(self.shape)
        drawn = [x for i, x in enumerate(leaves) if i not in self.silent]
        found = iter(coordinates.unflatten(drawn, values, signs=signs) if drawn else ())
        return tree.unflatten(
            jnp.zeros(x.shape, x.dtype) if i in self.silent else next(found)
            for i, x in enumerate(leaves)
        )


class WhollyGivenGrid(ScheduledGrid):
    """The path that `solve` makes of `Normals`. Within a cell it is the mean path."""

    draws_within_cells: ClassVar[bool] = False
