"""Elementary functions that stay accurate and differentiable at their hard points."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


@functools.partial(jax.jit, static_argnums=0)  # Traced once, and not at each use.
def phi(k: int, z: ArrayLike) -> Array:
    """Σⱼ (-z)ʲ / (j + k)!: so (1 - e⁻ᶻ) / z for k = 1, and (e⁻ᶻ + z - 1) / z² for 2."""
    z = jnp.asarray(z)
    small = abs(z) < 0.5
    # Each branch gets a harmless argument where it is unused, to keep gradients finite.
    near = jnp.where(small, z, 0)
    far = jnp.where(small, 1, z)
    series = jnp.zeros_like(near)
    for j in reversed(range(15 if jnp.finfo(z.dtype).bits > 32 else 8)):
        series = 1 / math.factorial(j + k) - near * series
    numerator = -jnp.expm1(-far)
    for j in range(1, k):
        numerator = 1 / math.factorial(j) - numerator / far
    return jnp.where(small, series, numerator) / far


def root(x: ArrayLike) -> Array:
    """√max(x, 0), with derivative 0 where that is 0. NaN stays NaN."""
    x = jnp.asarray(x)
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def squared(x: Array) -> Array:
    """|x|², which unlike `abs(x) ** 2` is smooth at a complex zero."""
    return jnp.real(x * jnp.conj(x))
