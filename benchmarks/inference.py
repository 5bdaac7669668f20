"""Fitting an SDE to data: a gradient of one path, and a whole run of NUTS."""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.stats
from jax import Array, lax
from numpyro.infer import MCMC, NUTS

import diffrax_splitting as dsp

from .overheads import against_scan, print_scan_header
from .timing import print_header, print_row

_GAPS = np.random.default_rng(0).uniform(0.1, 0.9, 40)
_TIMES = np.append(0, np.cumsum(_GAPS))
_ERROR = 0.3  # of an observation
_REPEATS = 100


def _repeated(loss: Callable) -> Callable:
    """So many gradients in one program, as a sampler takes them."""

    def descend(point: tuple, _: None) -> tuple[tuple, None]:
        slopes = jax.grad(loss, (0, 1, 2))(*point[:3], point[3])
        moved = jax.tree.map(lambda x, slope: x - 1e-6 * slope, point[:3], slopes)
        return (*moved, jr.split(point[3])[0]), None

    return lambda *point: lax.scan(descend, point, length=_REPEATS)[0][:3]


def one_path() -> None:
    def drift(t: Array, y: Array, rate: Array) -> Array:
        return rate * (jnp.sin(jnp.roll(y, 1) if y.ndim else y) - y)

    sde = dsp.SDE(drift, lambda t, y, rate: 0.5, noise="diagonal")

    def rk4(rate: Array, y0: Array, z: Array, key: Array) -> Array:
        def step(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            h, normal = row

            def slope(y: Array) -> Array:
                return h * drift(h, y, rate) + 0.5 * jnp.sqrt(h) * normal

            k1 = slope(y)
            k2 = slope(y + k1 / 2)
            k3 = slope(y + k2 / 2)
            y = y + (k1 + 2 * k2 + 2 * k3 + slope(y + k3)) / 6
            return y, y

        return jnp.sum(lax.scan(step, y0, (jnp.repeat(_GAPS / 2, 2), z))[1][1::2] ** 2)

    def on_normals(rate: Array, y0: Array, z: Array, key: Array) -> Array:
        return jnp.sum(dsp.solve(sde, y0, _TIMES, dsp.Normals(z), args=rate).ys ** 2)

    def on_a_key(rate: Array, y0: Array, z: Array, key: Array) -> Array:
        return jnp.sum(dsp.solve(sde, y0, _TIMES, key, args=rate, steps=80).ys ** 2)

    print_scan_header(f"{_REPEATS} gradients of one path of 80 steps, beside RK4")
    for state, shape in {"a number": (), "three entries": (3,)}.items():
        point = 1.0, jnp.ones(shape), jr.normal(jr.key(0), (80, *shape)), jr.key(1)
        for noise, ours in {"`Normals`": on_normals, "a key": on_a_key}.items():
            against_scan(f"{state}, on {noise}", _repeated(ours), _repeated(rk4), *point)


def _covariance(rate: float) -> np.ndarray:
    """Of the observations of dy = -rate y dt + dW from 0."""
    s, t = np.meshgrid(_TIMES[1:], _TIMES[1:])
    hidden = (np.exp(-rate * abs(s - t)) - np.exp(-rate * (s + t))) / (2 * rate)
    return hidden + _ERROR**2 * np.eye(len(s))


def _exact_posterior(observed: np.ndarray) -> tuple[float, float]:
    """The mean and the deviation of the rate, whose prior is uniform."""
    rates = np.linspace(0.1, 4, 400)
    density = [
        scipy.stats.multivariate_normal.pdf(observed, cov=_covariance(x)) for x in rates
    ]
    mean = np.average(rates, weights=density)
    return mean, np.average((rates - mean) ** 2, weights=density) ** 0.5


_DECAY = dsp.SDE(lambda t, y, rate: -rate * y, lambda t, y, rate: 1.0)


def _ours(rate: Array, z: Array) -> Array:
    return dsp.solve(_DECAY, 0.0, _TIMES, dsp.Normals(z), args=rate).ys[1:]


def _euler(rate: Array, z: Array) -> Array:
    per_gap = len(z) // len(_GAPS)

    def step(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        h, normal = row
        y = y - rate * y * h + jnp.sqrt(h) * normal
        return y, y

    lengths = jnp.repeat(_GAPS / per_gap, per_gap)
    return lax.scan(step, 0.0, (lengths, z))[1][per_gap - 1 :: per_gap]


def _model(path: Callable, per_gap: int, observed: np.ndarray) -> None:
    rate = numpyro.sample("rate", dist.Uniform(0.1, 4))
    z = numpyro.sample("z", dist.Normal().expand([per_gap * len(_GAPS)]))
    numpyro.sample("seen", dist.Normal(path(rate, z), _ERROR), obs=observed)


def nuts() -> None:
    """Each method doubles its steps until its mean is within 0.15 deviations."""
    observed = np.random.default_rng(1).multivariate_normal(
        np.zeros(40), _covariance(1.5)
    )
    mean, deviation = _exact_posterior(observed)
    print_header("NUTS", "steps a gap", "error of the mean, in deviations", "seconds")
    for name, path in {"`Normals`": _ours, "the scan": _euler}.items():
        for per_gap in 2 ** np.arange(7):
            jax.clear_caches()
            start = time.perf_counter()
            model = functools.partial(_model, path, int(per_gap), observed)
            chain = MCMC(
                NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False
            )
            chain.run(jr.key(0))
            error = float(chain.get_samples()["rate"].mean() - mean) / deviation
            print_row(
                name, per_gap, f"{error:+.2f}", f"{time.perf_counter() - start:.1f}"
            )
            if abs(error) < 0.15:
                break
