"""The checks of a model's parameters."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._backend.compiler import at_compile_time
from .._util import checks
from .._util.types import Scalar, Tree
from .term_structure import Parameter, derived

# What a user may give: a value, or a function of time.
Given = ArrayLike | Callable[[Scalar], ArrayLike]


def parameter(check: Callable[[str, Any], Any], name: str, value: ArrayLike) -> Array:
    """A checked parameter as a float array, which Equinox will differentiate."""
    value = check(name, value)
    # A plain number stays known under `jit`, so that it needs no check at run time.
    with at_compile_time(value):
        array = jnp.asarray(value)
        if jnp.issubdtype(array.dtype, jnp.floating):
            return array
        return array * 1.0 if array.weak_type else array.astype(float)


def scalar_parameter(
    check: Callable[[str, Any], Any], name: str, value: ArrayLike
) -> Array:
    array = parameter(check, name, value)
    if array.ndim:
        raise ValueError(
            f"`{name}` must be a scalar; got shape {array.shape}. Use `jax.vmap` for "
            "several values."
        )
    return array


def varying(
    make: Callable[..., Array], check: Callable, name: str, value: Given
) -> Parameter:
    """`make(check, name, value)`, or a function of time whose values can be made so."""
    if not callable(value):
        return make(check, name, value)
    if not checks.takes_arguments(value, 1):
        raise TypeError(
            f"`{name}` must be a number or a function `{name}(t)`; got {value!r}."
        )
    try:
        eqx.filter_eval_shape(lambda t: make(check, name, value(t)), jnp.zeros(()))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"`{name}(t)` must be written with `jax.numpy`, since `t` is traced. For "
            "pieces, use `jnp.where` or `values[jnp.searchsorted(knots, t)]`."
        ) from error
    return value


def guarded(check: Callable, name: str, value: Parameter) -> Parameter:
    """`value`, checked at every time at which it is read if it is a function."""
    return derived(_guard(check, name), value) if callable(value) else value


@functools.cache  # One function for each name, so that compiled solves are reused.
def _guard(check: Callable, name: str) -> Callable[[Array], Array]:
    return functools.partial(parameter, check, f"{name}(t)")


def cast(tree: Tree, like: Array) -> Tree:
    """Parameters in the precision of the state."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(like, float)), tree)
