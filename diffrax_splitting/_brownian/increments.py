"""Brownian increments, and the algebra of an interval and its parts."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._util.trees import add
from .._util.types import Tree


class LevyAreaWithSwing(dfx.AbstractSpaceTimeTimeLevyArea):
    """All that a splitting path may read of the Brownian motion over one interval.

    Each field has the PyTree structure of the noise. Over a length h, the values
    W, H and K are independent. The swing is independent of W and H.
    The notation is that of Foster, dos Reis and Strange (arXiv:2210.17543).

    Attributes:
        dt: The length h.
        W: The increment, of variance h.
        H: The space-time Lévy area, of variance h/12.
        K: The space-time-time Lévy area, of variance h/720.
        n: The swing, ±1: the sign of the first half's H minus the second half's.

    Example:
        ```python
        inc = dsp.LevyGrid(0, 1, 0.1, (), key).evaluate(0, 0.1, use_levy=True)
        mean_of_W = inc.W / 2 + inc.H
        ```
    """

    dt: Tree
    W: Tree
    H: Tree
    K: Tree
    n: Tree


class Span(NamedTuple):
    """(W, H, K) over some interval.

    Up to scale, they are the first three Legendre coefficients of the white noise.
    """

    W: Array
    H: Array
    K: Array


class Sampled(Span):
    """Cells that an estimator has drawn, and so are no data of the user's."""


# On a first axis.
ThreeNormals = Array | np.ndarray | list[Array]

# Standard deviations of W, H and K over a unit interval.
SCALES = (1.0, 1 / math.sqrt(12), 1 / math.sqrt(720))


def sign(x: Array) -> Array:
    """±1, never 0."""
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def free(root_h: Array | float, normals: ThreeNormals) -> Span:
    """An unconditioned span of length `root_h**2`, from three standard normals."""
    return Span(*(scale * root_h * normals[i] for i, scale in enumerate(SCALES)))


def embed(part: Span, centre: Array | float, share: Array | float) -> Span:
    """What a part adds to the span of an interval: Chen's relation, term by term.

    With the interval as [-1, 1], the part runs from `centre - share` to
    `centre + share`. Each term has the size of the result, so nothing cancels.
    """
    curvature = (3 * centre * centre + share * share - 1) / 24
    return Span(
        part.W,
        share * part.H - centre / 2 * part.W,
        share * (share * part.K - centre / 2 * part.H) + curvature * part.W,
    )


def joined(first: LevyAreaWithSwing, second: LevyAreaWithSwing) -> LevyAreaWithSwing:
    """The increment over two neighbouring intervals of one length."""

    def field(name: str) -> Tree:
        def of_leaf(*leaves: Array) -> Array:
            early = embed(Span(*leaves[:3]), -1 / 2, 1 / 2)
            late = embed(Span(*leaves[3:]), 1 / 2, 1 / 2)
            return getattr(early, name) + getattr(late, name)

        return jax.tree.map(
            of_leaf, first.W, first.H, first.K, second.W, second.H, second.K
        )

    def swing(early: Array, late: Array) -> Array:
        asymmetry = early - late
        if jnp.iscomplexobj(asymmetry):
            return lax.complex(sign(asymmetry.real), sign(asymmetry.imag))
        return sign(asymmetry)

    return LevyAreaWithSwing(
        dt=add(first.dt, 1, second.dt),
        W=field("W"),
        H=field("H"),
        K=field("K"),
        n=jax.tree.map(swing, first.H, second.H),
    )


def expect(whole: Span, centre: Array | float, share: Array | float) -> Span:
    """The mean of a part's span given the whole one, placed as for `embed`."""
    curvature = 30 * (3 * centre * centre + share * share - 1)
    return Span(
        share * (whole.W - 6 * centre * whole.H + curvature * whole.K),
        share * share * (whole.H - 30 * centre * whole.K),
        share * share * share * whole.K,
    )


def mean_in_cell(
    cell: Span,
    index: Array,
    start: Array,
    end: Array,
    per_length: Array,
    time: Callable[[Array], Array] = lambda x: x,
) -> Span:
    """What the cell `[index, index + 1]` adds to the mean span from `start` to `end`.
    `time` turns these into the unit of `per_length`."""
    low = jnp.clip(start, index, index + 1)
    high = jnp.clip(end, index, index + 1)
    share = high - low
    dtype = cell.W.dtype
    centre = 2 * (low - index) + share - 1
    part = expect(cell, centre.astype(dtype), share.astype(dtype))
    start, low, high, end = map(time, (start, low, high, end))
    centre = jnp.where(share > 0, (low - start + (high - end)) * per_length, 0)
    return embed(part, centre.astype(dtype), ((high - low) * per_length).astype(dtype))


def surprise_of_half(
    root_h: Array | float, normals: ThreeNormals, side: Array | float
) -> Span:
    """A half's span less its mean given the whole, whose length is `root_h**2`.

    `side` is 1 for the first half and -1 for the second.
    """
    Z = root_h / 4 * normals[0]
    X = root_h / math.sqrt(768) * normals[1]
    Y = root_h / math.sqrt(2880) * normals[2]
    return Span(side * Z, side * X - Z / 2, side * Y - X / 2)


def half(
    whole: Span, root_h: Array | float, normals: ThreeNormals, side: Array | float
) -> Span:
    """A half's span: its mean and its surprise. NumPy's arrays serve too."""
    mean = expect(whole, -side / 2, 1 / 2)
    return Span(*map(operator.add, mean, surprise_of_half(root_h, normals, side)))


def asymmetry(root_h: Array, K: Array, normal: Array) -> Array:
    """Half of the first half's H less the second's, whose sign is the swing. It takes
    the second of the normals that halve the interval."""
    return 3.75 * K + root_h / math.sqrt(768) * normal


def surprise_of_cut(root_h: Array, normals: Array, p: Array, first: Array) -> Span:
    """As `surprise_of_half`, for a cut at the fraction `p`, from six normals.

    It draws both parts freely, and takes from one its mean given their join.
    """
    q = 1 - p
    a = free(root_h * jnp.sqrt(p), normals[:3])
    b = free(root_h * jnp.sqrt(q), normals[3:])
    whole = add(embed(a, -q, p), 1, embed(b, p, q))
    mean = expect(whole, jnp.where(first, -q, p), jnp.where(first, p, q))
    return Span(*(jnp.where(first, x, y) - m for x, y, m in zip(a, b, mean, strict=True)))
