"""The Cox–Ingersoll–Ross model, and its splitting with exact flows."""

import math
import operator
from collections.abc import Callable, Set
from typing import ClassVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .. import paths
from .._brownian.increments import LevyAreaWithSwing
from .._controllers.rules import AbstractVanishingRule
from .._display import as_call
from .._pieces.outline import noise_of_pieces, outline
from .._solvers.base import Orders
from .._solvers.variants import HIGH_ORDER_STRANG, choose
from .._special import root
from .._stepping.engine import Clock, Step
from .._stepping.ode import magnitude
from .._terms.equation import Equation, Increments
from .._terms.fields import AbstractFieldWithEdge, AbstractFieldWithFlow, ItoDiffusion
from .._types import Args, Field, Flag, Scalar, SplittingPath, Tree
from .base import AbstractModel, AbstractModelSplitting, noise_shape
from .parameters import Given, cast, guarded, parameter, varying
from .square_root import (
    MatchedLaw,
    SquareRoot,
    diffuse,
    is_at_zero,
    revert,
    standardised,
)
from .term_structure import Parameter, Profile, at, derived, profile


def _fit(value: Array, y: Tree) -> Array:
    """A parameter in the precision of `y`, whose shape it must not enlarge."""
    if not eqx.is_array_like(y) or value.shape not in ((), jnp.shape(y)):
        raise ValueError(
            "The state of `CIR` must be an array, and each parameter a scalar or of "
            f"that shape; got a state of shape {checks.shapes(y)} and a parameter of "
            f"shape {value.shape}."
        )
    return cast(value, y)


