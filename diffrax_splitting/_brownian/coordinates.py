"""Noise as one vector of real coordinates, each a standard Brownian motion.

They run through the flattened PyTree. A complex leaf gives its real parts and then its
imaginary parts, each of which has half the variance, as on Diffrax's paths.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._util.types import Tree


def real_dtype(leaf: Tree) -> np.dtype:
    return jnp.finfo(leaf.dtype).dtype


def _is_complex(leaf: Tree) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.complexfloating)


def _sizes(structure: Tree) -> list[int]:
    return [x.size * (1 + _is_complex(x)) for x in jax.tree.leaves(structure)]


def count(structure: Tree) -> int:
    return sum(_sizes(structure))


def places(structure: Tree) -> list[range]:
    """The coordinates of each leaf."""
    ends = itertools.accumulate(_sizes(structure), initial=0)
    return [range(*pair) for pair in itertools.pairwise(ends)]


def dtype_of(structure: Tree) -> np.dtype:
    """The precision in which the coordinates are computed."""
    with jax.numpy_dtype_promotion("standard"):
        dtypes = map(real_dtype, jax.tree.leaves(structure))
        return np.dtype(jnp.result_type(jnp.float32, *dtypes))


def flatten(noise: Tree, *, signs: bool = False) -> Array:
    """The coordinates of `noise`. `signs` marks values that are ±1 in each part."""
    parts = []
    dtype = dtype_of(noise)
    for leaf in jax.tree.leaves(noise):
        if _is_complex(leaf):
            leaf = jnp.stack([leaf.real, leaf.imag]) * (1 if signs else math.sqrt(2))
        parts.append(jnp.ravel(leaf).astype(dtype))
    return jnp.concatenate(parts)


def unflatten(structure: Tree, flat: Array, *, signs: bool = False) -> Tree:
    """The inverse of `flatten`, for noise with the shapes and dtypes of `structure`."""

    def shaped(leaf: Tree, part: Array) -> Array:
        if _is_complex(leaf):
            part = jax.lax.complex(*part.reshape(2, -1)) / (1 if signs else math.sqrt(2))
        return part.reshape(leaf.shape).astype(leaf.dtype)

    leaves, tree = jax.tree.flatten(structure)
    parts = jnp.split(flat, np.cumsum(_sizes(structure))[:-1])
    return tree.unflatten(map(shaped, leaves, parts))
