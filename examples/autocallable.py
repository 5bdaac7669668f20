"""Prices a worst-of autocallable on three assets, with its deltas and vegas.

The note is called on the first quarterly date on which every asset is above its strike,
and then pays 1 and a coupon for each quarter. If it is never called it pays 1, less the
loss of the worst asset if any asset has ever fallen to the knock-in level.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

import diffrax_splitting as dsp

TIMES = np.linspace(0, 1, 5)
COUPON = 0.025
KNOCK_IN = 0.7
# The spots are in units of their strikes, and there is no interest.
MARKET = {"spots": np.array([1.0, 0.97, 1.04]), "sigmas": np.array([0.2, 0.3, 0.25])}
GREEKS = {"spots": "delta", "sigmas": "vega"}
BUMP = 0.01
ASSETS = dsp.SDE(
    lambda t, y, market: 0.0,
    lambda t, y, market: market["sigmas"] * y,
    calculus="ito",
    noise="diagonal",
    correlation=0.4 + 0.6 * np.eye(3),
)


def not_called(t: Array, prices: Array, market: dict) -> Array:
    return jnp.where(jnp.any(t == TIMES[1:]), 1 - prices.min(), 1)


def not_knocked_in(t: Array, prices: Array, market: dict) -> Array:
    return jnp.log(prices / KNOCK_IN)


def payoff(market: dict, key: Array) -> Array:
    # One key gives both solves the same path, and each watches one condition.
    calls, knock_in = (
        dsp.solve(ASSETS, market["spots"], TIMES, key, args=market, steps=12, survival=x)
        for x in (not_called, not_knocked_in)
    )
    alive = calls.stats["survival"]
    if_called = -jnp.diff(alive) @ (1 + COUPON * jnp.arange(1, len(TIMES)))
    loss = jnp.maximum(1 - calls.ys[-1].min(), 0)
    return if_called + alive[-1] * (1 - loss * (1 - knock_in.stats["survival"][-1]))


def finite_differences(market: dict, key: Array) -> dict[str, Array]:
    def slope(bumps: dict) -> Array:
        def bumped(side: Array) -> Array:
            return payoff(jax.tree.map(lambda x, b: x + side * b, market, bumps), key)

        high, low = jax.vmap(bumped)(jnp.array([BUMP, -BUMP]))
        return (high - low) / (2 * BUMP)

    units = jnp.eye(6)
    slopes = jax.vmap(slope)({"spots": units[:, :3], "sigmas": units[:, 3:]})
    return {"spots": slopes[:3], "sigmas": slopes[3:]}


def main(num_paths: int = 200_000) -> None:
    def sample(key: Array) -> dict:
        price, slopes = jax.value_and_grad(payoff)(MARKET, key)
        return {
            "price": price,
            "autodiff": slopes,
            "bumped": finite_differences(MARKET, key),
        }

    estimate = dsp.monte_carlo(sample, jr.key(0), num_paths)
    means, errors = estimate.mean, estimate.standard_error
    print(f"price {means['price']:.4f} ± {errors['price']:.4f}\n")
    print(f"{'':8} {'autodiff':>9} {'error':>9} {'bumped':>9} {'error':>9}")
    for name, greek in GREEKS.items():
        for asset in range(3):
            row = [
                values[method][name][asset]
                for method in ("autodiff", "bumped")
                for values in (means, errors)
            ]
            print(f"{f'{greek} {asset + 1}':8}" + "".join(f"{x:10.4f}" for x in row))


if __name__ == "__main__":
    main()
