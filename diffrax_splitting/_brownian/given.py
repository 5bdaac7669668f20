"""Cells whose W, H and K the user gives.

A path is linear in its cells, and the surprises below a cell leave it unchanged. So an
interval is the usual descent with the cells left out, plus its mean given these.
"""

import functools

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.compiler import checkpoint
from .._util import checks
from .._util.trees import add, total
from .._util.types import Tree
from . import coordinates
from .base import AbstractLevyPath
from .increments import SCALES, Span, mean_in_cell

# A query reads the shortest run of cells that holds it. Runs grow by this factor.
_WINDOW_GROWTH = 16
# A longer run is read in pieces, or a batch of queries would each need room for it all.
_PIECE = 256


def check_rows(name: str, values: Tree, W: Tree | None = None) -> None:
    """Of the user's `W`, `H` or `K`."""
    leaves = jax.tree.leaves(values)
    if not leaves or not all(eqx.is_array(x) and x.ndim and len(x) for x in leaves):
        raise TypeError(
            f"`{name}` must be an array, or a PyTree of arrays, with one cell or more on "
            f"its first axis; got {eqx.tree_pformat(values)}. Turn a list into one with "
            "`jnp.asarray`."
        )
    if not all(jnp.issubdtype(x.dtype, jnp.inexact) for x in leaves):
        raise TypeError(
            f"`{name}` must have a floating-point dtype; got "
            f"{', '.join(str(x.dtype) for x in leaves)}. Use `.astype(float)`."
        )
    if len({len(x) for x in leaves}) > 1:
        raise ValueError(
            f"The arrays of `{name}` must have the same number of cells on their first "
            f"axis; got shape {checks.shapes(values)}."
        )
    if W is not None and not checks.same_shapes(values, W):
        raise ValueError(
            f"`{name}` must have the shape of `W`, {checks.shapes(W)}; got "
            f"{checks.shapes(values)}. It may also be left out."
        )


def checked(name: str, values: Tree, W: Tree | None = None) -> Tree:
    """The same, as arrays that are finite."""
    check_rows(name, values, W)
    leaves = jax.tree.leaves(values)
    xp = checks.numpy_for(leaves)
    is_finite = xp.all(xp.stack([xp.all(xp.isfinite(x)) for x in leaves]))
    message = f"`{name}` must be finite; got a NaN or an infinity. Fill any gaps first."
    return jax.tree.map(jnp.asarray, checks.require(values, is_finite, message))


def cells_of(path: AbstractLevyPath, widths: Array, W: Tree, H: Tree, K: Tree) -> Span:
    """The coordinates of the user's cells. What is not given is the path's own draw."""
    dtype = coordinates.dtype_of(path.shape)

    def column(i: int, values: Tree) -> Array:
        if values is not None:
            values = checked("WHK"[i], values, W) if i else values
            values = jax.tree.map(lambda x, w: x.astype(w.dtype), values, W)
            return jax.vmap(coordinates.flatten)(values)
        draw = jax.vmap(lambda index: path.source().cell(index[None], 3, dtype)[i])
        with jax.numpy_rank_promotion("allow"):
            normals = draw(jnp.arange(len(widths), dtype=float))
        return SCALES[i] * jnp.sqrt(widths[:, None]).astype(dtype) * normals

    return Span(*map(column, range(3), (W, H, K)))


@jax.numpy_rank_promotion("allow")
def mean(cells: Span, start: Array, end: Array, edges: Array | None = None) -> Span:
    """The mean span from `start` to `end`, in cells, given those of every cell. Uneven
    cells come with the times of their `edges`."""
    count = len(cells.W)
    first = jnp.floor(start).astype(jnp.int32)

    def time(x: Array) -> Array:
        if edges is None:
            return x
        i = jnp.clip(jnp.floor(x).astype(jnp.int32), 0, count - 1)
        origin = edges[jnp.clip(first, 0, count)]
        return edges[i] - origin + (x - i) * (edges[i + 1] - edges[i])

    length = jnp.where(end > start, time(end) - time(start), 1)

    def piece(offset: Array, width: int) -> Span:
        # A cell beyond the last has no share of the interval, whatever is read for it.
        index = offset + jnp.arange(width, dtype=jnp.int32)
        window = Span(*(jnp.take(x, index, axis=0, mode="clip") for x in cells))
        index = index.astype(start.dtype)[:, None]
        parts = mean_in_cell(window, index, start, end, 1 / length, time)
        # XLA fuses a few additions with their terms, but never a reduction.
        return Span(*(x.sum(axis=0) if width > 2 else total(list(x)) for x in parts))

    def over(width: int) -> Span:
        offset = jnp.clip(first, 0, count - width)
        if width <= _PIECE:
            return piece(offset, width)

        @checkpoint
        def add_piece(so_far: Span, skipped: Array) -> tuple[Span, None]:
            return add(so_far, 1, piece(offset + skipped, _PIECE)), None

        zeros = jax.tree.map(lambda x: jnp.zeros_like(x[0]), Span(*cells))
        return lax.scan(add_piece, zeros, jnp.arange(0, width, _PIECE, jnp.int32))[0]

    widths = [1]
    while widths[-1] < count:
        widths.append(min(_WINDOW_GROWTH * widths[-1], count))
    if count > 2:  # A coarse step of a multilevel estimate spans two cells.
        widths.insert(1, 2)
    crossed = eqxi.unvmap_max(jnp.ceil(end).astype(jnp.int32) - first)
    branches = [checkpoint(functools.partial(over, width)) for width in widths]
    return lax.switch(jnp.sum(crossed > jnp.array(widths, jnp.int32)), branches)
