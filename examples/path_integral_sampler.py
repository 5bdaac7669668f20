"""Trains a control that steers Brownian motion onto a banana, after Zhang and Chen
(arXiv:2111.15141). The loss is never below 0, which a perfect sampler reaches."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax import Array
from jax.scipy.stats import norm
from matplotlib.figure import Figure
from tqdm import trange

import diffrax_splitting as dsp
from output import save

SIGMA = 1.0
STEPS = 16
OPTIMISER = optax.adam(optax.cosine_decay_schedule(1e-2, 1200, 0.02))


def log_target(x: Array) -> Array:
    return norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2 / 2 - 1 / 2, 0.3)


def new_network(key: Array) -> eqx.nn.MLP:
    return eqx.nn.MLP(3, 2, 64, 2, jax.nn.silu, key=key)


def steered(network: eqx.nn.MLP, key: Array, steps: int = STEPS) -> tuple[Array, Array]:
    """A draw, and the divergence of its path from Brownian motion."""
    prior = dsp.SDE(lambda t, x, args: 0.0, lambda t, x, args: SIGMA, noise="diagonal")
    sde = dsp.with_kl(prior, control=lambda t, x, args: network(jnp.append(x, t)))
    solver = dsp.ShiftedMidpoint()
    xs, kl = dsp.solve(
        sde, (jnp.zeros(2), 0.0), [0, 1], key, steps=steps, solver=solver
    ).ys
    return xs[-1], kl[-1]


def loss(network: eqx.nn.MLP, keys: Array, path: Callable = steered) -> Array:
    def of_path(key: Array) -> Array:
        x, kl = path(network, key)
        return kl + norm.logpdf(x, scale=SIGMA).sum() - log_target(x)

    return jax.vmap(of_path)(keys).mean()


@eqx.filter_jit
def iterate(
    network: eqx.nn.MLP, state: optax.OptState, key: Array, path: Callable = steered
) -> tuple[eqx.nn.MLP, optax.OptState, Array]:
    value, gradient = eqx.filter_value_and_grad(loss)(network, jr.split(key, 128), path)
    updates, state = OPTIMISER.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


def plot(draws: Array) -> None:
    grid = np.meshgrid(np.linspace(-3, 3, 200), np.linspace(-2, 4, 200))
    figure = Figure(figsize=(5, 5), layout="constrained")
    ax = figure.subplots()
    ax.contourf(*grid, np.exp(log_target(np.array(grid))), cmap="Blues")
    ax.plot(*draws.T, ".", color="darkorange", markersize=2, label="draws")
    ax.set(xlim=(-3, 3), ylim=(-2, 4), title="Draws over the target's density")
    ax.legend()
    save(figure, "path_integral_sampler.png")


def main(iterations: int = 1200) -> float:
    """The loss of the trained control, on fine steps."""
    network = new_network(jr.key(0))
    state = OPTIMISER.init(eqx.filter(network, eqx.is_array))
    for i in (bar := trange(iterations, desc="training")):
        network, state, value = iterate(network, state, jr.fold_in(jr.key(1), i))
        bar.set_postfix(loss=f"{value:.2f}", refresh=False)

    # An optimiser exploits coarse steps, so only a loss on fine ones is a bound.
    keys = jr.split(jr.key(2), 4096)
    fine = eqx.Partial(steered, steps=16 * STEPS)
    coarse, judged = (float(loss(network, keys, path)) for path in (steered, fine))
    print(f"The loss is {coarse:.3f} on {STEPS} steps, and {judged:.3f} on fine ones.")
    plot(jax.vmap(lambda key: fine(network, key)[0])(keys[:1000]))
    return judged


if __name__ == "__main__":
    main()
