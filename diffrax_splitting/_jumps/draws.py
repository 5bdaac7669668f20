"""The random numbers of the jumps. Users store keys, so they must never change.

They belong to a jump, by its kind and its number, and not to a step.
"""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._brownian.descent import COORDINATE_BITS
from .._brownian.normals import exponential, threefry

Seed = tuple[Array, Array]
# The address of a level that no node of a Brownian path has.
_ADDRESS = np.uint32(0xFFE00000)
_WAIT = 0
_EFFECT = 1


def _words(seed: Seed, draw: int, kind: Array, number: Array) -> tuple[Seed, Seed]:
    lane = kind.astype(jnp.uint32) | np.uint32(draw << COORDINATE_BITS)
    return (seed[0] ^ _ADDRESS, seed[1]), (number.astype(jnp.uint32), lane)


def wait(seed: Seed, kind: Array, number: Array, dtype: DTypeLike) -> Array:
    """The unit exponential that a kind's clock runs down before this jump."""
    return exponential(*_words(seed, _WAIT, kind, number), dtype)


def key_of_effect(seed: Seed, kind: Array, number: Array) -> Array:
    words = threefry(*_words(seed, _EFFECT, kind, number))
    return jr.wrap_key_data(jnp.stack(words), impl="threefry2x32")
