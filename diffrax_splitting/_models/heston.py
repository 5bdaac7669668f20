"""The Heston model, and a splitting for it whose discounted price is a martingale."""

import operator
from collections.abc import Callable, Set
from typing import ClassVar, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .. import paths
from .._between.inside import Start
from .._brownian.increments import LevyAreaWithSwing
from .._pieces.outline import noise_of_pieces, outline
from .._solvers.base import Orders
from .._special import root
from .._stepping.engine import Clock, Step
from .._terms.equation import Equation, Increments
from .._terms.fields import AbstractFieldWithEdge, ItoDiffusion
from .._types import Args, Flag, Scalar, Tree
from .base import AbstractModel, AbstractModelSplitting, check_two_noises
from .pairs import diffusion_matrix, pack, unpack
from .parameters import Given, cast, guarded, scalar_parameter, varying
from .square_root import MatchedLaw, SquareRoot, area, is_at_zero, revert, standardised
from .term_structure import Parameter, at, derived, profile

_STATE = "(price, variance)"


class _Drift(eqx.Module):
    kappa: Parameter
    theta: Parameter
    mu: Parameter

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        price, variance = unpack(y, _STATE)
        kappa, theta, mu = (
            cast(at(x, t), price) for x in (self.kappa, self.theta, self.mu)
        )
        return pack(y, mu * price, kappa * (theta - variance))


def _is_at_edge(sigma: Array, y: Tree, h: Scalar) -> Array:
    return is_at_zero(sigma, unpack(y, _STATE)[1], h)


class _Diffusion(AbstractFieldWithEdge):
    sigma: Parameter
    rho: Parameter

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        price, variance = unpack(y, _STATE)
        sigma, rho = (cast(at(x, t), price) for x in (self.sigma, self.rho))
        of_price = price * root(variance) * jnp.stack([root(1 - rho**2), rho])
        of_variance = root(variance) * jnp.stack([jnp.zeros_like(sigma), sigma])
        return diffusion_matrix(y, of_price, of_variance)

    def edge(self, t0: Scalar, t1: Scalar) -> Callable[[Tree, Scalar], Flag]:
        sigma = profile(self.sigma, t0, t1 - t0).root_mean_square()
        return jax.tree_util.Partial(_is_at_edge, sigma)


def _correlation(name: str, value: ArrayLike) -> ArrayLike:
    expected = "a correlation, between -1 and 1"
    return checks.require_number(name, value, lambda x: abs(x) <= 1, expected)


_CHECKS = {
    "kappa": checks.non_negative,
    "theta": checks.non_negative,
    "sigma": checks.non_negative,
    "rho": _correlation,
    "mu": checks.finite,
}


class Heston(AbstractModel):
    """The Heston model, for a state `(price, variance)` and noise of shape `(2,)`.

    Its Itô SDE is dS = μ S dt + S √v (√(1 - ρ²) dW₀ + ρ dW₁) and
    dv = κ (θ - v) dt + σ √v dW₁. Solve it with `HestonSplitting`. Parameters are scalars
    or functions of time, and differentiable. The model is Heston's (1993).

    Args:
        kappa: The speed at which the variance reverts.
        theta: The long-run variance.
        sigma: The volatility of the variance.
        rho: The correlation of the price's noise with the variance's.
        mu: The growth rate of the price. For pricing, interest less dividends.

    Example:
        ```python
        model = dsp.Heston(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
        prices, variances = dsp.solve(model, (100, 0.04), [0, 1], key, dt=0.1).ys
        ```
    """

    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter
    mu: Parameter

    def __init__(
        self, kappa: Given, theta: Given, sigma: Given, rho: Given, mu: Given = 0.0
    ):
        given = zip(_CHECKS.items(), (kappa, theta, sigma, rho, mu), strict=True)
        self.kappa, self.theta, self.sigma, self.rho, self.mu = (
            varying(scalar_parameter, check, name, x) for (name, check), x in given
        )

    def _noise_shape(self, t: Scalar, y: Tree, args: Args) -> tuple[int, ...]:
        return (2,)

    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """The Itô terms, for any Itô solver. They read √v as 0 below zero.

        Args:
            bm: A Brownian path of shape `(2,)`.
        """
        check_two_noises("Heston", bm)
        # An optimiser changes parameters without calling the constructor.
        model = Heston(self.kappa, self.theta, self.sigma, self.rho, self.mu)
        kappa, theta, sigma, rho, mu = (
            guarded(check, name, getattr(model, name)) for name, check in _CHECKS.items()
        )
        diffusion = dfx.ControlTerm(ItoDiffusion(_Diffusion(sigma, rho)), bm)
        return dfx.MultiTerm(dfx.ODETerm(_Drift(kappa, theta, mu)), diffusion)


