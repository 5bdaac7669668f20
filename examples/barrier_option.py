"""Prices a down-and-out call with its Greeks by `survival`, and draws some knock-outs."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
from output import save

STRIKE = 50.0
RATE = math.log(1.1)
MARKET = {"spot": 50.0, "sigma": 0.5, "barrier": 45.0}
GREEKS = {"spot": "delta", "sigma": "vega", "barrier": "slope in the barrier"}
STOCK = dsp.SDE(
    lambda t, y, market: RATE * y,
    lambda t, y, market: market["sigma"] * y,
    calculus="ito",
)


def distance(t: Array, price: Array, market: dict) -> Array:
    # The logarithm is a Brownian motion with drift, so its bridge is exact at any step.
    return jnp.log(price / market["barrier"])


def sampled_price(market: dict, key: Array) -> Array:
    options = {"args": market, "steps": 8, "survival": distance}
    solution = dsp.solve(STOCK, market["spot"], [0, 1], key, **options)
    payoff = jnp.maximum(solution.ys[-1] - STRIKE, 0)
    return math.exp(-RATE) * payoff * solution.stats["survival"][-1]


def call(spot: Array, sigma: Array, strike: float = STRIKE, rate: float = RATE) -> Array:
    d = (jnp.log(spot / strike) + rate) / sigma + sigma / 2
    return spot * ndtr(d) - strike * math.exp(-rate) * ndtr(d - sigma)


def exact_price(market: dict) -> Array:
    """A plain call, less its reflection in the barrier."""
    spot, sigma, barrier = market["spot"], market["sigma"], market["barrier"]
    weight = (barrier / spot) ** (2 * RATE / sigma**2 - 1)
    return call(spot, sigma) - weight * call(barrier**2 / spot, sigma)


def plot() -> None:
    """`until` stops each path, and says when."""
    ts = np.linspace(0, 1, 257)
    options = {"args": MARKET, "steps": 256, "until": distance}
    solution = dsp.solve(STOCK, MARKET["spot"], ts, jr.split(jr.key(0), 8), **options)
    hit_times = np.asarray(solution.stats["hit_time"])
    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    for ys, hit_time in zip(solution.ys, hit_times, strict=True):
        ax.plot(np.minimum(ts, hit_time), ys, linewidth=0.8)
    ax.plot(hit_times, np.full(8, MARKET["barrier"]), "kx", label="knocked out")
    ax.axhline(MARKET["barrier"], color="black", linestyle="--", label="barrier")
    ax.set(xlabel="years", ylabel="price")
    ax.legend()
    save(figure, "barrier_option.png")


def by_name(price: Array, slopes: dict) -> dict[str, Array]:
    return {"price": price} | {GREEKS[name]: slopes[name] for name in GREEKS}


def main(num_paths: int = 400_000) -> None:
    def sample(key: Array) -> dict[str, Array]:
        return by_name(*jax.value_and_grad(sampled_price)(MARKET, key))

    estimate = dsp.monte_carlo(sample, jr.key(0), num_paths)
    print(f"{'':22} {'exact':>8} {'sampled':>8} {'error':>8}")
    for name, exact in by_name(*jax.value_and_grad(exact_price)(MARKET)).items():
        row = exact, estimate.mean[name], estimate.standard_error[name]
        print(f"{name:22}" + "".join(f"{x:9.4f}" for x in row))
    plot()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
