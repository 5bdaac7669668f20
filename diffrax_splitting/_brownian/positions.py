"""Where a time lies in a row of cells, allowing for the rounding that it carries."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

Time = float | Array


class Row(NamedTuple):
    """Cells of length `width`, laid from `t0` and open for queries up to `t1`."""

    t0: Array
    t1: Array
    width: Array


def rounding(t: Time, t0: Time, width: Time, eps: float) -> Time:
    """How far, in cells, rounding may have moved a time `t0 + k * step`."""
    return eps * (abs(t0) + 3 * abs(t - t0)) / width


def is_resolved(t: Time, t0: Time, width: Time, eps: float) -> bool | Array:
    """Whether the time dtype can tell apart the cells up to `t`."""
    return rounding(t, t0, width, eps) < 0.5


def is_within(row: Row, t: Array, eps: float) -> Array:
    """Whether `t` is in range, or as near as a round trip through float32 leaves it."""
    single = 2 * float(np.finfo(np.float32).eps)

    def margin(end: Array) -> Array:
        round_trip = jnp.minimum(single * abs(end), (row.t1 - row.t0) / 1000)
        return jnp.maximum(round_trip, 4 * eps * _extent(row, t))

    return (t >= row.t0 - margin(row.t0)) & (t <= row.t1 + margin(row.t1))


def _last_time(row: Row, t: Array) -> Array:
    return jnp.where(jnp.isfinite(row.t1), row.t1, t)


def _extent(row: Row, t: Array) -> Array:
    return jnp.maximum(abs(row.t0), abs(_last_time(row, t)))


def count_up_to(edges: Array, x: ArrayLike) -> Array:
    """How many of the sorted `edges` are at most `x`, with no loop to run."""
    method = "compare_all" if len(edges) <= 16 else "scan_unrolled"
    return jnp.searchsorted(edges, x, "right", method=method)


def power_of_two_below(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, x.dtype)


def locate(row: Row, t: Array, eps: float) -> Array:
    """`t` in cells from the origin, moved to the coarsest dyadic within rounding."""
    t = jnp.clip(t, row.t0, row.t1)
    u = (t - row.t0) / row.width

    def nearest(spacing: Array) -> Array:
        return jnp.round(u / spacing) * spacing

    smallest = float(jnp.finfo(u.dtype).tiny) / eps
    slack = jnp.maximum(rounding(t, row.t0, row.width, eps), smallest)
    spacing = 2 * power_of_two_below(jnp.asarray(slack))
    coarse = nearest(jnp.minimum(2 * spacing, 1))
    fine = nearest(spacing)
    local = jnp.where(abs(coarse - u) <= slack, coarse, fine)

    # A solve that runs backwards counts from `t1`, so that even its early times carry
    # the rounding of `t1`. Only sparse points attract from so far, which leaves the
    # rest their resolution.
    far_slack = jnp.asarray(rounding(_last_time(row, t), row.t0, row.width, eps))
    sparse = nearest(jnp.clip(1024 * power_of_two_below(far_slack), smallest, 1))
    return jnp.where((sparse > 0) & (abs(sparse - u) <= far_slack), sparse, local)


def find_cell(row: Row, s: Array, t: Array, eps: float) -> tuple[Array, Array]:
    """The cell nearest to the interval from `s` to `t`, and whether it is that cell."""
    start = (s - row.t0) / row.width
    end = (t - row.t0) / row.width
    cell = jnp.round(start)
    origin = abs(row.t0) / row.width
    last = (row.t1 - row.t0) / row.width
    # `rounding` in cells, of the farthest time that a solve may have counted from.
    near = eps * (origin + 3 * (cell + 1))
    slack = jnp.where(last < jnp.inf, eps * (origin + 3 * last), near)
    if eps < 1e-10:
        # An endless solve adds up its steps, and so drifts. In float32 that is soon too
        # large to be called rounding.
        drift = jnp.clip(eps * (cell + 1) * (cell + 1 + origin), near, 1e-4)
        slack = jnp.where(last < jnp.inf, slack, jnp.maximum(drift, near))
    is_cell = abs(start - cell) <= jnp.where(cell > 0, slack, eps * origin)
    is_cell &= abs(end - cell - 1) <= slack
    return cell, is_cell & (cell >= 0) & (cell + 1 <= last + slack) & (near < 0.5)
