"""The checks of a model's parameters."""

import functools
from collections.abc import Callable, Mapping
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
Ranges = Mapping[str, checks.Range]
# From a parameter's name and its checked value, to the array that a model holds.
Convert = Callable[[str, ArrayLike], Array]


def as_array(name: str, value: ArrayLike) -> Array:
    """Of floats, which Equinox will differentiate."""
    # A plain number stays known under `jit`, so that it needs no check at run time.
    with at_compile_time(value):
        array = jnp.asarray(value)
        if jnp.issubdtype(array.dtype, jnp.floating):
            return array
        return array * 1.0 if array.weak_type else array.astype(float)


def as_scalar(name: str, value: ArrayLike) -> Array:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(
            f"`{name}` must be a scalar; got shape {array.shape}. Use `jax.vmap` for "
            "several values."
        )
    return array


def parameter(check: checks.Range, name: str, value: ArrayLike) -> Array:
    return as_array(name, check(name, value))


def constants(convert: Convert, ranges: Ranges, /, **given: Any) -> dict[str, Array]:
    """The `given` parameters, checked together."""
    conditions = [ranges[name].condition(name, x) for name, x in given.items()]
    traced = {name: x for name, x in given.items() if checks.is_traced(x)}
    checked = given | checks.require_all(traced, conditions)
    return {name: convert(name, x) for name, x in checked.items()}


def varying(convert: Convert, ranges: Ranges, /, **given: Given) -> dict[str, Parameter]:
    """As `constants`, but any may be a function of time that gives such a value."""
    functions = {name: x for name, x in given.items() if callable(x)}
    for name, function in functions.items():
        _check_function(convert, ranges[name], name, function)
    numbers = {name: x for name, x in given.items() if name not in functions}
    checked = functions | constants(convert, ranges, **numbers)
    return {name: checked[name] for name in given}


def _check_function(
    convert: Convert, check: checks.Range, name: str, function: Callable
) -> None:
    if not checks.takes_arguments(function, 1):
        raise TypeError(
            f"`{name}` must be a number or a function `{name}(t)`; got {function!r}."
        )
    try:
        eqx.filter_eval_shape(
            lambda t: convert(name, check(name, function(t))), jnp.zeros(())
        )
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"`{name}(t)` must be written with `jax.numpy`, since `t` is traced. For "
            "pieces, use `jnp.where` or `values[jnp.searchsorted(knots, t)]`."
        ) from error


def guarded(check: checks.Range, name: str, value: Parameter) -> Parameter:
    """`value`, checked at every time at which it is read if it is a function."""
    return derived(_guard(check, name), value) if callable(value) else value


@functools.cache  # One function for each name, so that compiled solves are reused.
def _guard(check: checks.Range, name: str) -> Callable[[Array], Array]:
    return functools.partial(parameter, check, f"{name}(t)")


def cast(tree: Tree, like: Array) -> Tree:
    """Parameters in the precision of the state."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(like, float)), tree)


def fit_to_state(value: Array, y: Tree) -> Array:
    """A parameter in the precision of `y`, whose shape it must not enlarge."""
    if not eqx.is_array_like(y) or value.shape not in ((), jnp.shape(y)):
        raise ValueError(
            "The state of `CIR` must be an array, and each parameter a scalar or of "
            f"that shape; got a state of shape {checks.shapes(y)} and a parameter of "
            f"shape {value.shape}."
        )
    return cast(value, y)
