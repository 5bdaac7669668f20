"""A latent SDE that learns noisy Lorenz trajectories, after Li et al. (2020).

An encoder gives each gap a context, the posterior's drift reads it, and every latent
coordinate has a diffusion network of its own. It is written as it would be for torchsde.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from tqdm import trange

import diffrax_splitting as dsp
from output import save

TS = np.linspace(0, 2, 50)
LATENT = 4
WIDTH = 64
OBSERVATION_NOISE = 0.1


def lorenz_series(key: Array, count: int) -> Array:
    def drift(t: Array, y: Array, args: None) -> Array:
        x, v, z = y
        return jnp.array([10 * (v - x), x * (28 - z) - v, x * v - 8 / 3 * z])

    scales = np.array([0.1, 0.28, 0.3])
    sde = dsp.SDE(drift, lambda t, y, args: scales * y, calculus="ito", noise="diagonal")
    of_starts, of_paths, of_noise = jr.split(key, 3)
    solve = jax.vmap(lambda y0, key: dsp.solve(sde, y0, TS, key, dt=0.005).ys)
    ys = solve(jr.normal(of_starts, (count, 3)), jr.split(of_paths, count))
    ys = (ys - ys.mean((0, 1))) / ys.std((0, 1))
    return ys + 0.01 * jr.normal(of_noise, ys.shape)


class LatentSDE(eqx.Module):
    encoder: eqx.nn.GRUCell
    start: eqx.nn.Linear
    posterior_net: eqx.nn.MLP
    prior_net: eqx.nn.MLP
    diffusion_nets: eqx.nn.MLP
    decoder: eqx.nn.Linear

    def __init__(self, key: Array):
        keys = jr.split(key, 6)
        softplus = jax.nn.softplus

        def diffusion_net(key: Array) -> eqx.nn.MLP:
            return eqx.nn.MLP(
                "scalar", "scalar", WIDTH, 1, softplus, jax.nn.sigmoid, key=key
            )

        self.encoder = eqx.nn.GRUCell(3, WIDTH, key=keys[0])
        self.start = eqx.nn.Linear(WIDTH, 2 * LATENT, key=keys[1])
        self.posterior_net = eqx.nn.MLP(
            LATENT + WIDTH, LATENT, WIDTH, 2, softplus, key=keys[2]
        )
        self.prior_net = eqx.nn.MLP(LATENT, LATENT, WIDTH, 2, softplus, key=keys[3])
        self.diffusion_nets = eqx.filter_vmap(diffusion_net)(jr.split(keys[4], LATENT))
        self.decoder = eqx.nn.Linear(LATENT, 3, key=keys[5])

    def contexts(self, series: Array) -> Array:
        """At each time, a summary of the observations from then on."""

        def read(hidden: Array, observation: Array) -> tuple[Array, Array]:
            hidden = self.encoder(observation, hidden)
            return hidden, hidden

        return jax.lax.scan(read, jnp.zeros(WIDTH), series, reverse=True)[1]

    def prior_drift(self, t: Array, z: Array, args: object) -> Array:
        return self.prior_net(z)

    def posterior_drift(self, t: Array, z: Array, args: tuple[None, Array]) -> Array:
        _, context = args
        return self.posterior_net(jnp.concatenate([z, context]))

    def diffusion(self, t: Array, z: Array, args: object) -> Array:
        return eqx.filter_vmap(lambda net, x: net(x))(self.diffusion_nets, z)


def latent_path(
    model: LatentSDE, z0: Array, contexts: Array, key: Array, steps_in_gap: int = 1
) -> tuple[Array, Array]:
    """The posterior's path, and its divergence from the prior."""
    prior = dsp.SDE(model.prior_drift, model.diffusion, calculus="ito", noise="diagonal")
    posterior = dsp.with_kl(prior, drift=model.posterior_drift)
    steps = steps_in_gap * len(contexts)
    options = {"inputs": contexts, "steps": steps, "solver": dsp.ShiftedMidpoint()}
    zs, kl = dsp.solve(posterior, (z0, 0.0), TS, key, **options).ys
    return zs, kl[-1]


def reconstruct(
    model: LatentSDE, series: Array, key: Array, path: Callable = latent_path
) -> tuple[Array, Array]:
    of_start, of_path = jr.split(key)
    contexts = model.contexts(series)
    mean, log_scale = jnp.split(model.start(contexts[0]), 2)
    z0 = mean + jnp.exp(log_scale) * jr.normal(of_start, (LATENT,))
    kl_of_start = jnp.sum((mean**2 + jnp.exp(2 * log_scale) - 1) / 2 - log_scale)
    zs, kl = path(model, z0, contexts[1:], of_path)
    return jax.vmap(model.decoder)(zs), kl_of_start + kl


def loss(
    model: LatentSDE, batch: Array, key: Array, path: Callable = latent_path
) -> Array:
    """The negative evidence lower bound of a series, on average."""

    def of_series(series: Array, key: Array) -> Array:
        fitted, kl = reconstruct(model, series, key, path)
        return kl - jax.scipy.stats.norm.logpdf(series, fitted, OBSERVATION_NOISE).sum()

    return jax.vmap(of_series)(batch, jr.split(key, len(batch))).mean()


OPTIMISER = optax.chain(optax.clip_by_global_norm(100.0), optax.adam(5e-3))


@eqx.filter_jit
def iterate(
    model: LatentSDE,
    state: optax.OptState,
    data: Array,
    key: Array,
    path: Callable = latent_path,
) -> tuple[LatentSDE, optax.OptState, Array]:
    of_batch, of_paths = jr.split(key)
    batch = jr.choice(of_batch, data, (64,))
    value, gradient = eqx.filter_value_and_grad(loss)(model, batch, of_paths, path)
    updates, state = OPTIMISER.update(gradient, state)
    return eqx.apply_updates(model, updates), state, value


def main(iterations: int = 1000) -> tuple[float, float]:
    """The loss on held-out series, before and after training."""
    series = lorenz_series(jr.key(0), 1024 + 64)
    data = series[:1024]
    held_out = series[1024:]
    model = LatentSDE(jr.key(1))
    state = OPTIMISER.init(eqx.filter(model, eqx.is_array))
    judge = eqx.filter_jit(loss)
    before = float(judge(model, held_out, jr.key(2)))
    for i in (bar := trange(iterations, desc="training")):
        model, state, value = iterate(model, state, data, jr.fold_in(jr.key(3), i))
        bar.set_postfix(loss=f"{value:.0f}", refresh=False)
    after = float(judge(model, held_out, jr.key(2)))
    print(f"The held-out loss went from {before:.0f} to {after:.0f}.")

    fitted, _ = eqx.filter_jit(reconstruct)(model, held_out[0], jr.key(4))
    figure = Figure(figsize=(9, 3), layout="constrained")
    for i, ax in enumerate(figure.subplots(1, 3)):
        ax.plot(TS, held_out[0, :, i], ".", label="held-out series")
        ax.plot(TS, fitted[:, i], label="posterior sample")
        ax.set(xlabel="time", title="xyz"[i])
    ax.legend()
    save(figure, "latent_lorenz.png")
    return before, after


if __name__ == "__main__":
    main()
