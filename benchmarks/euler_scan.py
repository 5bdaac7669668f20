"""The rival: Euler's method as a hand-written scan."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array


def euler_scan(
    drift: Callable,
    diffusion: Callable,
    y0: Array,
    t1: float,
    steps: int,
    key: Array,
    args: object = None,
    *,
    keep: bool = True,
    shape: tuple[int, ...] | None = None,
) -> Array:
    """Every state, or the last. With a `shape` of the noise, the diffusion is a
    matrix."""
    h = t1 / steps
    noise = h**0.5 * jr.normal(key, (steps, *(jnp.shape(y0) if shape is None else shape)))

    def step(y: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array | None]:
        t, W = inputs
        g = diffusion(t, y, args)
        y = y + h * drift(t, y, args) + (g * W if shape is None else g @ W)
        return y, y if keep else None

    last, every = jax.lax.scan(step, y0, (h * jnp.arange(steps), noise))
    return every if keep else last
