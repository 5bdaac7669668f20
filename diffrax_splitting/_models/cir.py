"""The Cox–Ingersoll–Ross model."""

import operator
from collections.abc import Callable
from typing import ClassVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike

from .._adaptive.rules import AbstractVanishingRule
from .._model_parts.parameters import (
    Given,
    Ranges,
    as_array,
    cast,
    fit_to_state,
    guarded,
    parameter,
    varying,
)
from .._model_parts.square_root import (
    Flow,
    SquareRoot,
    diffuse,
    is_at_zero,
)
from .._model_parts.term_structure import Parameter, at, derived, profile
from .._sde.controls import noise_shape
from .._sde.fields import AbstractFieldWithEdge, AbstractFieldWithFlow, ItoDiffusion
from .._solvers.cir_splitting import CIRSplitting
from .._util import checks
from .._util.display import as_call
from .._util.special import root
from .._util.types import Args, Field, Flag, Scalar, Tree
from .base import AbstractModel, is_plain


class Reversion(AbstractFieldWithFlow):
    """inflow - a y."""

    own_solver: ClassVar = CIRSplitting
    a: Parameter
    inflow: Parameter
    is_stratonovich_drift: bool = eqx.field(default=False, static=True)

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Array:
        return fit_to_state(at(self.inflow, t), y) - fit_to_state(at(self.a, t), y) * y

    def flow(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Array:
        a, inflow = (
            fit_to_state(profile(x, t, control).mean, y) for x in (self.a, self.inflow)
        )
        return Flow.over(control, a).end(y, inflow)


class Volatility(AbstractFieldWithFlow, AbstractFieldWithEdge):
    """σ √y, with one noise coordinate for each factor."""

    own_solver: ClassVar = CIRSplitting
    sigma: Parameter
    noise_shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        value = fit_to_state(at(self.sigma, t), y) * root(y)
        if self.noise_shape == () and value.size == 1:
            return value
        if self.noise_shape != value.shape:
            raise ValueError(
                "`CIR` needs one noise coordinate for each factor; got a state of shape "
                f"{value.shape} and noise of shape {self.noise_shape}. Give the "
                "Brownian path the shape of the state."
            )
        return lx.DiagonalLinearOperator(value)

    def flow(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Array:
        return diffuse(y, fit_to_state(at(self.sigma, t), y), control)

    def edge(self, t0: Scalar, t1: Scalar) -> Callable[[Tree, Scalar], Flag]:
        sigma = profile(self.sigma, t0, t1 - t0).root_mean_square()
        return jax.tree_util.Partial(is_at_zero, sigma)

    def clipped(self, y: Tree) -> Array:
        return jnp.maximum(y, 0)


@jax.numpy_dtype_promotion("standard")
def _stratonovich_inflow(a: Array, inflow: Array, sigma: Array) -> Array:
    process = SquareRoot(a, inflow, sigma)
    return checks.require(
        process.stratonovich_inflow(),
        ~process.beyond(),
        "`CIR` has a Stratonovich form only if sigma**2 <= 4 * a * b; got sigma="
        f"{checks.describe(sigma)} and a * b = {checks.describe(inflow)}. Give the Itô "
        "terms to `CIRSplitting`, which takes any parameters.",
    )


def _stratonovich_drift(drift: Field | None, volatility: Volatility) -> Field | None:
    if not isinstance(drift, Reversion):
        return None
    inflow = derived(_stratonovich_inflow, drift.a, drift.inflow, volatility.sigma)
    return Reversion(drift.a, inflow, is_stratonovich_drift=True)


class _StepRule(AbstractVanishingRule):
    c: Array

    def __repr__(self) -> str:
        return as_call(self, "step_rule")

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Array:
        return (cast(self.c, y) * jnp.maximum(jnp.min(y), 0)) ** (2 / 3)


_RANGES: Ranges = dict.fromkeys(("a", "b", "sigma"), checks.non_negative)


class CIR(AbstractModel):
    """The Cox–Ingersoll–Ross model: the Itô SDE dy = a (b - y) dt + σ √y dW.

    Solve it with `CIRSplitting`. Parameters are differentiable. Each is a scalar, or has
    the shape of a state of independent factors, or is a function of time that gives one.
    See Foster, dos Reis and Strange (arXiv:2210.17543), Section 5.1.

    Args:
        a: The speed of mean reversion.
        b: The long-run mean.
        sigma: The volatility.

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        dsp.solve(model, 1.0, [0, 1], key, dt=0.1).ys
        ```
    """

    a: Parameter
    b: Parameter
    sigma: Parameter

    def __init__(self, a: Given, b: Given, sigma: Given):
        checked = varying(as_array, _RANGES, a=a, b=b, sigma=sigma)
        self.a, self.b, self.sigma = checked.values()

    @jax.numpy_dtype_promotion("standard")
    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """The Itô terms, for any Itô solver. They read √y as 0 below zero.

        Args:
            bm: A Brownian path with the shape of the state.
        """
        # An optimiser changes parameters without calling the constructor.
        return CIR(self.a, self.b, self.sigma).verified_terms(bm)

    def verify(self, y0: Tree) -> bool:
        if not is_plain((self, y0)):
            return False
        CIR(self.a, self.b, self.sigma)
        return all(np.all(np.asarray(x) >= 0) for x in jax.tree.leaves(y0))

    @jax.numpy_dtype_promotion("standard")
    def verified_terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        shape = noise_shape(bm)
        if shape is None:
            raise ValueError(
                "`CIR` needs a Brownian path whose noise is one array, in the shape of "
                "the state; got a PyTree."
            )
        a = guarded(_RANGES["a"], "a", self.a)
        b = guarded(_RANGES["b"], "b", self.b)
        sigma = guarded(_RANGES["sigma"], "sigma", self.sigma)
        volatility = ItoDiffusion(Volatility(sigma, shape), _stratonovich_drift)
        drift = Reversion(a, derived(operator.mul, a, b))
        return dfx.MultiTerm(dfx.ODETerm(drift), dfx.ControlTerm(volatility, bm))

    @jax.numpy_dtype_promotion("standard")
    def mean(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact mean, a time `t` after the state `y0`."""
        return self._process().mean(jnp.asarray(y0), t)

    @jax.numpy_dtype_promotion("standard")
    def variance(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact variance, a time `t` after the state `y0`."""
        return self._process().variance(jnp.asarray(y0), t)

    def step_rule(self, c: Scalar) -> Callable[[Scalar, Tree, Args], Array]:
        """The rule h = (c y)^(2/3) for `RuleController`, which shortens steps near zero.

        It is from Jelinčič, Foster and Kidger (arXiv:2405.06464). With several factors,
        y is the smallest.

        Args:
            c: The accuracy. A tenth of it takes about 4.6 times the steps.
        """
        return _StepRule(parameter(checks.positive, "c", c))

    def noise_shape_at(self, t: Scalar, y: Tree, args: Args) -> tuple[int, ...]:
        return jnp.shape(jax.tree.leaves(y)[0])

    def _process(self) -> SquareRoot:
        if callable(self.a) or callable(self.b) or callable(self.sigma):
            raise TypeError(
                "`mean` and `variance` need constant parameters; got a function of time. "
                "Solve the ODEs m' = a (b - m) and v' = sigma**2 m - 2 a v."
            )
        return SquareRoot(self.a, self.a * self.b, self.sigma)
