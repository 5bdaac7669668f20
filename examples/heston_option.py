"""Prices a call and an Asian call under Heston by quasi-Monte Carlo, with Greeks."""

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


def discounted_calls(
    m: dict, strike: float, maturity: float, bm: dsp.LevyGrid, dt: Array, asian: bool
) -> Array:
    """A call on the last price, and if `asian`, one on the mean over the steps' ends."""
    model = dsp.Heston(m["kappa"], m["theta"], m["sigma"], m["rho"], m["rate"])
    prices, _ = dfx.diffeqsolve(
        model.terms(bm),
        dsp.HestonSplitting(),
        0.0,
        maturity,
        dt,
        (m["spot"], m["variance"]),
        saveat=dfx.SaveAt(steps=True) if asian else dfx.SaveAt(t1=True),
        max_steps=int(maturity * STEPS_A_YEAR),
    ).ys
    underlying = jnp.stack([prices[-1], prices.mean()]) if asian else prices[-1]
    return jnp.exp(-m["rate"] * maturity) * jnp.maximum(underlying - strike, 0)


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


def main(num_paths: int = 2**18) -> None:
    def payoff(bm: dsp.LevyGrid, dt: Array) -> list[tuple[Array, dict]]:
        calls, pull_back = jax.vjp(
            lambda m: discounted_calls(m, 100.0, 1.0, bm, dt, asian=True), MARKET
        )
        [greeks] = jax.vmap(pull_back)(jnp.eye(2))
        return [(calls[i], {x: greeks[x][i] for x in MARKET}) for i in range(2)]

    grid = {"t0": 0.0, "t1": 1.0, "dt": 1 / STEPS_A_YEAR, "shape": (2,)}
    estimate = dsp.quasi_monte_carlo(payoff, jr.key(0), num_paths, progress=True, **grid)
    (call, asian), (call_error, asian_error) = estimate.mean, estimate.standard_error
    columns = {
        "call": call,
        "±": call_error,
        "exact": jax.value_and_grad(exact_call)(MARKET, 100.0, 1.0),
        "Asian": asian,
        "± ": asian_error,
    }
    print(" " * 13 + "".join(f"{title:>10}" for title in columns))
    print(f"{'price':13}" + "".join(f"{price:10.4f}" for price, _ in columns.values()))
    for name in MARKET:
        row = "".join(f"{greeks[name]:10.4f}" for _, greeks in columns.values())
        print(f"{'d/d ' + name:13}{row}")
    print(f"± is one standard error. It leaves out the bias of {STEPS_A_YEAR} steps.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
