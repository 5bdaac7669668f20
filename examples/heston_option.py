"""Prices a strip of Heston calls, with their deltas, to a stated accuracy."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

import diffrax_splitting as dsp

MODEL = dsp.Heston(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7, mu=0.03)
SPOT, VARIANCE, MATURITY = 100.0, 0.04, 1.0
STRIKES = np.array([80.0, 90, 100, 110, 120])
DISCOUNT = np.exp(-0.03 * MATURITY)


def calls_and_deltas(bm: dsp.LevyGrid, dt: Array) -> dict[str, Array]:
    def calls(spot: float) -> Array:
        prices, _ = dsp.solve(MODEL, (spot, VARIANCE), [0, MATURITY], bm, dt=dt).ys
        return DISCOUNT * jnp.maximum(prices[-1] - STRIKES, 0)

    price, delta = jax.jvp(calls, (SPOT,), (1.0,))
    return {"price": price, "delta": delta}


def exact_call(
    spot: float,
    strike: float,
    m: dsp.Heston = MODEL,
    v0: float = VARIANCE,
    maturity: float = MATURITY,
) -> Array:
    """Lewis's formula: one integral of the characteristic function."""
    nodes, weights = np.polynomial.legendre.leggauss(600)
    u, weights = 150 * (nodes + 1), 150 * weights
    discounted = strike * jnp.exp(-m.mu * maturity)
    beta = m.kappa - m.rho * m.sigma * (0.5 + 1j * u)
    d = jnp.sqrt(beta**2 + m.sigma**2 * (u**2 + 0.25))
    g, decay = (beta - d) / (beta + d), jnp.exp(-d * maturity)
    level = (beta - d) * maturity - 2 * jnp.log((1 - g * decay) / (1 - g))
    slope = (beta - d) * (1 - decay) / (1 - g * decay)
    exponent = (m.kappa * m.theta * level + v0 * slope) / m.sigma**2
    wave = jnp.exp(exponent + 1j * u * jnp.log(spot / discounted)).real
    integral = jnp.sum(weights * wave / (u**2 + 0.25))
    return spot - jnp.sqrt(spot * discounted) / jnp.pi * integral


def main(price_error: float = 3e-3, delta_error: float = 1e-3) -> None:
    targets = {"price": price_error, "delta": delta_error}
    span = {"t0": 0, "t1": MATURITY, "shape": (2,)}
    result = dsp.multilevel_monte_carlo(
        calls_and_deltas, jr.key(0), targets, **span, quasi=True, progress=True
    )
    print(f"Prices to {price_error:g} and deltas to {delta_error:g}, bias included:")
    print("strike     price     exact     delta     exact")
    for i, strike in enumerate(STRIKES):
        price, delta = jax.value_and_grad(exact_call)(SPOT, strike)
        row = result.mean["price"][i], price, result.mean["delta"][i], delta
        print(f"{strike:<6.0f}" + "".join(f"{x:10.4f}" for x in row))
    print(f"It chose {result.num_paths.tolist()} paths of {result.steps.tolist()} steps.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