def _averaged(
    drift: _Drift, noise: _Diffusion, start: Scalar, length: Scalar
) -> tuple[SquareRoot, Array, Array]:
    """The variance, ρ and μ of the constant model that has the step's mean generator."""

    def mean(parameter: Parameter) -> Array:
        return profile(parameter, start, length).mean

    sigma = profile(noise.sigma, start, length).root_mean_square()
    if callable(noise.sigma):
        covariance = mean(derived(operator.mul, noise.rho, noise.sigma))
        rho = covariance / jnp.where(sigma > 0, sigma, 1)
    else:
        rho = mean(noise.rho)
    inflow = mean(derived(operator.mul, drift.kappa, drift.theta))
    return SquareRoot(mean(drift.kappa), inflow, sigma), rho, mean(drift.mu)


class _VarianceStep(NamedTuple):
    """What one step of the variance means for the price."""

    variance: Array
    integral: Array  # ∫v dt
    exponent: Array  # ρ ∫√v dW₁ - ρ²/2 ∫v dt, shifted so that its exponential has mean 1
    has_mean: Array


def _log_mean(process: SquareRoot, rho: Array, v: Array, h: Array) -> tuple[Array, Array]:
    """log E exp(exponent) for a walk along HS1 from `v`, and whether that is finite.

    The two noises are independent, of variance h / 2, and the exponent is quadratic in
    each. So its log-mean is offset + slope * v, built up from the last piece.
    """
    a, inflow, sigma = process.a, process.stratonovich_inflow(), process.sigma
    offset = slope = zero = jnp.zeros_like(h)
    has_mean = jnp.array(True)
    for share in reversed(outline(paths.HS1).shares):
        if share:
            tau, one = share * h, zero + 1
            gained = inflow * revert(zero, a, one, tau)
            offset += slope * gained - rho**2 / 2 * area(zero, a, inflow, tau)
            slope = slope * jnp.exp(-a * tau) - rho**2 / 2 * area(one, a, zero, tau)
        else:
            linear = rho + slope * sigma
            room = 1 - linear * sigma * h / 4
            has_mean &= room > 0
            room = jnp.where(room > 0, room, 1)
            offset, slope = offset - jnp.log(room) / 2, slope + linear**2 * h / 4 / room
    return offset + slope * v, has_mean


def _split(
    process: SquareRoot, rho: Array, v0: Array, h: Array, noises: list[Array]
) -> _VarianceStep:
    """Walks HS1. With a negative `h` it undoes the forward step that ends at `v0`."""
    v, integral, kicks = process.walk(outline(paths.HS1).shares, noises, v0, h)
    log_mean, has_mean = _log_mean(process, rho, jnp.where(h < 0, v, v0), abs(h))
    exponent = rho * kicks - rho**2 / 2 * integral - jnp.sign(h) * log_mean
    return _VarianceStep(v, integral, exponent, has_mean)


def _match(
    process: SquareRoot, rho: Array, v: Array, h: Array, W: Array, used: Array
) -> _VarianceStep:
    """Andersen's step. The SDE of v gives ∫√v dW₁ from the change in v."""
    law = MatchedLaw.of_step(process, v, h, used)
    following = law.sample(standardised(W, h))
    surprise = following - process.mean(v, h)
    integral = area(v, process.a, process.inflow, h) + h / 2 * surprise
    sigma = jnp.where(used, process.sigma, 1)
    slope = rho / sigma * (1 + process.a * h / 2) - rho**2 * h / 4
    log_mean, has_mean = law.log_mgf(slope)
    return _VarianceStep(following, integral, slope * following - log_mean, has_mean)


