"""Calibrates Bates's model, which is Heston's with jumps, to a grid of option prices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import ndtr
from tqdm import trange

import diffrax_splitting as dsp
from output import save

SPOT = 100.0
STRIKES = np.linspace(75, 120, 10)
MATURITIES = np.array([0.25, 0.5, 1.0])
DAMPING = 0.01


class Bates(NamedTuple):
    """There is no interest. A jump multiplies the price by a lognormal factor."""

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float
    rate: float
    mean: float  # and `deviation`: of the logarithm of that factor
    deviation: float

    def compensation(self) -> Array:
        """The drift that makes the price a martingale."""
        return -self.rate * jnp.expm1(self.mean + self.deviation**2 / 2)

    def heston(self) -> dsp.Heston:
        return dsp.Heston(
            self.kappa, self.theta, self.sigma, self.rho, self.compensation()
        )

    def jumps(self) -> dsp.Jumps:
        def effect(t: Array, y: tuple, args: None, key: Array) -> tuple:
            return y[0] * jnp.exp(self.mean + self.deviation * jr.normal(key)), *y[1:]

        return dsp.Jumps(lambda t, y, args: self.rate, effect, weighted=True)

    def calls(self, keys: Array) -> Array:
        """By maturity and strike. Puts vary less, and parity turns them into calls."""
        ts = np.append(0, MATURITIES)
        y0 = (SPOT, self.v0)
        solution = dsp.solve(self.heston(), y0, ts, keys, steps=8, jumps=self.jumps())
        puts = jnp.maximum(STRIKES - solution.ys[0][:, 1:, None], 0)
        # The weight is 1, but it carries the derivative in the rate.
        weights = solution.stats["weight"][:, None, None]
        typical = jax.lax.stop_gradient(puts.mean(axis=0))
        return typical + jnp.mean(weights * (puts - typical), axis=0) + SPOT - STRIKES

    def exact_call(self, strike: float, maturity: float) -> float:
        """Lewis's formula: one integral of the characteristic function."""
        v0, kappa, theta, sigma, rho, rate, mean, deviation = map(float, self)
        nodes, weights = np.polynomial.legendre.leggauss(600)
        u = 150 * (nodes + 1)
        z = 0.5 + 1j * u
        beta = kappa - rho * sigma * z
        d = np.sqrt(beta**2 + sigma**2 * (u**2 + 0.25))
        g = (beta - d) / (beta + d)
        decay = np.exp(-d * maturity)
        level = (beta - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g))
        slope = (beta - d) * (1 - decay) / (1 - g * decay)
        of_variance = (kappa * theta * level + v0 * slope) / sigma**2
        of_jumps = rate * np.expm1(mean * z + (deviation * z) ** 2 / 2)
        of_jumps += z * float(self.compensation())
        wave = np.exp(of_variance + maturity * of_jumps + 1j * u * np.log(SPOT / strike))
        integral = 150 * np.sum(weights * wave.real / (u**2 + 0.25))
        return SPOT - np.sqrt(SPOT * strike) / np.pi * integral

    def exact_calls(self) -> np.ndarray:
        return np.vectorize(self.exact_call)(STRIKES, MATURITIES[:, None])


TRUTH = Bates(0.04, 1.5, 0.04, 0.3, -0.7, rate=1.0, mean=-0.1, deviation=0.15)
GUESS = TRUTH._replace(v0=0.07, theta=0.07, rho=-0.3, rate=0.4, mean=-0.03, deviation=0.1)


def model_of(x: Array) -> Bates:
    """The guess at zero. Prices hardly tell `kappa` and `sigma`, so those are held."""
    return GUESS._replace(
        v0=GUESS.v0 * jnp.exp(x[0]),
        theta=GUESS.theta * jnp.exp(x[1]),
        rho=jnp.tanh(np.arctanh(GUESS.rho) + x[2]),
        rate=GUESS.rate * jnp.exp(x[3]),
        mean=GUESS.mean + x[4] / 10,
        deviation=GUESS.deviation * jnp.exp(x[5]),
    )


def implied_volatility(price: float, strike: float, maturity: float) -> float:
    def miss(sigma: float) -> float:
        spread = sigma * maturity**0.5
        d = np.log(SPOT / strike) / spread + spread / 2
        return SPOT * ndtr(d) - strike * ndtr(d - spread) - price

    return brentq(miss, 1e-3, 2)


def smiles(model: Bates) -> np.ndarray:
    return np.vectorize(implied_volatility)(
        model.exact_calls(), STRIKES, MATURITIES[:, None]
    )


def plot(fitted: Bates) -> None:
    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.subplots(1, len(MATURITIES), sharey=True)
    curves = {"market": (TRUTH, "ko"), "guess": (GUESS, ":"), "fitted": (fitted, "-")}
    for name, (model, style) in curves.items():
        for ax, maturity, smile in zip(axes, MATURITIES, smiles(model), strict=True):
            ax.plot(STRIKES, smile, style, label=name, markersize=3)
            ax.set(xlabel="strike", title=f"maturity {maturity:g}")
    axes[0].set(ylabel="implied volatility")
    axes[-1].legend()
    save(figure, "calibrate_bates.png")


def main(iterations: int = 20, batch_size: int = 2**17) -> float:
    """The root mean square error of the fitted smiles."""
    market = TRUTH.exact_calls()

    def misses(x: Array, key: Array) -> tuple[Array, Array]:
        miss = (model_of(x).calls(jr.split(key, batch_size)) - market).ravel()
        return miss, miss

    @jax.jit
    def iterate(x: Array, key: Array, share: float) -> tuple[Array, Array]:
        """A share of a damped Gauss-Newton step."""
        slopes, miss = jax.jacfwd(misses, has_aux=True)(x, key)
        curvature = slopes.T @ slopes + (DAMPING + miss @ miss) * jnp.eye(len(x))
        return x - share * jnp.linalg.solve(curvature, slopes.T @ miss), miss

    x = jnp.zeros(6)
    for i in (bar := trange(iterations, desc="calibrating")):
        # The steps of the second half shrink, which averages out the sampling error.
        x, miss = iterate(x, jr.key(i), 1 / max(i + 1 - iterations // 2, 1))
        bar.set_postfix(error=f"{jnp.mean(miss**2) ** 0.5:.3f}", refresh=False)

    fitted = model_of(x)
    for name, value, true in zip(Bates._fields, fitted, TRUTH, strict=True):
        print(f"{name:10} {value:7.3f}, where the market has {true:g}")
    error = float(np.sqrt(np.mean((smiles(fitted) - smiles(TRUTH)) ** 2)))
    print(f"The implied volatilities are off by {error:.2%}.")
    plot(fitted)
    return error


if __name__ == "__main__":
    main()
