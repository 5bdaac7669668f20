"""Fits a latent SDE to sea temperatures that are observed at irregular times.

The data are the monthly means of the Niño 1+2 region, 1950 to 2010, from NOAA's ERSST.v3b
(public domain), as statsmodels ships them. Three months in five are hidden at random. The
model trains on the visible months before 1999, and fills in the hidden ones from then on.
"""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax.scipy.stats import norm
from jaxtyping import Array
from matplotlib.figure import Figure
from statsmodels.datasets import elnino

import diffrax_splitting as dsp
from output import save

FIRST_YEAR, TRAINING_MONTHS, CENTRE, SCALE = 1950, 49 * 12, 23.0, 2.0
LATENT, WINDOW, BATCH, DT = 2, 24, 64, 0.5


def load() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scaled temperatures, which months are visible, and what lies ahead of each."""
    values = (elnino.load().data.to_numpy()[:, 1:].ravel() - CENTRE) / SCALE
    visible = np.random.default_rng(0).uniform(size=len(values)) < 0.4
    months, seen = np.arange(len(values)), np.flatnonzero(visible)
    ahead = seen[np.minimum(np.searchsorted(seen, months), len(seen) - 1)]
    return values, visible, np.c_[values[ahead], np.maximum(ahead, months)]


def season(month: Array) -> Array:
    return jnp.stack([jnp.sin(jnp.pi * month / 6), jnp.cos(jnp.pi * month / 6)])


class LatentSDE(eqx.Module):
    """The prior has the drift `prior`. The posterior adds σ times `steer`, which sees the
    next observation, and their KL divergence is ½ ∫|steer|² dt."""

    prior: eqx.nn.MLP
    steer: eqx.nn.MLP
    sigma: eqx.nn.MLP
    start: eqx.nn.MLP
    log_noise: Array

    def __init__(self, key: Array):
        sizes = [
            (LATENT + 2, LATENT),
            (LATENT + 7, LATENT),
            (LATENT, LATENT),
            (7, 2 * LATENT),
        ]
        self.prior, self.steer, self.sigma, self.start = (
            eqx.nn.MLP(*size, 32, 2, jax.nn.silu, key=key)
            for size, key in zip(sizes, jr.split(key, 4), strict=True)
        )
        self.log_noise = jnp.array(-1.0)

    def __call__(self, ahead: Array, first: Array, months: int, key: Array) -> tuple:
        """One posterior path of the temperature from the month `first`, and its KL."""

        def context(t: Array, target: Array) -> Array:
            gap = target[1] - first - t
            extras = jnp.stack([target[0], gap / 6, 1 / (gap + 0.5)])
            return jnp.concatenate([season(first + t), season(target[1]), extras])

        def sigma(z: Array) -> Array:
            return 0.5 * jax.nn.sigmoid(self.sigma(z))

        def drift(t: Array, y: Array, args: None) -> Array:
            z, target = y[:-1], ahead[first + jnp.floor(t).astype(int) + 1]
            u = self.steer(jnp.append(z, context(t, target)))
            prior = self.prior(jnp.append(z, season(first + t))) - z / 4
            return jnp.append(prior + sigma(z) * u, u @ u / 2)

        def diffusion(t: Array, y: Array, args: None) -> Array:
            return jnp.eye(LATENT + 1, LATENT) * sigma(y[:-1])

        of_start, of_path = jr.split(key)
        mean, log_sd = self.start(context(jnp.zeros(()), ahead[first])).reshape(2, LATENT)
        kl = jnp.sum(mean**2 + jnp.exp(2 * log_sd) - 1 - 2 * log_sd) / 2
        y0 = jnp.append(mean + jnp.exp(log_sd) * jr.normal(of_start, (LATENT,)), kl)
        bm = dsp.LevyGrid(0, months - 1, DT, (LATENT,), of_path)
        ys = dfx.diffeqsolve(
            dfx.MultiTerm(dfx.ODETerm(drift), dfx.ControlTerm(diffusion, bm)),
            *(dsp.LevyLeapfrog(), 0, months - 1, DT, y0),
            saveat=dfx.SaveAt(ts=jnp.arange(months, dtype=float)),
            adjoint=dsp.ScanAdjoint(),
        ).ys
        return ys[:, 0], ys[-1, -1]


def train(values: Array, visible: Array, ahead: Array, iterations: int) -> LatentSDE:
    model = LatentSDE(jr.key(0))
    schedule = optax.cosine_decay_schedule(1e-2, iterations)
    optimiser = optax.chain(optax.clip_by_global_norm(10.0), optax.adam(schedule))
    last = np.flatnonzero(visible[:TRAINING_MONTHS])[-1] + 1 - WINDOW

    def loss(model: LatentSDE, key: Array) -> Array:
        def of_window(key: Array) -> Array:
            of_time, of_path = jr.split(key)
            first = jr.randint(of_time, (), 0, last + 1)
            path, kl = model(ahead, first, WINDOW, of_path)
            months = first + jnp.arange(WINDOW)
            fit = norm.logpdf(values[months], path, jnp.exp(model.log_noise))
            return kl - jnp.sum(fit, where=visible[months])

        return jax.vmap(of_window)(jr.split(key, BATCH)).mean()

    @eqx.filter_jit
    def update(model: LatentSDE, state: optax.OptState, key: Array) -> tuple:
        value, gradient = eqx.filter_value_and_grad(loss)(model, key)
        changes, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, changes), state, value

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for i, key in enumerate(jr.split(jr.key(1), iterations)):
        model, state, value = update(model, state, key)
        if i % 500 == 0:
            print(f"iteration {i:5}: negative ELBO {value:.2f}", flush=True)
    return model


def baselines(values: np.ndarray, visible: np.ndarray) -> dict[str, np.ndarray]:
    months = np.arange(len(values))
    known = visible & (months < TRAINING_MONTHS)
    usual = np.array([values[known & (months % 12 == m)].mean() for m in range(12)])
    usual = usual[months % 12]

    def joined(series: np.ndarray) -> np.ndarray:
        return np.interp(months, months[visible], series[visible])

    return {
        "monthly means": usual,
        "straight lines": joined(values),
        "monthly means + straight lines": usual + joined(values - usual),
    }


def verdict(squares: dict[str, np.ndarray]) -> str:
    """Names a winner only if it leads by two standard errors, month for month."""
    best, second = sorted(squares, key=lambda name: squares[name].mean())[:2]
    lead = squares[second] - squares[best]
    if lead.mean() < 2 * lead.std(ddof=1) / np.sqrt(len(lead)):
        return f"Within sampling error it is a tie between '{best}' and '{second}'."
    return f"The best is '{best}'."


def plot(values: np.ndarray, visible: np.ndarray, draws: np.ndarray) -> None:
    years = FIRST_YEAR + (TRAINING_MONTHS + np.arange(len(values))) / 12
    low, middle, high = CENTRE + SCALE * np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    figure = Figure(figsize=(11, 4), layout="constrained")
    ax, degrees = figure.subplots(), CENTRE + SCALE * values
    ax.fill_between(years, low, high, alpha=0.3, label="posterior predictive, 90%")
    ax.plot(years, middle)
    ax.plot(years[visible], degrees[visible], "k.", label="observed")
    ax.plot(years[~visible], degrees[~visible], "rx", markersize=4, label="held out")
    ax.set(xlabel="year", ylabel="sea surface temperature (°C)")
    figure.legend(loc="outside upper center", ncols=3)
    save(figure, "latent_sde.png")


def main(iterations: int = 3000) -> dict[str, float]:
    values, visible, ahead = load()
    ahead, later = jnp.asarray(ahead), slice(TRAINING_MONTHS, None)
    model = train(jnp.asarray(values), jnp.asarray(visible), ahead, iterations)
    first, count = jnp.array(TRAINING_MONTHS), len(values[later])
    paths, _ = jax.vmap(lambda key: model(ahead, first, count, key))(
        jr.split(jr.key(2), 512)
    )
    draws = np.asarray(
        paths + jnp.exp(model.log_noise) * jr.normal(jr.key(3), paths.shape)
    )

    guesses = {name: x[later] for name, x in baselines(values, visible).items()}
    guesses["latent SDE"] = np.asarray(paths.mean(axis=0))
    values, hidden = values[later], ~visible[later]
    squares = {name: (x - values)[hidden] ** 2 for name, x in guesses.items()}
    errors = {name: SCALE * np.sqrt(x.mean()) for name, x in squares.items()}
    print(f"Root mean square error on {hidden.sum()} held-out months:")
    for name, error in errors.items():
        print(f"  {name:31} {error:.2f} °C")
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    covered = np.mean(((low < values) & (values < high))[hidden])
    print(f"{verdict(squares)} The 90% band holds {covered:.0%}.")
    plot(values, ~hidden, draws)
    return errors


if __name__ == "__main__":
    main()
