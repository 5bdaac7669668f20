"""Training, means and hooks beside the Euler scan that a user would write by hand."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax

import diffrax_splitting as dsp
import latent_lorenz as lorenz

from .euler_scan import euler_scan
from .timing import compiled, print_header, print_row, race, ratio, run_tables

KEY = jr.key(0)


def compare(name: str, ours: Callable, scan: Callable, *arguments: Any) -> None:
    mine = compiled(ours, *arguments)
    theirs = compiled(scan, *arguments)
    race(mine, theirs)
    compiling = f"{mine.compile_time}, {theirs.compile_time}"
    memory = f"{mine.bytes / 1e6:.1f} MB, {theirs.bytes / 1e6:.1f} MB"
    print_row(name, mine.time, ratio(mine, theirs), compiling, memory)


def header(title: str) -> None:
    print_header(title, "ours", "over the scan's", "compiling: ours, scan", "memory")


def euler_path(
    model: lorenz.LatentSDE, z0: Array, contexts: Array, key: Array, steps_in_gap: int = 1
) -> tuple[Array, Array]:
    h = float(lorenz.TS[1]) / steps_in_gap

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        z, kl = state
        context, W = row
        f = model.posterior_drift(0.0, z, (None, context))
        g = model.diffusion(0.0, z, None)
        kl += h * jnp.sum(((f - model.prior_drift(0.0, z, None)) / g) ** 2) / 2
        z += h * f + g * W
        return (z, kl), z

    contexts = jnp.repeat(contexts, steps_in_gap, axis=0)
    noise = h**0.5 * jr.normal(key, (len(contexts), lorenz.LATENT))
    (_, kl), zs = lax.scan(step, (z0, jnp.zeros(())), (contexts, noise))
    return jnp.vstack([z0, zs[steps_in_gap - 1 :: steps_in_gap]]), kl


def gradients() -> None:
    header("a gradient, in float32")
    batch = lorenz.lorenz_series(KEY, 64)
    arrays, rest = eqx.partition(lorenz.LatentSDE(KEY), eqx.is_array)

    def of_lorenz(path: Callable) -> Callable:
        return jax.grad(
            lambda x, key: lorenz.loss(eqx.combine(x, rest), batch, key, path)
        )

    compare(
        "latent Lorenz", of_lorenz(lorenz.latent_path), of_lorenz(euler_path), arrays, KEY
    )
    for size in (4, 32, 256):
        _network_noise(size, with_weight=False)
    _network_noise(4, with_weight=True)


def _network_noise(size: int, with_weight: bool) -> None:
    nets = [eqx.nn.MLP(size, size, 64, 1, jnp.tanh, key=jr.key(i)) for i in range(2)]
    arrays, rest = eqx.partition(nets, eqx.is_array)
    keys = jr.split(KEY, 64)
    y0 = jnp.ones(size + with_weight)

    def drift(t: Array, y: Array, arrays: Any) -> Array:
        return jnp.append(
            eqx.combine(arrays, rest)[0](y[:size]), jnp.zeros(int(with_weight))
        )

    def diffusion(t: Array, y: Array, arrays: Any) -> Array:
        control, scale = (net(y[:size]) for net in eqx.combine(arrays, rest))
        return jnp.vstack([jnp.diag(scale), control]) if with_weight else scale

    def ours(arrays: Any) -> Array:
        noise = None if with_weight else "diagonal"
        sde = dsp.SDE(drift, diffusion, calculus="ito", noise=noise)
        return jnp.mean(
            dsp.solve(sde, y0, [0, 1], keys, args=arrays, steps=32).ys[:, 1] ** 2
        )

    def scan(arrays: Any) -> Array:
        shape = (size,) if with_weight else None
        one = functools.partial(
            euler_scan,
            drift,
            diffusion,
            y0,
            1.0,
            32,
            args=arrays,
            keep=False,
            shape=shape,
        )
        return jnp.mean(jax.vmap(one)(keys) ** 2)

    name = f"noise from a network, {size} entries" + ", with ∫u·dW" * with_weight
    compare(name, jax.grad(ours), jax.grad(scan), arrays)


def training(budget: float = 15.0) -> None:
    print_header(f"held-out loss after {budget:g} s", "iterations", "for three seeds")
    series = lorenz.lorenz_series(KEY, 1024 + 256)
    data, held_out = jnp.split(series, [1024])
    fine = functools.partial(euler_path, steps_in_gap=32)
    paths = {"`solve`": lorenz.latent_path}
    for count in (1, 2, 4):
        paths[f"Euler scan, {count} in each gap"] = functools.partial(
            euler_path, steps_in_gap=count
        )
    for name, path in paths.items():
        losses = []
        for seed in range(3):
            model = lorenz.LatentSDE(jr.key(seed))
            state = lorenz.OPTIMISER.init(eqx.filter(model, eqx.is_array))
            jax.block_until_ready(lorenz.iterate(model, state, data, KEY, path)[2])
            deadline = time.perf_counter() + budget
            done = 0
            while time.perf_counter() < deadline:
                model, state, value = lorenz.iterate(
                    model, state, data, jr.fold_in(jr.key(seed), done), path
                )
                value.block_until_ready()
                done += 1
            losses.append(
                f"{eqx.filter_jit(lorenz.loss)(model, held_out, KEY, fine):.0f}"
            )
        print_row(name, done, ", ".join(losses))


class Mean(NamedTuple):
    sde: dsp.SDE
    y0: np.ndarray
    payoff: Callable[[Array], Array]  # of the states at the dates
    matrix: Callable  # the diffusion, for the scan
    dates: int = 1
    with_greeks: bool = False

    def ours(self, noise: Any, steps: int, y0: Any, solver: Any = None) -> Array:
        ts = np.linspace(0, 1, self.dates + 1)
        ys = dsp.solve(self.sde, y0, ts, noise, steps=steps, solver=solver).ys
        return self.payoff(ys[..., 1:, :])

    def scan(self, keys: Array, steps: int, y0: Any) -> Array:
        def one(key: Array) -> Array:
            fields = (self.sde.drift, self.matrix)
            ys = euler_scan(
                *fields, y0, 1.0, steps, key, keep=self.dates > 1, shape=y0.shape
            )
            each = steps // self.dates
            return self.payoff(ys[each - 1 :: each] if self.dates > 1 else ys[None])

        return jax.vmap(one)(keys)

    def wanted(self, sample: Callable[[Array], Array]) -> Array:
        def mean(y0: Array) -> Array:
            return sample(y0).mean()

        return (jax.grad(mean) if self.with_greeks else mean)(jnp.asarray(self.y0, float))

    def expectation(self, steps: int, solver: Any = None) -> np.ndarray:
        def payoff(bm: dsp.LevyGrid, dt: Array) -> Array:
            return self.wanted(lambda y0: self.ours(bm, steps, y0, solver))

        options = {"t0": 0, "t1": 1, "dt": 1 / steps, "shape": self.y0.shape}
        return np.asarray(dsp.quasi_monte_carlo(payoff, KEY, 2**18, **options).mean)

    def steps_needed(self, exact: np.ndarray, solver: Any = None) -> tuple[int, bool]:
        """By doubling, and whether the last is extrapolated at weak order 1."""
        steps = self.dates
        while (bias := np.max(abs(self.expectation(steps, solver) / exact - 1))) > 1e-3:
            if steps >= 32:
                return self.dates * int(np.ceil(steps * bias / 1e-3 / self.dates)), True
            steps *= 2
        return steps, False


def _means() -> dict[str, Mean]:
    changes = np.array([[-1.0, 0], [1, -1]])
    rates = np.array([1.0, 2.0])
    reactions = dsp.SDE(
        lambda t, y, args: changes @ (rates * y),
        lambda t, y, args: changes * jnp.sqrt(jnp.maximum(rates * y, 0)),
        calculus="ito",
    )
    sabr = dsp.SDE(
        lambda t, y, args: jnp.zeros(2),
        lambda t, y, args: y[1] * jnp.array([[y[0], 0], [-0.25, 0.5 * 0.75**0.5]]),
        calculus="ito",
    )
    correlation = 0.5 * (1 + np.eye(10))
    mixing = np.linalg.cholesky(correlation)
    basket = dsp.SDE(
        lambda t, y, args: 0.05 * y,
        lambda t, y, args: 0.3 * y,
        calculus="ito",
        noise="diagonal",
        correlation=correlation,
    )
    call = Mean(
        sabr,
        np.array([1, 0.3]),
        lambda ys: jnp.maximum(ys[..., -1, 0] - 1, 0),
        sabr.diffusion,
    )
    return {
        "a call under lognormal SABR": call,
        "its delta and vega": call._replace(with_greeks=True),
        "an Asian basket of ten assets": Mean(
            basket,
            np.ones(10),
            lambda ys: jnp.maximum(ys.mean((-1, -2)) - 1, 0),
            lambda t, y, args: 0.3 * y[:, None] * mixing,
            dates=12,
        ),
        "a reaction network": Mean(
            reactions,
            np.array([100.0, 0]),
            lambda ys: ys[..., -1, 1],
            reactions.diffusion,
        ),
    }


def means() -> None:
    """Biases are found on Sobol points, against the default solver at about 64 steps."""
    print_header("a mean to a bias of 0.1%", "steps: ours, scan", "speed-up")
    for name, mean in _means().items():
        _race_to_a_bias(name, mean)


def _race_to_a_bias(name: str, mean: Mean) -> None:
    exact = mean.expectation(mean.dates * (64 // mean.dates))
    ours, _ = mean.steps_needed(exact)
    theirs, is_extrapolated = mean.steps_needed(exact, dfx.Euler())
    keys = jr.split(KEY, 8192)
    mine = compiled(
        lambda keys: mean.wanted(functools.partial(mean.ours, keys, ours)), keys
    )
    scan = compiled(
        lambda keys: mean.wanted(functools.partial(mean.scan, keys, theirs)), keys
    )
    race(mine, scan)
    print_row(name, f"{ours}, {theirs}" + "*" * is_extrapolated, ratio(scan, mine))


def reverse_diffusion() -> None:
    """From noise back to two narrow modes at ±1, whose score is known."""

    def rate(s: Array) -> Array:
        return 20 - 19.9 * s

    def drift(s: Array, y: Array, args: None) -> Array:
        mean = jnp.exp(-(0.1 * (1 - s) + 9.95 * (1 - s) ** 2) / 2)
        variance = 1 - 0.96 * mean**2
        score = (mean * jnp.tanh(mean * y / variance) - y) / variance
        return rate(s) * (y / 2 + score)

    sde = dsp.SDE(drift, lambda s, y, args: jnp.sqrt(rate(s)))
    keys = jr.split(KEY, 100_000)
    starts = jr.normal(jr.key(1), keys.shape)

    def error(solver: Any, steps: int) -> str:
        def end(y0: Array, key: Array) -> Array:
            return dsp.solve(sde, y0, [0, 1], key, steps=steps, solver=solver).ys[1]

        return f"{jax.vmap(end)(starts, keys).var() / 1.04 - 1:+.1%}"

    print_header("error of the variance", "4 steps", "8", "16", "32")
    solvers = {
        "default": None,
        "`ShiftedRalston`": dsp.ShiftedRalston(),
        "Euler": dfx.Euler(),
    }
    for name, solver in solvers.items():
        print_row(name, *(error(solver, steps) for steps in (4, 8, 16, 32)))


def hooks() -> None:
    header("4096 paths of the double well, 256 steps of `ShiftedEuler`")
    well = dsp.SDE(lambda t, y, args: y - y**3, lambda t, y, args: 0.5)
    keys = jr.split(KEY, 4096)
    h = 4 / 256

    def euler(y: Array, W: Array) -> Array:
        return y + h * (y - y**3) + 0.5 * W

    def noise(key: Array) -> Array:
        return h**0.5 * jr.normal(key, (256,))

    def reflecting(key: Array) -> Array:
        return lax.scan(lambda y, W: (abs(euler(y, W)), None), 1.0, noise(key))[0]

    def saving(key: Array) -> Array:
        return lax.scan(lambda y, W: (euler(y, W), euler(y, W) ** 2), 1.0, noise(key))[1]

    def stopping(key: Array) -> Array:
        def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, None]:
            y, hit = state
            t, W, uniform = row
            following = euler(y, W)
            crosses = uniform < jnp.exp(-2 * y * following / (0.25 * h))
            hit = jnp.where(crosses, jnp.minimum(hit, t), hit)
            return (jnp.where(hit < jnp.inf, y, following), hit), None

        rows = (h * jnp.arange(256), noise(key), jr.uniform(jr.fold_in(key, 1), (256,)))
        return lax.scan(step, (1.0, jnp.inf), rows)[0][1]

    def ours(ts: Any = (0, 4), **options: Any) -> Callable:
        def solve(keys: Array) -> Any:
            solution = dsp.solve(
                well, 1.0, ts, keys, steps=256, solver=dsp.ShiftedEuler(), **options
            )
            return solution.stats.get("hit_time", solution.ys)

        return solve

    compare(
        "`after_step`",
        ours(after_step=lambda t, y, args: abs(y)),
        jax.vmap(reflecting),
        keys,
    )
    every = np.linspace(0, 4, 257)
    compare("`save`", ours(every, save=lambda t, y, args: y**2), jax.vmap(saving), keys)
    compare("`until`", ours(until=lambda t, y, args: y), jax.vmap(stopping), keys)

    print_header("escape from the well, exactly 30.82", "mean time", "steps", "ours")
    deep = dsp.SDE(well.drift, lambda t, y, args: 0.2**0.5)

    def escape(keys: Array) -> Array:
        options = {"dt": 0.05, "until": lambda t, y, args: -y}
        return dsp.solve(deep, -1.0, [0, 2000], keys, **options).stats["hit_time"]

    keys = jr.split(KEY, 16384)
    entry = compiled(escape, keys)
    race(entry)
    times = entry.executable(keys)
    steps = f"{times.mean() / 0.05:.0f} on average, {times.max() / 0.05:.0f} at most"
    print_row(
        "16,384 paths", f"{times.mean():.2f} ± {times.std() / 128:.2f}", steps, entry.time
    )


def overheads() -> None:
    header("the double well, in float64")
    well = dsp.SDE(lambda t, y, args: y - y**3, lambda t, y, args: 0.5)
    keys = jr.split(KEY, 4096)

    def scan(key: Array, steps: int) -> Array:
        return euler_scan(
            well.drift, well.diffusion, jnp.ones(()), 1.0, steps, key, keep=False
        )

    def ours(key: Array, steps: int, **options: Any) -> Array:
        return dsp.solve(well, 1.0, [0, 1], key, steps=steps, **options).ys

    with jax.enable_x64(True):
        ralston = functools.partial(ours, steps=10**5, solver=dsp.ShiftedRalston())
        compare(
            "one path of 10⁵ steps, `ShiftedRalston`",
            ralston,
            lambda key: scan(key, 10**5),
            KEY,
        )
        batch = jax.vmap(lambda key: scan(key, 100))
        compare("4096 keys, 100 steps", lambda keys: ours(keys, 100), batch, keys)
        compare(
            "the same under `vmap`", jax.vmap(lambda key: ours(key, 100)), batch, keys
        )


if __name__ == "__main__":
    run_tables(
        __doc__,
        overheads,
        gradients,
        training,
        means,
        reverse_diffusion,
        hooks,
        x64=False,
    )
