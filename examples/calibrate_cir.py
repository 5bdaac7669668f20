"""Recovers CIR's parameters from data, by gradient descent through the solver."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array
from tqdm import trange

import diffrax_splitting as dsp

TRUTH = np.array([1.5, 0.6, 0.5])  # a, b, sigma
Y0, DT, STEPS = 2.0, 0.25, 8


def make_data(num_paths: int) -> np.ndarray:
    """Paths from CIR's exact law, a scaled non-central chi-squared."""
    a, b, sigma = TRUTH
    scale = sigma**2 * -np.expm1(-a * DT) / (4 * a)
    rng, ys = np.random.default_rng(0), [np.full(num_paths, Y0)]
    for _ in range(STEPS):
        centre = ys[-1] * np.exp(-a * DT) / scale
        ys.append(scale * rng.noncentral_chisquare(4 * a * b / sigma**2, centre))
    return np.stack(ys[1:], axis=1)


def main(iterations: int = 400, batch_size: int = 4096) -> np.ndarray:
    data = make_data(100_000)
    mean, deviation = data.mean(axis=0), data.std(axis=0)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, iterations))

    def loss(log_parameters: Array, key: Array) -> Array:
        model, keys = dsp.CIR(*jnp.exp(log_parameters)), jr.split(key, batch_size)
        ys = dsp.solve(model, Y0, DT * np.arange(STEPS + 1), keys, steps=STEPS).ys[:, 1:]
        return jnp.mean((ys.mean(0) - mean) ** 2 + (ys.std(0) - deviation) ** 2)

    @jax.jit
    def update(log_parameters: Array, state: optax.OptState, key: Array) -> tuple:
        updates, state = optimiser.update(jax.grad(loss)(log_parameters, key), state)
        return optax.apply_updates(log_parameters, updates), state

    log_parameters = jnp.log(jnp.array([0.5, 1.5, 1.0]))
    state = optimiser.init(log_parameters)
    for i in trange(iterations):
        log_parameters, state = update(log_parameters, state, jr.key(i))
    fitted = np.exp(log_parameters)
    for name, found, true in zip(("a", "b", "sigma"), fitted, TRUTH, strict=True):
        print(f"{name:6} fitted {found:.3f}, true {true:.3f}")
    return fitted


if __name__ == "__main__":
    main()
