"""The bases of the models and of their solvers."""

import abc
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._sde.controls import noise_shape, noise_structure_of
from .._sde.equation import Equation
from .._sde.fields import ItoDiffusion
from .._solvers.base import AbstractMethod
from .._solvers.refusals import backsolve_error, wrong_terms_error
from .._util import checks
from .._util.display import as_call
from .._util.types import Args, Scalar, Tree


def check_two_noises(model: str, bm: Any) -> None:
    if noise_shape(bm) != (2,):
        raise ValueError(
            f"`{model}` needs a Brownian path with `shape=(2,)`; got "
            f"{checks.shapes(noise_structure_of(bm))}."
        )


class AbstractModel(eqx.Module):
    """An Itô SDE with named parameters."""

    @abc.abstractmethod
    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm: ...

    @abc.abstractmethod
    def noise_shape_at(self, t: Scalar, y: Tree, args: Args) -> tuple[int, ...]: ...

    def verify(self, y0: Tree) -> bool:
        """Whether the parameters and the start are plain numbers, and so good that no
        step needs a check at run time. Such a check would keep a solve out of JAX's
        persistent cache."""
        return False

    def verified_terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """`terms`, without the checks that `verify` has made."""
        return self.terms(bm)

    def __repr__(self) -> str:
        return as_call(self)


class AbstractModelSplitting(AbstractMethod, dfx.AbstractItoSolver):
    """A solver for one model's Itô terms.

    Its state is a zero that has passed the checks of `y0`. Each step adds it to the
    solution, so that the compiler cannot drop those checks as unused.
    """

    @property
    def takes_tables(self) -> bool:
        return False

    def _fields(self, equation: Equation, kinds: tuple[type, type], model: str) -> tuple:
        """The drift field and the diffusion field, which must be of these `kinds`."""
        if equation.is_adjoint:
            raise backsolve_error(self)
        fields = tuple(term.field for term in equation.drifts + equation.noises)
        if (
            tuple(map(type, fields)) != kinds
            or equation.signals
            or not equation.marked(ItoDiffusion)
        ):
            expected = f"`{model}(...).terms(bm)`, unchanged"
            raise wrong_terms_error(self, expected, equation)
        return fields

    def _checked_zero(
        self, equation: Equation, conditions: list[checks.Condition]
    ) -> Array:
        zero = jnp.zeros((), jax.tree.leaves(equation.y)[0].dtype)
        return zero if equation.is_verified else checks.require_all(zero, conditions)


def is_plain(tree: Tree) -> bool:
    """Whether every leaf is a number whose value is known while tracing."""
    return not checks.is_traced(tree) and all(
        map(eqx.is_array_like, jax.tree.leaves(tree))
    )
