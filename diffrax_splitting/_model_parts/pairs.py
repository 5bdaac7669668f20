"""A state of two components, as a pair or as an array."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array

from .._util import checks
from .._util.types import Tree


def unpack(y: Tree, names: str) -> tuple[Array, Array]:
    """The two components of a state that is a pair of scalars, or an array of two."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(y)]
    if shapes == [(2,)] and not isinstance(y, Sequence | dict):
        return y[0], y[1]
    if shapes == [(), ()] and isinstance(y, Sequence):
        return jnp.asarray(y[0]), jnp.asarray(y[1])
    raise ValueError(
        f"The state must be `{names}`: two scalars, or an array of shape (2,); got "
        f"shape {checks.shapes(y)}. Use `jax.vmap` for several states."
    )


def pack(like: Tree, first: Array, second: Array) -> Tree:
    if isinstance(like, Sequence):
        return jax.tree.structure(like).unflatten([first, second])
    return jnp.stack([first, second])


def diffusion_matrix(like: Tree, first: Array, second: Array) -> Tree:
    """The diffusion whose rows are `first` and `second`."""
    rows = pack(like, first, second)
    if not isinstance(like, Sequence):
        return rows
    outputs = jax.tree.map(lambda row: jax.ShapeDtypeStruct((), row.dtype), rows)
    return lx.PyTreeLinearOperator(rows, outputs)
