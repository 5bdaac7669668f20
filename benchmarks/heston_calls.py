"""Heston calls in any market, for the benchmarks of the estimators."""

import diffrax as dfx
import jax.numpy as jnp
from jax import Array

import diffrax_splitting as dsp
import heston_option

MARKET = ("spot", "variance", "kappa", "theta", "sigma", "rho", "rate")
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
    model = dsp.Heston(m["kappa"], m["theta"], m["sigma"], m["rho"], m["rate"])
    return heston_option.exact_call(m["spot"], strike, model, m["variance"], maturity)
