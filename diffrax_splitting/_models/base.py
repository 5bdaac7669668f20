"""What the models share: parameters, states of two components, and their solvers."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .._display import as_call
from .._solvers.base import AbstractSplitting, backsolve_error, wrong_terms_error
from .._terms.controls import control_structure
from .._terms.equation import Equation
from .._terms.fields import ItoDiffusion
from .._types import Args, Scalar, Tree
from .term_structure import Parameter, derived

# What a user may give: a value, or a function of time.
Given = ArrayLike | Callable[[Scalar], ArrayLike]


def parameter(check: Callable[[str, Any], Any], name: str, value: ArrayLike) -> Array:
    """A checked parameter as a float array, which Equinox will differentiate."""
    array = jnp.asarray(check(name, value))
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


def _noise(bm: dfx.AbstractBrownianPath) -> Tree:
    return control_structure(dfx.ControlTerm(lambda t, y, args: y, bm))


def noise_shape(bm: Any) -> tuple[int, ...] | None:
    """The shape of the noise that `bm` gives, or `None` if that is a PyTree."""
    if not isinstance(bm, dfx.AbstractBrownianPath):
        raise TypeError(
            "`terms` takes a Brownian path, such as `LevyGrid`; got a "
            f"{type(bm).__name__}."
        )
    structure = _noise(bm)
    return structure.shape if isinstance(structure, jax.ShapeDtypeStruct) else None


def check_two_noises(model: str, bm: Any) -> None:
    if noise_shape(bm) != (2,):
        raise ValueError(
            f"`{model}` needs a Brownian path with `shape=(2,)`; got "
            f"{checks.shapes(_noise(bm))}."
        )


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


class AbstractModel(eqx.Module):
    """An Itô SDE with named parameters."""

    @abc.abstractmethod
    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm: ...

    @abc.abstractmethod
    def _noise_shape(self, t: Scalar, y: Tree, args: Args) -> tuple[int, ...]: ...

    def __repr__(self) -> str:
        return as_call(self)


class AbstractModelSplitting(AbstractSplitting, dfx.AbstractItoSolver):
    """A solver for one model's Itô terms.

    Its state is a zero that has passed the checks of `y0`. Each step adds it to the
    solution, so that the compiler cannot drop those checks as unused.
    """

    _takes_tables: ClassVar[bool] = False

    def _fields(self, equation: Equation, kinds: tuple[type, type], model: str) -> tuple:
        """The drift field and the diffusion field, which must be of these `kinds`."""
        if equation.is_adjoint:
            raise backsolve_error(self)
        fields = tuple(part.field for part in equation.drifts + equation.noises)
        if (
            tuple(map(type, fields)) != kinds
            or equation.signals
            or not equation.marked(ItoDiffusion)
        ):
            expected = f"`{model}(...).terms(bm)`, unchanged"
            raise wrong_terms_error(self, expected, equation)
        return fields

    def _checked_zero(self, like: Array, *conditions: tuple[Any, str]) -> Array:
        zero = jnp.zeros((), like.dtype)
        for holds, message in conditions:
            zero = checks.require(zero, jnp.all(holds), message)
        return zero
