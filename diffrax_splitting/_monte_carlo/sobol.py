"""Scrambled Sobol points, each a pure function of its number."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from .._brownian.normals import quantile

# The polynomials of this many dimensions have degree 12 at most.
MAX_DIMENSIONS = 480
_BITS = 32
_READ = 18
# Vegdahl's constants for Laine and Karras's hash, in which a bit sees only lower ones.
_HASH = np.array([0x3D20ADEA, 0x05526C56, 0x53A22864], np.uint32)


def _continued(first: list[int]) -> list[int]:
    """All of one dimension's direction numbers, by the recurrence that the first obey."""

    def following(v: list[int], degree: int, taps: list[int]) -> int:
        total = v[-degree] ^ v[-degree] >> degree
        return functools.reduce(lambda total, tap: total ^ v[-tap], taps, total)

    for degree in range(1, len(first)):
        # The lowest bit of number k is bit 31 - k, so the taps follow one by one.
        taps: list[int] = []
        for tap in range(1, degree):
            rest = first[degree] ^ following(first[:degree], degree, taps)
            taps += [tap] * (rest >> (_BITS - 1 - degree + tap) & 1)
        v = first[:degree]
        while len(v) < _BITS:
            v.append(following(v, degree, taps))
        if v[: len(first)] == first:
            return v
    # The first dimension has no polynomial.
    return [1 << (_BITS - 1 - k) for k in range(_BITS)]


@functools.cache
def directions(dimensions: int) -> np.ndarray:
    """Joe and Kuo's direction numbers, from SciPy, by bit and then by dimension."""
    from scipy.stats import qmc  # Slow to import.

    # SciPy shows them only as points 2**k - 1, and must count its way there.
    engine = qmc.Sobol(dimensions, scramble=False, bits=_BITS)
    rows = []
    engine.random(1)
    for k in range(_READ):
        if k:
            engine.fast_forward(2**k - 1)
        rows.append(engine.random(1)[0] * 2**_BITS)
    columns = np.array(rows).astype(np.uint32).T.tolist()
    return np.array(list(map(_continued, columns)), np.uint32).T


def point(index: Array, dimensions: int, num_bits: int) -> Array:
    """Point `index < 2**num_bits`, in SciPy's order, as 32-bit fractions."""
    gray = index ^ index >> 1
    total = jnp.zeros(dimensions, jnp.uint32)
    for bit, row in enumerate(directions(dimensions)[:num_bits]):
        total ^= (gray >> bit & 1) * row
    return total


def _reversed_bits(x: Array) -> Array:
    for shift, mask in enumerate(
        (0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0xFFFF)
    ):
        x = (x & mask) << 2**shift | (x >> 2**shift) & mask
    return x


def scramble(x: Array, seeds: Array) -> Array:
    """Owen's nested scrambling by a hash (Burley, 2020). Adding a uniform seed makes the
    result exactly uniform, and so an estimate unbiased."""
    x = _reversed_bits(x)
    x = ((x ^ x * _HASH[0]) + seeds[0]) * (seeds[1] | 1)
    for factor in _HASH[1:]:
        x ^= x * factor
    return _reversed_bits(x)


def as_normal(x: Array, filler: Array, dtype: DTypeLike) -> Array:
    """The normal quantile of the fraction `x`, with `filler` as its further bits."""
    is_upper = lax.bitcast_convert_type(x, jnp.int32) < 0
    return quantile((jnp.where(is_upper, ~x, x | np.uint32(1 << 31)), filler), dtype)
