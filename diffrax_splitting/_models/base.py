"""The bases of the models and of their solvers."""

import abc
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks as checks
from .._display import as_call
from .._solvers.base import AbstractSplitting, backsolve_error, wrong_terms_error
from .._terms.controls import control_structure
from .._terms.equation import Equation
from .._terms.fields import ItoDiffusion
from .._types import Args, Scalar, Tree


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
