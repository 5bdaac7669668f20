"""Heston against its peers, multilevel costs, gradients of CIR, and memory.

Run with `python -m benchmarks.monte_carlo`.
"""

import functools
import resource
import time
import warnings
from collections.abc import Callable

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import QuantLib as ql
from jaxtyping import Array

import diffrax_splitting as dsp

from . import problems
from .heston_calls import MARKET, STEPS_A_YEAR, discounted_calls, exact_call
from .timing import print_header, print_row, run_tables

STRIKE = 100.0
# (v0, kappa, theta, sigma, rho, rate) and the maturity.
CALLS = [
    ((0.04, 1.5, 0.04, 0.3, -0.7, 0.03), 1.0),
    ((0.04, 0.5, 0.04, 1.0, -0.9, 0.0), 10.0),
    ((0.09, 1.0, 0.09, 1.0, -0.3, 0.0), 5.0),
]


def market(parameters: tuple) -> dict:
    return dict(zip(MARKET, (100.0, *parameters), strict=True))


def on_grid(payoff: Callable, t1: float, dt: float, shape: tuple) -> Callable:
    return lambda key: payoff(dsp.LevyGrid(0.0, t1, dt, shape, key), dt)


def timed(sample: Callable, num_paths: int) -> tuple[float, float, float]:
    """The mean, its standard error, and the seconds for each path after compiling."""
    run = jax.jit(lambda key: dsp.monte_carlo(sample, key, num_paths))
    run = run.lower(jr.key(0)).compile()
    start = time.perf_counter()
    estimate = jax.block_until_ready(run(jr.key(0)))
    seconds = time.perf_counter() - start
    return estimate.mean, estimate.standard_error, seconds / num_paths


def full_truncation_call(m: dict, maturity: float, bm: dsp.LevyGrid, dt: float) -> Array:
    """Euler on the log price, with the variance floored wherever it is read."""

    def step(i: Array, y: tuple) -> tuple:
        (x, v), W = y, bm.evaluate(i * dt, (i + 1) * dt)
        floored = jnp.maximum(v, 0)
        noise = (1 - m["rho"] ** 2) ** 0.5 * W[0] + m["rho"] * W[1]
        x += -floored / 2 * dt + jnp.sqrt(floored) * noise
        v += (
            m["kappa"] * (m["theta"] - floored) * dt
            + m["sigma"] * jnp.sqrt(floored) * W[1]
        )
        return x, v

    x, _ = jax.lax.fori_loop(0, int(maturity * STEPS_A_YEAR), step, (0.0, m["variance"]))
    return jnp.maximum(m["spot"] * jnp.exp(x) - STRIKE * np.exp(-m["rate"] * maturity), 0)


def quantlib_call(
    m: dict, maturity: float, num_paths: int, numbers: str = "pseudorandom"
) -> tuple[float, float, float]:
    today, days = ql.Date(1, 1, 2001), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days))
        for r in (m["rate"], 0.0)
    ]
    process = ql.HestonProcess(
        *curves,
        ql.QuoteHandle(ql.SimpleQuote(m["spot"])),
        *(m[name] for name in ("variance", "kappa", "theta", "sigma", "rho")),
        ql.HestonProcess.QuadraticExponentialMartingale,
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, STRIKE),
        ql.EuropeanExercise(today + int(365 * maturity)),
    )
    settings = {"timeStepsPerYear": STEPS_A_YEAR, "requiredSamples": num_paths, "seed": 1}
    option.setPricingEngine(ql.MCEuropeanHestonEngine(process, numbers, **settings))
    start = time.perf_counter()
    price = option.NPV()
    each = (time.perf_counter() - start) / num_paths
    return price, option.errorEstimate() if numbers == "pseudorandom" else np.nan, each


def heston() -> None:
    print_header("exact price", "scheme", "bias", "ns a path and step")
    for parameters, maturity in CALLS:
        m, grid = market(parameters), (maturity, 1 / STEPS_A_YEAR, (2,))
        exact = float(exact_call(m, STRIKE, maturity))
        ours = functools.partial(discounted_calls, m, STRIKE, maturity, asian=False)
        euler = functools.partial(full_truncation_call, m, maturity)
        results = {
            "`HestonSplitting`": timed(on_grid(ours, *grid), 4_000_000),
            "full-truncation Euler": timed(on_grid(euler, *grid), 1_000_000),
            "QuantLib QE": quantlib_call(m, maturity, 1_000_000),
        }
        for name, (price, error, seconds) in results.items():
            bias = f"{price / exact - 1:+.2%} ± {error / exact:.2%}"
            print_row(
                f"{exact:.5f}",
                name,
                bias,
                f"{1e9 * seconds / maturity / STEPS_A_YEAR:.0f}",
            )


