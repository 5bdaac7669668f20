"""Quasi-Monte Carlo against its peers: `python -m benchmarks.quasi`."""

from collections.abc import Callable

import jax.random as jr
import numpy as np
from jaxtyping import Array

import diffrax_splitting as dsp

from . import problems
from .heston_calls import STEPS_A_YEAR, discounted_calls, exact_call
from .monte_carlo import CALLS, STRIKE, market, on_grid, quantlib_call, timed
from .timing import Entry, compiled, print_header, print_row, race, ratio, run_tables

DT, REPEATS = 1 / STEPS_A_YEAR, 8


def call(index: int, asian: bool = False) -> Callable:
    m, maturity = market(CALLS[index][0]), CALLS[index][1]
    return lambda bm, dt: discounted_calls(m, STRIKE, maturity, bm, dt, asian)


def sobol(
    payoff: Callable, paths: int, **grid: object
) -> tuple[np.ndarray, float, Entry]:
    """The means of several runs, their typical standard error, and one run to time."""

    def run(key: Array) -> dsp.Estimate:
        return dsp.quasi_monte_carlo(payoff, key, paths, t0=0.0, **grid)

    entry = compiled(run, jr.key(0))
    runs = [entry.executable(key) for key in problems.keys(REPEATS)]
    error = np.sqrt(np.mean([x.standard_error**2 for x in runs]))
    return np.array([x.mean for x in runs]), float(error), entry


def heston() -> None:
    """Pseudo-random times are for fewer paths, scaled by the variance."""
    m, grid = market(CALLS[0][0]), {"t1": 1.0, "dt": DT, "shape": (2,)}
    exact = exact_call(m, STRIKE, 1.0)
    for scrambles in range(32, 128, 8):
        paths = scrambles * 2**13
        means, error, ours = sobol(call(0), paths, num_scrambles=scrambles, **grid)
        if error <= 1e-3:
            break
    sample, few = on_grid(call(0), **grid), 2**18
    plain = compiled(lambda key: dsp.monte_carlo(sample, key, 8 * few), jr.key(0))
    pseudo = Entry(lambda: few * quantlib_call(m, 1.0, few)[2])
    low = Entry(lambda: paths * quantlib_call(m, 1.0, paths, "lowdiscrepancy")[2])
    race(ours, plain, pseudo, low)

    print_header("to a standard error of 1e-3", "paths", "error", "time", "over ours")
    bias = f"{means.mean() - exact:+.4f} ± {error / REPEATS**0.5:.4f}"
    print_row(f"`quasi_monte_carlo`, {scrambles} scrambles", paths, bias, ours.time, "")
    for name, entry, count, error in [
        ("`monte_carlo`", plain, 8 * few, plain.executable(jr.key(0)).standard_error),
        ("QuantLib QE, pseudo-random", pseudo, few, quantlib_call(m, 1.0, few)[1]),
    ]:
        more = float(error / 1e-3) ** 2
        entry.seconds = [more * x for x in entry.seconds]
        print_row(name, f"{more * count:.1e}", "", entry.time, ratio(entry, ours))
    miss = quantlib_call(m, 1.0, paths, "lowdiscrepancy")[0] - exact
    cells = (f"{miss:+.4f}", low.time, ratio(low, ours))
    print_row("QuantLib QE, low-discrepancy (no error bar)", paths, *cells)


def gains() -> None:
    def digital(bm: dsp.LevyGrid, dt: Array) -> Array:
        return (call(0)(bm, dt) > 0).astype(float)

    payoffs = {
        "call": (call(0), 1.0),
        "Asian call": (lambda bm, dt: call(0, asian=True)(bm, dt)[1], 1.0),
        "digital call": (digital, 1.0),
        "call with σ² = 12 × 4κθ, ten years": (call(1), 10.0),
    }
    print_header("Heston payoff, 2¹⁹ paths", "variance saved", "cost of a path")
    for name, (payoff, maturity) in payoffs.items():
        grid = {"t1": maturity, "dt": DT, "shape": (2,)}
        _, plain, each = timed(on_grid(payoff, **grid), 2**19)
        _, error, ours = sobol(payoff, 2**19, **grid)
        race(ours, rounds=1)
        print_row(
            name, f"{(plain / error) ** 2:.0f}×", f"{ours.median / each / 2**19:.1f}×"
        )


if __name__ == "__main__":
    run_tables(__doc__, heston, gains)
