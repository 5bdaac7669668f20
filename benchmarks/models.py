"""The models against closed forms: prices under Heston, and gradients of CIR."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array

import diffrax_splitting as dsp
from heston_option import exact_call

from .problems import Problem, euler_scan
from .timing import Entry, compiled, print_header, print_row, rounded


def cir_laplace(a: Array, b: Array, sigma: Array, y0: Array) -> Array:
    """E exp(-y) at time 1."""
    stretch = 1 - sigma**2 * jnp.expm1(-a) / (2 * a)
    return jnp.exp(-y0 * jnp.exp(-a) / stretch) * stretch ** (-2 * a * b / sigma**2)


class Call(NamedTuple):
    """At the money under Heston's model, from a spot of 100 and the variance θ."""

    kappa: float
    theta: float
    sigma: float
    rho: float
    rate: float
    years: int

    @property
    def steps(self) -> int:
        return 8 * self.years

    def model(self) -> dsp.Heston:
        return dsp.Heston(self.kappa, self.theta, self.sigma, self.rho, self.rate)

    def discounted(self, price: Array) -> Array:
        return np.exp(-self.rate * self.years) * jnp.maximum(price - 100, 0)

    def ours(self, key: Array) -> Array:
        problem = Problem(self.model(), (100.0, self.theta), self.years)
        prices, _ = problem.solve(key, steps=self.steps).ys
        return self.discounted(prices[-1])

    def full_truncation(self, key: Array) -> Array:
        """Euler on the log price, with the variance floored wherever it is read."""
        h = self.years / self.steps

        def step(y: tuple[Array, Array], W: Array) -> tuple[Array, Array]:
            x, v = y
            floored = jnp.maximum(v, 0)
            mixed = (1 - self.rho**2) ** 0.5 * W[0] + self.rho * W[1]
            x += (self.rate - floored / 2) * h + jnp.sqrt(floored) * mixed
            v += (
                self.kappa * (self.theta - floored) * h
                + self.sigma * jnp.sqrt(floored) * W[1]
            )
            return x, v

        (x, _), _ = euler_scan(
            step, (0.0, self.theta), h=h, shape=(self.steps, 2), key=key
        )
        return self.discounted(100 * jnp.exp(x))

    def quantlib(self, paths: int) -> tuple[float, float]:
        """The price by Andersen's QE scheme, and its standard error."""
        import QuantLib as ql

        today = ql.Date(1, 1, 2001)
        ql.Settings.instance().evaluationDate = today

        def curve(rate: float) -> ql.YieldTermStructureHandle:
            return ql.YieldTermStructureHandle(
                ql.FlatForward(today, rate, ql.Actual365Fixed())
            )

        process = ql.HestonProcess(
            curve(self.rate),
            curve(0.0),
            ql.QuoteHandle(ql.SimpleQuote(100.0)),
            self.theta,
            self.kappa,
            self.theta,
            self.sigma,
            self.rho,
            ql.HestonProcess.QuadraticExponentialMartingale,
        )
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, 100.0),
            ql.EuropeanExercise(today + 365 * self.years),
        )
        engine = ql.MCEuropeanHestonEngine(
            process, "pseudorandom", timeSteps=self.steps, requiredSamples=paths, seed=1
        )
        option.setPricingEngine(engine)
        return option.NPV(), option.errorEstimate()


def heston() -> None:
    """The relative bias of a price, and the nanoseconds for one step of one path."""
    paths = 2**18

    def price(sample: Callable) -> Entry:
        def estimate(key: Array) -> tuple[Array, Array]:
            result = dsp.monte_carlo(sample, key, paths)
            return result.mean, result.standard_error

        return compiled(estimate, jr.key(0))

    calls = [
        Call(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7, rate=0.03, years=1),
        Call(kappa=0.5, theta=0.04, sigma=1.0, rho=-0.9, rate=0.0, years=10),
        Call(kappa=1.0, theta=0.09, sigma=1.0, rho=-0.3, rate=0.0, years=5),
    ]
    print_header(
        "κ, θ, σ, ρ, rate, years",
        "`HestonSplitting`",
        "full-truncation Euler",
        "QuantLib",
    )
    for call in calls:
        exact = exact_call(100.0, 100.0, call.model(), call.theta, float(call.years))
        cells = []
        for run in (
            price(call.ours).run,
            price(call.full_truncation).run,
            functools.partial(call.quantlib, paths),
        ):
            start = time.perf_counter()
            mean, error = map(float, run())
            nanoseconds = 1e9 * (time.perf_counter() - start) / paths / call.steps
            bias = f"{mean / exact - 1:+.2%} ± {error / exact:.2%}"
            cells.append(f"{bias}, {rounded(nanoseconds)} ns")
        print_row(", ".join(f"{x:g}" for x in call), *cells)


def cir_gradients() -> None:
    """Percentage errors of E exp(-y) at time 1 and of its derivatives, with 32 steps."""

    def with_gradient(function: Callable, parameters: Array) -> Array:
        return jnp.append(function(parameters), jax.jacfwd(function)(parameters))

    def sample(parameters: Array, key: Array) -> Array:
        def payoff(parameters: Array) -> Array:
            a, b, sigma, y0 = parameters
            return jnp.exp(-Problem(dsp.CIR(a, b, sigma), y0).solve(key, steps=32).ys[-1])

        return with_gradient(payoff, parameters)

    print_header("σ² / 4ab", "value", "∂/∂a", "∂/∂b", "∂/∂σ", "∂/∂y₀")
    for share in (0.5, 1.0, 1.5, 4.0, 12.0):
        parameters = jnp.array([0.8, 0.3, (share * 0.96) ** 0.5, 0.2])
        estimate = dsp.monte_carlo(
            jax.tree_util.Partial(sample, parameters), jr.key(0), 2**19
        )
        exact = with_gradient(lambda x: cir_laplace(*x), parameters)
        biases = 100 * (estimate.mean / exact - 1)
        errors = 100 * estimate.standard_error / abs(exact)
        print_row(
            share, *(f"{a:.2f} ± {b:.2f}" for a, b in zip(biases, errors, strict=True))
        )
