"""Prices a call under Heston, with Greeks from `jax.grad`, beside the exact values."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

import diffrax_splitting as dsp

MARKET = {
    "spot": 100.0,
    "variance": 0.04,
    "kappa": 1.5,
    "theta": 0.04,
    "sigma": 0.3,
    "rho": -0.7,
    "rate": 0.03,
}
STEPS_A_YEAR = 8


def discounted_call(m: dict, strike: float, maturity: float, key: Array) -> Array:
    dt = 1 / STEPS_A_YEAR
    bm = dsp.LevyGrid(0.0, maturity, dt, (2,), key)
    model = dsp.Heston(m["kappa"], m["theta"], m["sigma"], m["rho"], m["rate"])
    solution = dfx.diffeqsolve(
        model.terms(bm),
        dsp.HestonSplitting(),
        0.0,
        maturity,
        dt,
        (m["spot"], m["variance"]),
        max_steps=int(maturity * STEPS_A_YEAR) + 1,
    )
    prices, _ = solution.ys
    return jnp.exp(-m["rate"] * maturity) * jnp.maximum(prices[-1] - strike, 0)


def exact_call(m: dict, strike: float, maturity: float) -> Array:
    """Lewis's formula: one integral of the characteristic function."""
    nodes, weights = np.polynomial.legendre.leggauss(600)
    u, weights = 150 * (nodes + 1), 150 * weights
    beta = m["kappa"] - m["rho"] * m["sigma"] * (0.5 + 1j * u)
    d = jnp.sqrt(beta**2 + m["sigma"] ** 2 * (u**2 + 0.25))
    g, decay = (beta - d) / (beta + d), jnp.exp(-d * maturity)
    level = (beta - d) * maturity - 2 * jnp.log((1 - g * decay) / (1 - g))
    slope = (beta - d) * (1 - decay) / (1 - g * decay)
    exponent = (m["kappa"] * m["theta"] * level + m["variance"] * slope) / m["sigma"] ** 2
    discounted = strike * jnp.exp(-m["rate"] * maturity)
    wave = jnp.exp(exponent + 1j * u * jnp.log(m["spot"] / discounted)).real
    integral = jnp.sum(weights * wave / (u**2 + 0.25))
    return m["spot"] - jnp.sqrt(m["spot"] * discounted) / jnp.pi * integral


def main(num_paths: int = 1_000_000) -> None:
    def price_and_greeks(key: Array) -> tuple[Array, dict]:
        return jax.value_and_grad(discounted_call)(MARKET, 100.0, 1.0, key)

    estimate = dsp.monte_carlo(price_and_greeks, jr.key(0), num_paths, progress=True)
    exact = jax.value_and_grad(exact_call)(MARKET, 100.0, 1.0)
    columns = [
        {"price": price} | {f"d/d {name}": greeks[name] for name in MARKET}
        for price, greeks in (estimate.mean, estimate.standard_error, exact)
    ]
    print(f"{'':13} {'estimate':>9} {'error':>8} {'exact':>9}")
    for name in columns[0]:
        mean, error, truth = (column[name] for column in columns)
        print(f"{name:13} {mean:9.4f} {error:8.4f} {truth:9.4f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
