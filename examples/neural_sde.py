"""Trains a neural SDE in float32, by matching the moments of paths of a known process."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array
from matplotlib.figure import Figure
from tqdm import trange

import diffrax_splitting as dsp
from output import save

DT, STEPS = 0.25, 12
TIMES = DT * np.arange(STEPS + 1)


class Truth(eqx.Module):
    """A damped rotation whose noise depends on the state."""

    def drift(self, t: Array, y: Array, args: None) -> Array:
        return jnp.stack([1.5 * jnp.tanh(y[1]) - 0.4 * y[0], -1.5 * y[0] - 0.4 * y[1]])

    def scales(self, y: Array) -> Array:
        return jnp.stack([0.35 + 0.2 * jnp.tanh(y[0]), 0.2 + 0.3 / (1 + y[1] ** 2)])


class NeuralSDE(eqx.Module):
    """Noise i sees only state i, so the noise commutes whatever the weights."""

    drift_net: eqx.nn.MLP
    scale_nets: eqx.nn.MLP

    def __init__(self, key: Array):
        keys = jr.split(key, 3)
        self.drift_net = eqx.nn.MLP(2, 2, 32, 2, jnp.tanh, key=keys[0])
        self.scale_nets = eqx.filter_vmap(
            lambda key: eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=key)
        )(keys[1:])

    def drift(self, t: Array, y: Array, args: None) -> Array:
        return self.drift_net(y)

    def scales(self, y: Array) -> Array:
        return jax.nn.sigmoid(eqx.filter_vmap(lambda net, x: net(x))(self.scale_nets, y))


@eqx.filter_jit
def simulate(
    model: Truth | NeuralSDE, starts: Array, key: Array, dt: float = DT
) -> Array:
    """One path from each start, of shape (paths, times, 2)."""
    sde = dsp.SDE(
        model.drift,
        lambda t, y, args: model.scales(y),
        calculus="stratonovich",
        noise="diagonal",
    )

    def one(y0: Array, key: Array) -> Array:
        return dsp.solve(sde, y0, TIMES, key, steps=round(STEPS * DT / dt)).ys

    return jax.vmap(one)(starts, jr.split(key, len(starts)))


def make_data(key: Array, size: int) -> Array:
    start_key, noise_key = jr.split(key)
    starts = jnp.array([[1.5, 0.0]]) + 0.4 * jr.normal(start_key, (size, 2))
    return simulate(Truth(), starts, noise_key, DT / 8)


def features(paths: Array) -> Array:
    """Their means are the moments to match: of states, and of moves given the state."""
    y, move = paths[:, :-1], jnp.diff(paths, axis=1)
    bend = jnp.diff(move, axis=1) ** 2
    near = jnp.tanh(y[:, 1:])
    products = [y, y**2, y * y[..., ::-1], move, move**2, move * y, move * y[..., ::-1]]
    parts = [*products, bend, bend * near, bend * near**2]
    return jnp.concatenate([part.reshape(len(paths), -1) for part in parts], axis=1)


def moment_loss(data: Array) -> Callable[[Array], Array]:
    values = features(data)
    mean, scale = values.mean(axis=0), values.std(axis=0)
    return lambda paths: jnp.mean(((features(paths).mean(axis=0) - mean) / scale) ** 2)


def train(
    model: NeuralSDE, data: Array, key: Array, iterations: int, batch_size: int
) -> NeuralSDE:
    loss_of = moment_loss(data)
    schedule = optax.cosine_decay_schedule(2e-2, iterations)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    @eqx.filter_jit
    def update(model: NeuralSDE, state: optax.OptState, key: Array) -> tuple:
        start_key, noise_key = jr.split(key)
        starts = jr.choice(start_key, data[:, 0], (batch_size,))
        loss, gradient = eqx.filter_value_and_grad(
            lambda model: loss_of(simulate(model, starts, noise_key))
        )(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, loss

    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    progress = trange(iterations)
    for i in progress:
        model, state, loss = update(model, state, jr.fold_in(key, i))
        progress.set_postfix(loss=f"{loss:.4f}", refresh=False)
    return model


def plot(model: NeuralSDE, held_out: Array, fitted: Array) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *state_axes, noise_ax = figure.subplots(1, 3)
    states = jnp.linspace(*np.quantile(held_out, [0.05, 0.95], axis=(0, 1)), 50)
    for i, ax in enumerate(state_axes):
        low, median, high = np.quantile(held_out[..., i], [0.05, 0.5, 0.95], axis=0)
        ax.fill_between(TIMES, low, high, alpha=0.25, label="held-out data, 5–95%")
        ax.plot(TIMES, median)
        lines = np.quantile(fitted[..., i], [0.05, 0.5, 0.95], axis=0)
        ax.plot(TIMES, lines.T, "k--", linewidth=1)[0].set_label("neural SDE")
        ax.set(xlabel="time", ylabel=f"y[{i}]")
        for source, style, name in [(Truth(), "-", "true"), (model, "--", "learned")]:
            scales = jax.vmap(source.scales)(states)[:, i]
            noise_ax.plot(states[:, i], scales, f"C{i}{style}", label=f"{name}, y[{i}]")
    state_axes[0].legend()
    noise_ax.set(xlabel="state, over 90% of the data", ylabel="diffusion", ylim=(0, None))
    noise_ax.legend(ncols=2)
    return figure


def main(iterations: int = 1500, batch_size: int = 512) -> tuple[float, float]:
    """Returns the loss on held-out data, before and after training."""
    keys = jr.split(jr.key(0), 4)
    data, held_out = jnp.split(make_data(keys[0], 16_384), 2)
    untrained = NeuralSDE(keys[1])
    model = train(untrained, data, keys[2], iterations, batch_size)

    loss_of = moment_loss(held_out)
    first, fitted = (simulate(m, held_out[:, 0], keys[3]) for m in (untrained, model))
    before, after = float(loss_of(first)), float(loss_of(fitted))
    print(f"Held-out loss: {before:.4f} before training, {after:.4f} after.")
    print(f"The training data itself scores {loss_of(data):.4f}.")
    save(plot(model, held_out, fitted), "neural_sde.png")
    return before, after


if __name__ == "__main__":
    main()
