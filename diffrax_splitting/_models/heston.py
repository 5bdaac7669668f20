"""The Heston model, and a splitting for it whose discounted price is a martingale."""

from collections.abc import Set
from typing import ClassVar, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .. import paths
from .._pieces.outline import noise_of_pieces, outline
from .._solvers.base import Orders
from .._solvers.engine import Clock, Step
from .._special import root
from .._terms.equation import Equation, Increments
from .._terms.fields import AbstractFieldWithEdge, ItoDiffusion
from .._types import Args, Flag, Scalar, Tree
from .base import (
    AbstractModelSplitting,
    cast,
    check_two_noises,
    diffusion_matrix,
    pack,
    scalar_parameter,
    unpack,
)
from .square_root import MatchedLaw, SquareRoot, area, is_at_zero, revert, standardised

_STATE = "(price, variance)"


class _Drift(eqx.Module):
    kappa: Array
    theta: Array
    mu: Array

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        price, variance = unpack(y, _STATE)
        p = cast(self, price)
        return pack(y, p.mu * price, p.kappa * (p.theta - variance))


class _Diffusion(AbstractFieldWithEdge):
    sigma: Array
    rho: Array

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        price, variance = unpack(y, _STATE)
        p, volatility = cast(self, price), root(variance)
        of_price = price * volatility * jnp.stack([root(1 - p.rho**2), p.rho])
        of_variance = volatility * jnp.stack([jnp.zeros_like(p.sigma), p.sigma])
        return diffusion_matrix(y, of_price, of_variance)

    def is_at_edge(self, y: Tree, h: Scalar) -> Array:
        return is_at_zero(unpack(y, _STATE)[1], self.sigma, h)


def _correlation(name: str, value: ArrayLike) -> ArrayLike:
    expected = "a correlation, between -1 and 1"
    return checks.require_number(name, value, lambda x: abs(x) <= 1, expected)


class Heston(eqx.Module):
    """The Heston model, for a state `(price, variance)` and noise of shape `(2,)`.

    Its Itô SDE is dS = μ S dt + S √v (√(1 - ρ²) dW₀ + ρ dW₁) and
    dv = κ (θ - v) dt + σ √v dW₁. Solve it with `HestonSplitting`. Parameters are scalars,
    and differentiable. The model is Heston's (1993).

    Args:
        kappa: The speed at which the variance reverts.
        theta: The long-run variance.
        sigma: The volatility of the variance.
        rho: The correlation of the price's noise with the variance's.
        mu: The growth rate of the price. For pricing, interest less dividends.
    """

    kappa: Array
    theta: Array
    sigma: Array
    rho: Array
    mu: Array

    def __init__(
        self,
        kappa: ArrayLike,
        theta: ArrayLike,
        sigma: ArrayLike,
        rho: ArrayLike,
        mu: ArrayLike = 0.0,
    ):
        self.kappa = scalar_parameter(checks.non_negative, "kappa", kappa)
        self.theta = scalar_parameter(checks.non_negative, "theta", theta)
        self.sigma = scalar_parameter(checks.non_negative, "sigma", sigma)
        self.rho = scalar_parameter(_correlation, "rho", rho)
        self.mu = scalar_parameter(checks.finite, "mu", mu)

    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """The Itô terms, for any Itô solver. They read √v as 0 below zero.

        Args:
            bm: A Brownian path of shape `(2,)`.
        """
        check_two_noises("Heston", bm)
        # An optimiser changes parameters without calling the constructor.
        p = Heston(self.kappa, self.theta, self.sigma, self.rho, self.mu)
        diffusion = dfx.ControlTerm(ItoDiffusion(_Diffusion(p.sigma, p.rho)), bm)
        return dfx.MultiTerm(dfx.ODETerm(_Drift(p.kappa, p.theta, p.mu)), diffusion)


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


class HestonSplitting(AbstractModelSplitting):
    """A splitting for `Heston(...).terms(bm)`, with `y0 = (price, variance)`.

    Prices stay positive, variances are never negative, and the mean of the price is
    exactly the forward at any step size. The variance takes the step of
    `CIRSplitting("linear")` (Foster, dos Reis and Strange, arXiv:2210.17543), and the log
    price follows from it. The weak order is 2 for σ² ≤ 4κθ; beyond that, steps near zero
    are Andersen's QE with his martingale correction. The noise does not commute, so the
    strong order is 0.5. It reads W and H.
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
        fields = self._fields(equation, (_Drift, _Diffusion), "Heston")
        [inc] = increments.values()
        h = cast(equation.direction * clock.h, price)
        (drift, noise), inc = cast((fields, inc), price)
        process = SquareRoot(drift.kappa, drift.kappa * drift.theta, noise.sigma)
        pieces = [piece[1] for piece in noise_of_pieces(paths.HS1, inc)]
        split = _split(process, noise.rho, v, h, pieces)

        def matched(near: Array) -> _VarianceStep:
            return _match(process, noise.rho, v, abs(h), inc.W[1], near)

        step = process.mended(split, v, h, matched)
        own_variance = (1 - noise.rho**2) * jnp.maximum(jnp.sign(h) * step.integral, 0)
        own = root(own_variance) * standardised(inc.W[0], abs(h))
        own -= jnp.sign(h) * own_variance / 2
        state = checks.require(
            state,
            step.has_mean,
            "The step is too long for this positive `rho` and `sigma`: the price would "
            "have an infinite mean. Use a smaller `dt0`.",
        )
        price = price * jnp.exp(drift.mu * h + step.exponent + own)
        return Step(pack(y0, price, step.variance + state), None, state)