def _variance_step(
    process: SquareRoot, rho: Array, v: Array, h: Array, inc: LevyAreaWithSwing
) -> _VarianceStep:
    split = _split(process, rho, v, h, [x[1] for x in noise_of_pieces(paths.HS1, inc)])
    return process.mended(
        split, v, h, lambda near: _match(process, rho, v, abs(h), inc.W[1], near)
    )


class HestonSplitting(AbstractModelSplitting):
    """A splitting for `Heston(...).terms(bm)`, with `y0 = (price, variance)`.

    Prices stay positive, variances are never negative, and the mean of the price is
    exactly the forward at any step size. The variance takes the step of
    `CIRSplitting("linear")` (Foster, dos Reis and Strange, arXiv:2210.17543), and the log
    price follows from it. The weak order is 2 for σ² ≤ 4κθ; beyond that, steps near zero
    are Andersen's QE with his martingale correction. The noise does not commute, so the
    strong order is 0.5. It reads W and H.

    Example:
        ```python
        model = dsp.Heston(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
        dsp.solve(model, (100, 0.04), [0, 1], key, dt=0.1, solver=dsp.HestonSplitting())
        ```
    """

    orders: ClassVar = Orders(ode=2, strong=0.5)

    def _reads(self, available: Set[str]) -> Set[str]:
        return {"W", "H"}

    def _check(self, equation: Equation) -> None:
        self._fields(equation, (_Drift, _Diffusion), "Heston")

    def _init(self, equation: Equation) -> Array:
        price, variance = unpack(equation.y, _STATE)
        return self._checked_zero(
            price,
            (price > 0, "The price in `y0` must be positive; got 0 or less, or NaN."),
            (variance >= 0, "The variance in `y0` must be at least 0; got less, or NaN."),
        )

    def _over(
        self, equation: Equation, increments: Increments, clock: Clock, like: Array
    ) -> tuple[tuple[SquareRoot, Array, Array], LevyAreaWithSwing, Array]:
        """The model, the noise and the signed length of a step."""
        drift, noise = self._fields(equation, (_Drift, _Diffusion), "Heston")
        start, h = equation.direction * clock.t0, equation.direction * clock.h
        [inc] = increments.values()
        return cast((_averaged(drift, noise, start, h), inc, h), like)

    @jax.numpy_dtype_promotion("standard")
    def _within(self, start: Start, clock: Clock, t: Scalar) -> Tree:
        """Andersen's step is right at each time but not jointly, which would inflate the
        realised variance. So there the log price is a bridge across the step."""
        price, variance = unpack(super()._within(start, clock, t), _STATE)
        equation = self._equation(start.terms, clock.t0, start.y, start.args)
        first, v = unpack(start.y, _STATE)
        whole, part = (
            equation.increments(clock.t0, x, {"W", "H"}) for x in (clock.t1, t)
        )
        (process, rho, mu), inc, h = self._over(equation, whole, clock, first)

        def bridged(near: Array) -> Array:
            (_, _, mu_so_far), early, tau = self._over(
                equation, part, Clock(clock.t0, t), first
            )
            last, _ = unpack(
                self._step(equation, whole, clock, start.y, start.state, False).y, _STATE
            )
            integral, share = _variance_step(process, rho, v, h, inc).integral, tau / h
            wiggle = jnp.stack([root(1 - rho**2), rho]) @ (early.W - share * inc.W)
            line = share * (jnp.log(last / first) - mu * h) + mu_so_far * tau
            return first * jnp.exp(line + root(integral / h) * wiggle)

        return pack(start.y, process.mended(price, v, h, bridged), variance)

    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: Array,
        made_jump: Flag,
    ) -> Step:
        price, v = unpack(y0, _STATE)
        (process, rho, mu), inc, h = self._over(equation, increments, clock, price)
        step = _variance_step(process, rho, v, h, inc)
        own_variance = (1 - rho**2) * jnp.maximum(jnp.sign(h) * step.integral, 0)
        own = root(own_variance) * standardised(inc.W[0], abs(h))
        own -= jnp.sign(h) * own_variance / 2
        state = checks.require(
            state,
            step.has_mean,
            "The step is too long for this positive `rho` and `sigma`: the price would "
            "have an infinite mean. Use a smaller `dt0`.",
        )
        price = price * jnp.exp(mu * h + step.exponent + own)
        return Step(pack(y0, price, step.variance + state), None, state)
