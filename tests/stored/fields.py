"""A user's own vector fields. Stored pickles name them, so they must not move."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr


class Affine(eqx.Module):
    slope: jax.Array
    offset: jax.Array

    def __init__(self, slope, offset):
        self.slope = jnp.asarray(slope, float)
        self.offset = jnp.asarray(offset, float)

    def __call__(self, t, y, args):
        return self.slope * y + self.offset


class Network(eqx.Module):
    """It has enough weights for dense output to keep a table in its place."""

    weights: jax.Array

    def __init__(self, key):
        self.weights = jr.normal(key, (2, 400)) / 20

    def __call__(self, t, y, args):
        return self.weights[0] @ jnp.tanh(self.weights[1] * y)


class Scaling(eqx.Module):
    """The effect of a jump: a random factor."""

    spread: jax.Array

    def __init__(self, spread):
        self.spread = jnp.asarray(spread, float)

    def __call__(self, t, y, args, key):
        return y * jnp.exp(self.spread * jr.normal(key, dtype=y.dtype))


def rising(t):
    """A term structure."""
    return 0.5 + t / 4
