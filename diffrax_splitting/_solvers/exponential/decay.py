"""The noise that a linear mode keeps over a step, as a function of z = -rate × h.

Over a unit step that is ∫exp(-z (1 - x)) dW. Its parts along W, H and K, scaled to
variance 1, are its first three Legendre coefficients. The first is kept. The other two
grow to make up the variance of all later ones, which for large z is nearly all.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._util.special import phi, root, squared

# Where |z| < 1, these many coefficients and terms of each reach rounding.
_COEFFICIENTS = 6
_TERMS = 8

_Sums = tuple[Array, Array, Array, Array]


def _near(z: Array) -> _Sums:
    """The coefficients of H and K, and Σ|c|² and Σc² from H on; each c is over z."""

    def coefficient(k: int) -> Array:
        # A modified spherical Bessel function of z / 2, as a series.
        total = jnp.ones_like(z)
        for j in reversed(range(1, _TERMS)):
            total = 1 + z * z / (8 * j * (2 * k + 2 * j + 1)) * total
        size = math.sqrt(2 * k + 1) * math.factorial(k) / math.factorial(2 * k + 1)
        return (-1) ** k * size * z ** (k - 1) * jnp.exp(-z / 2) * total

    c = jnp.stack([coefficient(k) for k in range(1, _COEFFICIENTS + 1)])
    return c[0], c[1], sum(map(squared, c[1:]), squared(c[0])), sum(c[1:] ** 2, c[0] ** 2)


def _far(z: Array) -> _Sums:
    """The same, but not over z."""
    first, second, third = (phi(k, z) for k in (1, 2, 3))
    H = math.sqrt(12) * (first / 2 - second)
    K = math.sqrt(720) * (first / 12 - second / 2 + third)
    return H, K, phi(1, 2 * z.real) - squared(first), phi(1, 2 * z) - first**2


def _fitted(H: Array, K: Array, variance: Array, square: Array) -> tuple[Array, Array]:
    """The pair nearest to (H, K) with |H|² + |K|² = `variance` and H² + K² = `square`."""
    size = jnp.sqrt(squared(H) + squared(K))
    scale = jnp.sqrt(variance)
    H = H / size
    K = K / size
    square = square / variance
    if not jnp.iscomplexobj(H):
        return scale * H, scale * K
    # With u = H + iK and w = H - iK, the two conditions fix |u| and uw.
    length = jnp.sqrt(1 + root(1 - squared(square)))
    u = (H + 1j * K) * length + jnp.conj(H - 1j * K) * square / length
    u = u * length / jnp.sqrt(squared(u))
    return scale * (u + square / u) / 2, scale * (u - square / u) / 2j


@jax.jit
@jax.numpy_dtype_promotion("standard")
def kept_noise(z: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The weights of the scaled W, H and K in the mode at the step's end, and in its
    mean over the step."""
    # A growing mode is a decaying one in reversed time, and conjugation is a symmetry.
    grows = z.real < 0
    is_below = jnp.where(z.real < 0, z.imag > 0, z.imag < 0)
    x = jnp.where(grows, -z, z)
    x = jnp.where(is_below, jnp.conj(x), x)
    is_near = squared(x) < 1
    near = jnp.where(is_near, x, 0)
    far = jnp.where(is_near, 1, x)
    moments = map(functools.partial(jnp.where, is_near), _near(near), _far(far))
    over_x = [c / jnp.where(is_near, 1, x) for c in _fitted(*moments)]
    H, K = (jnp.where(is_below, jnp.conj(c), c) for c in over_x)
    growth = jnp.exp(jnp.where(grows, -z, 0))
    H = growth * H
    K = jnp.where(grows, -growth, 1) * K
    # The mode's own equation gives its mean: (W - end) / z.
    return (phi(1, z), z * H, z * K), (phi(2, z), -H, -K)