def variance_rate(payoff: Callable) -> float:
    """Over levels of 64 to 256 steps, which a target out of reach forces it to draw."""
    options = {"coarsest_steps": 32, "max_levels": 4, "max_paths": 16_384}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = dsp.multilevel_monte_carlo(
            payoff, jr.key(0), 1e-9, t0=0, t1=1, **options
        )
    return np.log2(result.level_variances[1] / result.level_variances[3]) / 2


def multilevel() -> None:
    """E sin(y) at time 1, for the Itô SDE with the non-linear problem's fields."""
    ito, stratonovich = problems.NONLINEAR, problems.stratonovich(problems.NONLINEAR)
    schemes = {
        "`HighOrderStrang`": stratonovich.scheme(dsp.HighOrderStrang()),
        "Milstein": ito.scheme(dfx.ItoMilstein()),
        "Euler": ito.scheme(dfx.Euler()),
    }
    print_header(
        "solver", "estimate", "finest steps", "variance falls as", "steps in all", "time"
    )
    for name, scheme in schemes.items():

        def payoff(bm: dsp.LevyGrid, dt: Array, scheme: Callable = scheme) -> Array:
            return jnp.sin(scheme(bm, dt))

        options = {"t0": 0.0, "t1": 1.0, "max_levels": 14, "batch_size": 4096}
        dsp.multilevel_monte_carlo(payoff, jr.key(1), 0.1, **options)
        start = time.perf_counter()
        result = dsp.multilevel_monte_carlo(payoff, jr.key(0), 1e-4, **options)
        seconds = time.perf_counter() - start
        rate = variance_rate(payoff)
        cells = (result.steps[-1], f"h^{rate:.1f}", f"{result.level_costs.sum():.1e}")
        print_row(name, f"{result.mean:.5f}", *cells, f"{seconds:.0f} s")


def cir_gradients() -> None:
    """Of E exp(-y) at time 1, with 32 steps, against its closed form."""

    def exact(p: Array) -> Array:
        a, b, sigma, y0 = p
        stretch = 1 - sigma**2 * jnp.expm1(-a) / (2 * a)
        return jnp.exp(-y0 * jnp.exp(-a) / stretch) * stretch ** (-2 * a * b / sigma**2)

    def payoff(p: Array, key: Array) -> Array:
        terms = dsp.CIR(*p[:3]).terms(dsp.LevyGrid(0.0, 1.0, 1 / 32, (), key))
        options = {"adjoint": dfx.ForwardMode()}
        y = dfx.diffeqsolve(terms, dsp.CIRSplitting(), 0, 1, 1 / 32, p[3], **options).ys[
            0
        ]
        return jnp.exp(-y)

    def sample(p: Array, key: Array) -> Array:
        return jnp.append(payoff(p, key), jax.jacfwd(payoff)(p, key))

    print_header("σ² / 4ab", "value", "∂/∂a", "∂/∂b", "∂/∂σ", "∂/∂y₀")
    for ratio in (0.5, 1.0, 1.5, 4.0, 12.0):
        p = jnp.array([0.8, 0.3, (ratio * 0.96) ** 0.5, 0.2])
        estimate = dsp.monte_carlo(jax.tree_util.Partial(sample, p), jr.key(0), 10**6)
        truth = jnp.append(exact(p), jax.grad(exact)(p))
        pairs = zip(
            estimate.mean / truth - 1, estimate.standard_error / abs(truth), strict=True
        )
        print_row(ratio, *(f"{bias:+.2%} ± {error:.2%}" for bias, error in pairs))


def memory() -> None:
    solve = problems.cir().single(dsp.CIRSplitting(), problems.our_grid, 8)
    print_header("paths", "mean (exactly 1)", "peak memory of the process", "time")
    for num_paths in (10**6, 10**7, 10**8):
        start = time.perf_counter()
        estimate = dsp.monte_carlo(solve, jr.key(0), num_paths)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        mean = f"{estimate.mean[0]:.5f} ± {estimate.standard_error[0]:.5f}"
        print_row(
            f"{num_paths:.0e}",
            mean,
            f"{peak:.0f} MB",
            f"{time.perf_counter() - start:.0f} s",
        )


if __name__ == "__main__":
    # Memory goes first, since a process's peak never falls.
    run_tables(__doc__, memory, heston, multilevel, cir_gradients)
