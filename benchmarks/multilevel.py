"""Multilevel Monte Carlo on Sobol points: its errors over many keys, and its time."""

import functools
import time
import warnings
from collections.abc import Callable

import diffrax as dfx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.linalg
from jax import Array
from scipy.stats import norm

import diffrax_splitting as dsp

from .timing import print_header, print_row, run_tables

HESTON, HESTON_CALL = dsp.Heston(1.5, 0.04, 0.3, -0.7, 0.03), 9.19332
RATE, VOLATILITY = 0.03, 0.3
GROWTH = RATE - VOLATILITY**2 / 2
STOCK = dsp.SDE(lambda t, y, a: RATE * y, lambda t, y, a: VOLATILITY * y, calculus="ito")
NONLINEAR = dsp.SDE(
    lambda t, y, a: jnp.sin(y) - y / 2, lambda t, y, a: 1 + jnp.cos(y) / 2, calculus="ito"
)


def end(sde: object, y0: object, bm: dsp.LevyGrid, dt: Array) -> Array:
    return dsp.solve(sde, y0, [0, 1], bm, dt=dt).ys


def heston_call(bm: dsp.LevyGrid, dt: Array) -> Array:
    return np.exp(-0.03) * jnp.maximum(end(HESTON, (100, 0.04), bm, dt)[0][1] - 100, 0)


def asian(bm: dsp.LevyGrid, dt: Array) -> Array:
    """On the geometric mean, which has a closed form."""
    sde = dsp.SDE(
        lambda t, y, a: (RATE * y[0], jnp.log(y[0])),
        lambda t, y, a: (VOLATILITY * y[0], 0.0),
        calculus="ito",
        noise="scalar",
    )
    return jnp.maximum(jnp.exp(end(sde, (100, 0), bm, dt)[1][1]) - 100, 0)


def survives(bm: dsp.LevyGrid, dt: Array) -> Array:
    """The chance that dy = -y dt + dW from 1 stays above 0, by a bridge over each
    step."""
    ys = dfx.diffeqsolve(
        dsp.SDE(lambda t, y, a: -y, lambda t, y, a: 1.0).terms(bm),
        *(dsp.ShiftedRalston(), 0, 1, dt, 1.0),
        saveat=dfx.SaveAt(t0=True, steps=True),
        max_steps=len(bm.given.W),
    ).ys
    heights = jnp.maximum(ys, 0)
    return jnp.prod(
        jnp.where(ys[1:] < jnp.inf, -jnp.expm1(-2 * heights[:-1] * heights[1:] / dt), 1)
    )


def _lognormal_call(mean: float, deviation: float) -> float:
    d = mean / deviation
    return 100 * (np.exp(mean + deviation**2 / 2) * norm.cdf(d + deviation) - norm.cdf(d))


def _above(level: float) -> tuple[Callable, float]:
    exact = norm.sf(np.log(level), GROWTH, VOLATILITY)
    return (lambda bm, dt: end(STOCK, 1, bm, dt)[1] > level), exact


def estimate(payoff: Callable, key: int, target: float, **options: object) -> object:
    shape = (2,) if payoff is heston_call else ()
    return dsp.multilevel_monte_carlo(
        payoff, jr.key(key), target, t0=0, t1=1, shape=shape, **options
    )


def errors() -> None:
    model = dsp.CIR(1, 1, 1)
    decay = -np.expm1(-1)
    laplace = np.exp(-np.exp(-1) / (1 + decay / 2)) / (1 + decay / 2) ** 2
    cases = {
        "E exp(−y) under CIR": (
            lambda bm, dt: jnp.exp(-end(model, 1, bm, dt)[1]),
            laplace,
            1e-4,
        ),
        "Heston call": (heston_call, HESTON_CALL, 1e-2),
        "geometric Asian call": (
            asian,
            _lognormal_call(GROWTH / 2, VOLATILITY / 3**0.5),
            3e-3,
        ),
        "digital": (*_above(1.1), 3e-4),
        "barrier, by a bridge": (
            survives,
            2 * norm.cdf((2 / np.expm1(2)) ** 0.5) - 1,
            1e-3,
        ),
        "rare event": (*_above(3.0), 2e-5),
    }
    print_header(
        "50 keys", "exact", "target", "error / target", "converged", "most steps"
    )
    for name, (payoff, exact, target) in cases.items():
        runs = [estimate(payoff, key, target, quasi=True) for key in range(50)]
        error = np.sqrt(np.mean([(run.mean - exact) ** 2 for run in runs]))
        counts = sum(run.converged for run in runs), max(run.steps[-1] for run in runs)
        print_row(name, f"{exact:.5g}", f"{target:g}", f"{error / target:.2f}", *counts)


def mean_of_sine() -> float:
    """E sin y at time 1 for the non-linear Itô SDE, from its backward equation."""

    def on(n: int) -> float:
        y, dy = np.linspace(-9, 11, n + 1, retstep=True)
        up, down = np.eye(n + 1, k=1), np.eye(n + 1, k=-1)
        first, second = (up - down) / (2 * dy), (up + down - 2 * np.eye(n + 1)) / dy**2
        generator = (np.sin(y) - y / 2) * first.T + (
            1 + np.cos(y) / 2
        ) ** 2 / 2 * second.T
        return scipy.linalg.expm(generator.T)[n // 2] @ np.sin(y)

    return (4 * on(1000) - on(500)) / 3


def _timed(run: Callable[[int], object]) -> tuple[float, float, object]:
    """The median time over three keys that have run once, and the first call's excess."""
    times = []
    for key in (0, 1, 2, 0, 1, 2):
        start = time.perf_counter()
        result = run(key)
        np.asarray(result.mean)
        times.append(time.perf_counter() - start)
    return float(np.median(times[3:])), times[0] - times[3], result


def speed() -> None:
    def sine(bm: dsp.LevyGrid, dt: Array) -> Array:
        return jnp.sin(end(NONLINEAR, 1, bm, dt)[1])

    def by_hand(key: int) -> object:
        return dsp.quasi_monte_carlo(sine, jr.key(key), 2**18, t0=0, t1=1, dt=1 / 32)

    print(f"\nE sin y is {mean_of_sine():.6f}.")
    print_header("work", "mean", "time", "compile", "error", "steps")
    runs = {
        "E sin y to 1e-5": functools.partial(estimate, sine, target=1e-5, quasi=True),
        "the same, 32 steps and 2¹⁸ paths by hand": by_hand,
        "Heston call to 1e-3": functools.partial(
            estimate, heston_call, target=1e-3, quasi=True
        ),
        "the same to 2e-2, pseudo-random": functools.partial(
            estimate, heston_call, target=2e-2
        ),
    }
    for name, run in runs.items():
        seconds, compiling, result = _timed(run)
        error = np.hypot(result.standard_error, getattr(result, "bias", 0))
        print_row(
            name,
            f"{result.mean:.6f}",
            f"{seconds:.2f} s",
            f"{compiling:.0f} s",
            f"{error:.1e}",
            getattr(result, "steps", ""),
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Multilevel")  # Counted in the table.
    run_tables(__doc__, errors, speed)