class _Reversion(AbstractFieldWithFlow):
    """inflow - a y."""

    a: Parameter
    inflow: Parameter
    is_stratonovich_drift: bool = eqx.field(default=False, static=True)

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Array:
        return _fit(at(self.inflow, t), y) - _fit(at(self.a, t), y) * y

    def flow(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Array:
        a, inflow = (_fit(profile(x, t, control).mean, y) for x in (self.a, self.inflow))
        return revert(y, a, inflow, control)


class _Volatility(AbstractFieldWithFlow, AbstractFieldWithEdge):
    """σ √y, with one noise coordinate for each factor."""

    sigma: Parameter
    noise_shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        value = _fit(at(self.sigma, t), y) * root(y)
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
        return diffuse(y, _fit(at(self.sigma, t), y), control)

    def edge(self, t0: Scalar, t1: Scalar) -> Callable[[Tree, Scalar], Flag]:
        sigma = profile(self.sigma, t0, t1 - t0).root_mean_square()
        return jax.tree_util.Partial(is_at_zero, sigma)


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


def _stratonovich_drift(drift: Field | None, volatility: _Volatility) -> Field | None:
    if not isinstance(drift, _Reversion):
        return None
    inflow = derived(_stratonovich_inflow, drift.a, drift.inflow, volatility.sigma)
    return _Reversion(drift.a, inflow, is_stratonovich_drift=True)


class _StepRule(AbstractVanishingRule):
    c: Array

    def __repr__(self) -> str:
        return as_call(self, "step_rule")

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Array:
        return (cast(self.c, y) * jnp.maximum(jnp.min(y), 0)) ** (2 / 3)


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
        self.a = varying(parameter, checks.non_negative, "a", a)
        self.b = varying(parameter, checks.non_negative, "b", b)
        self.sigma = varying(parameter, checks.non_negative, "sigma", sigma)

    @jax.numpy_dtype_promotion("standard")
    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """The Itô terms, for any Itô solver. They read √y as 0 below zero.

        Args:
            bm: A Brownian path with the shape of the state.
        """
        shape = noise_shape(bm)
        if shape is None:
            raise ValueError(
                "`CIR` needs a Brownian path whose noise is one array, in the shape of "
                "the state; got a PyTree."
            )
        # An optimiser changes parameters without calling the constructor.
        model = CIR(self.a, self.b, self.sigma)
        a, b, sigma = (
            guarded(checks.non_negative, x, getattr(model, x))
            for x in ("a", "b", "sigma")
        )
        volatility = ItoDiffusion(_Volatility(sigma, shape), _stratonovich_drift)
        drift = _Reversion(a, derived(operator.mul, a, b))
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

    def _noise_shape(self, t: Scalar, y: Tree, args: Args) -> tuple[int, ...]:
        return jnp.shape(jax.tree.leaves(y)[0])

    def _process(self) -> SquareRoot:
        if callable(self.a) or callable(self.b) or callable(self.sigma):
            raise TypeError(
                "`mean` and `variance` need constant parameters; got a function of time. "
                "Solve the ODEs m' = a (b - m) and v' = sigma**2 m - 2 a v."
            )
        return SquareRoot(self.a, self.a * self.b, self.sigma)


def _tilted(inc: LevyAreaWithSwing, sigma: Profile) -> LevyAreaWithSwing:
    """Turns W towards ∫σ dW, which keeps both its law and strong order 1.5."""
    if sigma.tilt is None:
        return inc
    size = root(sigma.mean**2 + sigma.tilt**2)
    cos, sin = (x / jnp.where(size > 0, size, 1) for x in (sigma.mean, sigma.tilt))
    W, H = inc.W, inc.H
    turned = cos * W - sin * math.sqrt(12) * H, cos * H + sin * W / math.sqrt(12)
    return eqx.tree_at(
        lambda x: (x.W, x.H), inc, tuple(x.reshape(inc.W.shape) for x in turned)
    )


def _unresolved(a: Profile, inflow: Profile, sigma: Profile, y: Array, h: Array) -> list:
    """Errors from taking a step with the averages of parameters that vary."""
    sizes = ((a.tilt, y * h), (inflow.tilt, h), (sigma.rest, root(y * abs(h))))
    return [x * size for x, size in sizes if x is not None]


class CIRSplitting(AbstractModelSplitting, dfx.AbstractAdaptiveSolver):
    """High order Strang splitting with exact flows, for `CIR(a, b, sigma).terms(bm)`.

    The solution is never negative, and a step costs a few square roots. For σ² ≤ 4ab it
    is the method of Foster, dos Reis and Strange (arXiv:2210.17543), Section 5.1: weak
    order 2 at least, and strong order 1.5 away from zero, less for paths that come near.
    For σ² > 4ab, a step that starts near zero instead draws from a law with the exact
    mean and variance (Andersen's QE scheme), so only weak convergence holds.
    Backwards in time it always follows the flows.

    Args:
        variant: As for `HighOrderStrang`. With "linear", the mean and variance of a step
            are right to O(h⁵).

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        dsp.solve(model, 1.0, [0, 1], key, dt=0.1, solver=dsp.CIRSplitting("cubic"))
        ```
    """

    orders: ClassVar = Orders(ode=2, strong=1.5, error=2.0, ode_error=2.0)
    variant: str | None = eqx.field(default="linear", static=True)

    def __check_init__(self) -> None:
        self._reads({"W"})  # Checks the variant.

    def _reads(self, available: Set[str]) -> Set[str]:
        return outline(choose(HIGH_ORDER_STRANG, self.variant, available)).reads

    def _check(self, equation: Equation) -> None:
        self._fields(equation, (_Reversion, _Volatility), "CIR")

    def _trusts_own_estimate(self, equation: Equation) -> bool:
        return True

    def _init(self, equation: Equation) -> Array:
        message = "`y0` must be at least 0 for `CIR`; got a negative value or NaN."
        return self._checked_zero(equation.y, (equation.y >= 0, message))

    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: Array,
        made_jump: Flag,
    ) -> Step:
        drift, noise = self._fields(equation, (_Reversion, _Volatility), "CIR")
        span = equation.direction * clock.t0, equation.direction * clock.h
        profiles = [profile(x, *span) for x in (drift.a, drift.inflow, noise.sigma)]
        a, inflow, sigma = jax.tree.map(lambda x: _fit(x, y0), profiles)
        process = SquareRoot(a.mean, inflow.mean, sigma.root_mean_square())
        [inc], h = cast((list(increments.values()), span[1]), y0)
        inc = _tilted(inc, sigma)

        def along(path: SplittingPath) -> Array:
            return process.walk(outline(path).shares, noise_of_pieces(path, inc), y0, h).y

        def matched(near: Array) -> tuple[Array, Array]:
            law = MatchedLaw.of_step(process, y0, abs(h), near)
            # Rejecting by the noise would bias a weak scheme, so this estimate, the
            # drift that no flow can follow, ignores it.
            error = process.stratonovich_inflow() * h
            return law.sample(standardised(inc.W, abs(h))), error

        y1 = along(choose(HIGH_ORDER_STRANG, self.variant, equation.available))
        y1, error = process.mended((y1, y1 - along(paths.SO3)), y0, h, matched)
        error = magnitude(error, *_unresolved(a, inflow, sigma, y0, h))
        return Step(y1 + state, error, state)
