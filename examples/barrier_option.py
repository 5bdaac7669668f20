"""Prices a down-and-out call, with `until` and with a test at the ends of the steps."""

import math

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
from output import save

SPOT = 50.0
STRIKE = 50.0
BARRIER = 45.0
SIGMA = 0.5
RATE = math.log(1.1)
LOG_PRICE = dsp.SDE(lambda t, y, args: RATE - SIGMA**2 / 2, lambda t, y, args: SIGMA)


def distance(t: Array, log_price: Array, args: None) -> Array:
    return log_price - math.log(BARRIER)


def stopped(key: Array, steps: int) -> dfx.Solution:
    ts = np.linspace(0, 1, steps + 1)
    return dsp.solve(LOG_PRICE, math.log(SPOT), ts, key, steps=steps, until=distance)


def payoff(log_price: Array) -> Array:
    return math.exp(-RATE) * jnp.maximum(jnp.exp(log_price) - STRIKE, 0)


def with_until(key: Array) -> Array:
    # The barrier is flat and the coefficients constant, so one step is exact. A path that
    # is knocked out stays at the barrier, which is below the strike.
    return payoff(stopped(key, 1).ys[-1])


def tested_at_ends(key: Array) -> Array:
    ts = np.linspace(0, 1, 257)
    ys = dsp.solve(LOG_PRICE, math.log(SPOT), ts, key, steps=256).ys
    return jnp.where(ys.min() > math.log(BARRIER), payoff(ys[-1]), 0)


def exact_price() -> Array:
    """A plain call, less its reflection in the barrier."""

    def call(spot: float) -> Array:
        d = (math.log(spot / STRIKE) + RATE) / SIGMA + SIGMA / 2
        return spot * ndtr(d) - STRIKE * math.exp(-RATE) * ndtr(d - SIGMA)

    weight = (BARRIER / SPOT) ** (2 * RATE / SIGMA**2 - 1)
    return call(SPOT) - weight * call(BARRIER**2 / SPOT)


def plot() -> None:
    solution = stopped(jr.split(jr.key(0), 8), 256)
    hit_times = np.asarray(solution.stats["hit_time"])
    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    for ys, hit_time in zip(solution.ys, hit_times, strict=True):
        ax.plot(np.minimum(solution.ts, hit_time), np.exp(ys), linewidth=0.8)
    ax.plot(hit_times, np.full(8, BARRIER), "kx", label="knocked out")
    ax.axhline(BARRIER, color="black", linestyle="--", label="barrier")
    ax.set(xlabel="years", ylabel="price")
    ax.legend()
    save(figure, "barrier_option.png")


def main(num_paths: int = 200_000) -> None:
    print(f"{'':22} {'price':>7} {'error':>7}")
    print(f"{'exact':22} {exact_price():7.4f}")
    samples = {"until, in one step": with_until, "the ends of 256 steps": tested_at_ends}
    for name, sample in samples.items():
        estimate = dsp.monte_carlo(sample, jr.key(0), num_paths)
        print(f"{name:22} {estimate.mean:7.4f} {estimate.standard_error:7.4f}")
    plot()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
