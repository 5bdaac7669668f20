"""The matrix of correlations between Brownian motions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _checks as checks
from .._special import root


def checked_correlation(matrix: Any) -> Array:
    xp = checks.numpy_for(matrix)
    array = xp.asarray(matrix)
    message = (
        "`correlation` must be a symmetric matrix with 1 on its diagonal and no negative "
        f"eigenvalue; got {checks.describe(array)}. For two motions write "
        "[[1, rho], [rho, 1]], and put any scale in the diffusion."
    )
    if array.ndim != 2 or array.shape[0] != array.shape[1] or xp.iscomplexobj(array):
        raise ValueError(message)
    array = array.astype(checks.float_dtype(array))
    fixed, slack = lax.stop_gradient(array) if xp is jnp else array, 1e-5
    holds = xp.all(abs(fixed - fixed.T) <= slack) & xp.all(
        abs(xp.diag(fixed) - 1) <= slack
    )
    holds &= xp.linalg.eigvalsh(xp.nan_to_num(fixed))[0] >= -slack * len(array)
    return jnp.asarray(checks.require(array, holds, message))


def check_size(correlation: Array, count: int) -> None:
    if len(correlation) != count:
        raise ValueError(
            f"`correlation` must have a row for each of the {count} Brownian motions; "
            f"got shape {correlation.shape}."
        )


@jax.jit
def factor(correlation: Array) -> Array:
    """Cholesky's L, with a column of zeros for a motion that the earlier ones fix."""
    least = 8 * len(correlation) * jnp.finfo(correlation.dtype).eps

    def take_column(rest: Array, i: Array) -> tuple[Array, Array]:
        is_new = rest[i, i] > least
        column = jnp.where(is_new, rest[i] / root(jnp.where(is_new, rest[i, i], 1)), 0)
        return rest - jnp.outer(column, column), column

    symmetric = (correlation + correlation.T) / 2
    return lax.scan(take_column, symmetric, jnp.arange(len(correlation)))[1].T
