"""The correlations between Brownian motions."""

from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._brownian import coordinates
from .._util import checks
from .._util.special import root
from .._util.trees import matrix_times
from .._util.types import Scalar, Tree


class Named(eqx.Module):
    """A matrix whose rows and columns belong to these entries of a dictionary."""

    matrix: Array
    names: tuple[Hashable, ...] = eqx.field(static=True)


class Labelled(Named):
    """From a table. A state that has none of its labels reads the rows in order."""


Correlation = Array | Named


def checked_correlation(matrix: Any) -> Array:
    xp = checks.numpy_for(matrix)
    array = xp.asarray(matrix)
    message = (
        "`correlation` must be a symmetric matrix with 1 on its diagonal and no negative "
        f"eigenvalue; got {checks.describe(array)}. For two motions write "
        "[[1, rho], [rho, 1]], and put any scale in the diffusion."
    )
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1]
    if not is_square or array.dtype.kind in "cOUSMm":
        raise ValueError(message)
    array = array.astype(checks.float_dtype(array))
    fixed = lax.stop_gradient(array) if xp is jnp else array
    slack = 1e-5
    is_symmetric = xp.all(abs(fixed - fixed.T) <= slack)
    has_unit_diagonal = xp.all(abs(xp.diag(fixed) - 1) <= slack)
    is_positive = xp.linalg.eigvalsh(xp.nan_to_num(fixed))[0] >= -slack * len(array)
    holds = is_symmetric & has_unit_diagonal & is_positive
    return jnp.asarray(checks.require(array, holds, message))


def from_pairs(pairs: Mapping[Any, Scalar]) -> Named:
    """From a dictionary such as `{("spot", "vol"): -0.7}`."""
    keys = list(pairs)
    is_pairs = all(isinstance(x, tuple) and len(x) == 2 and x[0] != x[1] for x in keys)
    if not keys or not is_pairs or len(set(map(frozenset, keys))) < len(keys):
        raise ValueError(
            "A `correlation` by name must give each pair of different entries once at "
            f"most, as in {{('spot', 'vol'): -0.7}}; got the keys {keys!r}."
        )
    names = tuple(sorted({name for pair in keys for name in pair}))

    def entry(row: Hashable, column: Hashable) -> Scalar:
        return pairs.get((row, column), pairs.get((column, row), float(row == column)))

    matrix = [[entry(row, column) for column in names] for row in names]
    return Named(checked_correlation(matrix), names)


def from_table(table: Any) -> Correlation:
    """From a pandas `DataFrame`, whose columns may be in another order than its rows."""
    names = tuple(table.columns)
    if not all(isinstance(name, str) for name in names):
        return checked_correlation(table)
    if set(table.index) == set(names):
        table = table.loc[list(names)]
    return Labelled(checked_correlation(table), names)


def check_size(correlation: Array, count: int) -> None:
    if len(correlation) != count:
        raise ValueError(
            f"`correlation` must have a row for each of the {count} Brownian motions; "
            f"got shape {correlation.shape}."
        )


def factor(correlation: Correlation) -> Correlation:
    """An L whose L Lᵀ is the correlation."""
    if isinstance(correlation, Named):
        return type(correlation)(_factor(correlation.matrix), correlation.names)
    return _factor(correlation)


@jax.jit
def _factor(correlation: Array) -> Array:
    """Cholesky's L. Where rounding would ruin that, it takes the largest pivots first."""
    symmetric = (correlation + correlation.T) / 2
    if len(symmetric) <= 2:
        return _cholesky(symmetric, jnp.array(False))[0]
    (plain, pivoted), (plain_error, pivoted_error) = jax.vmap(_cholesky, (None, 0))(
        symmetric, jnp.array([False, True])
    )
    allowed = jnp.finfo(symmetric.dtype).eps ** 0.5 + 10 * pivoted_error
    return jnp.where(plain_error <= allowed, plain, pivoted)


def _cholesky(matrix: Array, with_pivots: Array) -> tuple[Array, Array]:
    """L, with a column of zeros for a motion that the earlier ones fix, and its error."""
    least = 8 * len(matrix) * jnp.finfo(matrix.dtype).eps

    def take_column(rest: Array, number: Array) -> tuple[Array, Array]:
        i = jnp.where(with_pivots, jnp.argmax(jnp.diag(rest)), number)
        is_new = rest[i, i] > least
        column = jnp.where(is_new, rest[i] / root(jnp.where(is_new, rest[i, i], 1)), 0)
        return rest - jnp.outer(column, column), column

    rest, columns = lax.scan(take_column, matrix, jnp.arange(len(matrix)))
    return columns.T, jnp.max(abs(lax.stop_gradient(rest)))


def mixed(factor: Correlation, noise: Tree) -> Tree:
    """Correlated noise, from independent noise."""
    if isinstance(factor, Named):
        return _mixed_by_name(factor, noise)
    check_size(factor, coordinates.count(noise))
    flat = coordinates.flatten(noise)
    return coordinates.unflatten(noise, matrix_times(factor.astype(flat.dtype), flat))


def _mixed_by_name(factor: Named, noise: Tree) -> Tree:
    is_record = hasattr(noise, "_asdict")  # a `NamedTuple`
    entries = noise._asdict() if is_record else noise
    has_a_label = isinstance(entries, dict) and any(x in entries for x in factor.names)
    if isinstance(factor, Labelled) and not has_a_label:
        return mixed(factor.matrix, noise)
    _check_names(factor.names, entries)
    values = mixed(factor.matrix, [entries[name] for name in factor.names])
    changes: dict[Any, Array] = dict(zip(factor.names, values, strict=True))
    return noise._replace(**changes) if is_record else type(noise)({**noise, **changes})


def _check_names(names: tuple[Hashable, ...], noise: Tree) -> None:
    if not isinstance(noise, dict) or not all(
        name in noise and coordinates.count(noise[name]) == 1 for name in names
    ):
        raise ValueError(
            f"`correlation` names {names}, so the state must be a dictionary in which "
            "each of those is one number, with `noise='diagonal'`; got noise of shape "
            f"{checks.shapes(noise)}. Otherwise pass a matrix."
        )
