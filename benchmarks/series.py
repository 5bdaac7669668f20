"""The gradient of a latent SDE over series with their own times, in float32."""

import time
from collections.abc import Callable

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array

import diffrax_splitting as dsp

from .timing import compiled, print_header, print_row, race, ratio, run_tables

SIZE, WIDTH, BATCH, STEPS = 4, 64, 64, 64
KEYS = jr.split(jr.key(0), BATCH)
SOLVER = dsp.ShiftedRalston()


def _times() -> np.ndarray:
    """From 8 to 16 times for each series, padded by repeats of the last."""
    random = np.random.default_rng(0)
    ts = np.sort(random.random((BATCH, 16)), axis=1) * (np.arange(16) > 0)
    last = ts[np.arange(BATCH), random.integers(7, 16, BATCH)]
    return np.minimum(ts, last[:, None]).astype(np.float32)


NETS, STATIC = eqx.partition(
    [eqx.nn.MLP(SIZE, SIZE, WIDTH, 2, jnp.tanh, key=jr.key(i)) for i in range(2)],
    eqx.is_array,
)


def posterior(weights: list) -> dsp.SDE:
    f, u = eqx.combine(weights, STATIC)
    prior = dsp.SDE(lambda t, y, a: 4 * f(y), lambda t, y, a: 0.5, noise="diagonal")
    return dsp.with_kl(prior, control=lambda t, y, a: 4 * u(y))


Y0 = (np.zeros(SIZE, np.float32), np.float32(0))


def gradient(states: Callable) -> Callable:
    def loss(weights: list, ts: Array) -> Array:
        ys, kl = jax.vmap(lambda ts, key: states(posterior(weights), ts, key))(ts, KEYS)
        return jnp.mean((ys - 1) ** 2) + kl[:, -1].mean()

    return compiled(jax.grad(loss), NETS, _times())


def ours(steps: int, every: int | None = None) -> Callable:
    options = {"steps": steps, "solver": SOLVER, "checkpoint_every": every}
    return lambda sde, ts, key: dsp.solve(sde, Y0, ts, key, **options).ys


def heun(sde: dsp.SDE, ts: Array, key: Array) -> tuple:
    dt = ts[-1] / STEPS
    terms = sde.terms(dfx.VirtualBrownianTree(0, ts[-1], dt / 2, (SIZE,), key))
    options = {"saveat": dfx.SaveAt(ts=ts), "max_steps": STEPS + 1}
    return dfx.diffeqsolve(terms, dfx.Heun(), 0, ts[-1], dt, Y0, **options).ys


def scan(sde: dsp.SDE, ts: Array, key: Array) -> tuple:
    """Heun's method on even steps, which has as many evaluations."""
    h = ts[-1] / STEPS

    def step(state: tuple, W: Array) -> tuple[tuple, tuple]:
        (y, kl), (f, rate) = state, sde.drift(0.0, state, None)
        g, later = sde.drift(0.0, (y + h * f + W / 2, kl), None)
        state = y + h * (f + g) / 2 + W / 2, kl + h * (rate + later) / 2
        return state, state

    _, states = jax.lax.scan(step, Y0, h**0.5 * jr.normal(key, (STEPS, SIZE)))
    return jax.tree.map(lambda x: x[jnp.round(ts / h).astype(int) - 1], states)


def equal_steps() -> None:
    entries = {"`solve`": ours(STEPS), "a hand-written scan": scan, "`Heun`, tree": heun}
    entries = {name: gradient(states) for name, states in entries.items()}
    race(*entries.values())
    print_header("a gradient through 64 steps", "time", "over `solve`", "compile")
    for name, entry in entries.items():
        print_row(name, entry.time, ratio(entry, entries["`solve`"]), entry.compile_time)


def memory() -> None:
    print_header("steps", "all stored", "`checkpoint_every` the root of the steps")
    for steps in (100, 1000):
        sizes = (gradient(ours(steps, x)).bytes for x in (None, round(steps**0.5)))
        print_row(steps, *(f"{x / 1e6:.1f} MB" for x in sizes))


def torch() -> None:
    """Each side takes the steps that give it an error of 1e-3, on times that all
    share."""
    import torch
    import torchsde

    class Latent(torch.nn.Module):
        noise_type = "additive"

        def __init__(self, sde_type: str):
            super().__init__()
            self.sde_type = sde_type
            leaves = [torch.tensor(np.asarray(x)) for x in jax.tree.leaves(NETS)]
            self.weights = torch.nn.ParameterList(leaves)

        def net(self, first: int, y: torch.Tensor) -> torch.Tensor:
            for i in range(first, first + 6, 2):
                y = y @ self.weights[i].T + self.weights[i + 1]
                y = torch.tanh(y) if i < first + 4 else 4 * y
            return y

        def f(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
            u = self.net(6, y[:, :-1])
            return torch.cat(
                [self.net(0, y[:, :-1]) + u / 2, (u * u).sum(1, True) / 2], 1
            )

        def g(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
            return (torch.eye(SIZE + 1, SIZE) / 2).expand(len(y), -1, -1)

    def theirs(method: str, steps: int, bm: object = None) -> torch.Tensor:
        model = Latent("ito" if method in ("srk", "euler") else "stratonovich")
        start, ts = torch.zeros(BATCH, SIZE + 1), torch.tensor([0.0, 1.0])
        return torchsde.sdeint(model, start, ts, bm, method, 1 / steps)[-1]

    def needed(errors: list[float]) -> int:
        order = np.log2(errors[0] / errors[1]) / 2
        return int(np.ceil(16 * (errors[1] / 1e-3) ** (1 / order)))

    def end(key: Array, steps: int) -> Array:
        bm = dsp.LevyTree(0, 1, None, (SIZE,), key)
        ys, kl = dsp.solve(posterior(NETS), Y0, [0, 1], bm, steps=steps, solver=SOLVER).ys
        return jnp.append(ys[1], kl[1])

    *coarse, fine = (jax.vmap(end, (0, None))(KEYS, n) for n in (4, 16, 256))
    steps = needed([float(jnp.sqrt(jnp.mean((x - fine) ** 2))) for x in coarse])
    mine = gradient(lambda sde, ts, key: ours(steps)(sde, [0, 1], key))
    race(mine)
    print_header("a gradient at an error of 1e-3", "steps", "time", "over `solve`")
    print_row("`solve`", steps, mine.time, "1")
    bm = torchsde.BrownianInterval(
        0.0, 1.0, (BATCH, SIZE), levy_area_approximation="space-time", entropy=0
    )
    fine = theirs("srk", 256, bm).detach()
    for method in ("srk", "heun", "midpoint", "euler"):
        steps = needed(
            [
                float((theirs(method, n, bm).detach() - fine).square().mean().sqrt())
                for n in (4, 16)
            ]
        )
        times = []
        for _ in range(7):
            start = time.perf_counter()
            theirs(method, steps).square().mean().backward()
            times.append(time.perf_counter() - start)
        taken = float(np.median(times))
        print_row(
            f"torchsde, {method}",
            steps,
            f"{1e3 * taken:.3g} ms",
            f"{taken / mine.median:.1f}×",
        )


if __name__ == "__main__":
    run_tables(__doc__, equal_steps, memory, torch, x64=False)
