"""Training a neural SDE whose noise does not commute: `python -m benchmarks.neural`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

import diffrax_splitting as dsp

from .problems import Problem, diffrax_tree, keys, our_grid, sde, steps_for
from .timing import Entry, compiled, print_header, print_row, race, ratio, run_tables

STATES, NOISES, BATCH, STEPS = 8, 4, 128, 16
LEAPFROG, SCAN = dsp.LevyLeapfrog(), dsp.ScanAdjoint()


class Model(eqx.Module):
    drift: eqx.nn.MLP
    diffusion: eqx.nn.MLP

    def __init__(self, width: int):
        self.drift = eqx.nn.MLP(STATES, STATES, width, 2, jnp.tanh, key=jr.key(1))
        size = STATES * NOISES
        self.diffusion = eqx.nn.MLP(STATES, size, width, 2, jnp.tanh, key=jr.key(2))

    def g(self, y: Array) -> Array:
        # The factor gives Heun a strong error of about 4e-2 in 16 steps.
        return 1.2 * self.diffusion(y).reshape(STATES, NOISES)

    def problem(self) -> Problem:
        terms = sde(lambda t, y, args: self.drift(y), lambda t, y, args: self.g(y))
        return Problem(terms, jnp.ones(STATES), shape=(NOISES,))


def by_hand(model: Model, key: Array) -> Array:
    """The evaluations of `LevyLeapfrog` in a scan, on normals drawn beforehand."""
    h = 1 / STEPS

    def step(y: Array, z: Array) -> tuple[Array, None]:
        W, H, K = z[0] * h**0.5, z[1] * (h / 12) ** 0.5, z[2] * (h / 720) ** 0.5
        first, second = W / 3 + 4 / 3 * H + 8 * K, W / 3 + 5 / 6 * H - 4 * K
        f0, g0 = h * model.drift(y), model.g(y) @ first
        g1 = model.g(y + f0 / 3 + g0) @ second
        g2 = model.g(y + 2 / 3 * f0 + 2 * g1) @ (W - first) / 2
        g3 = model.g(y + f0 + g0 + 2 * g2) @ (W / 2 - second)
        f1 = h * model.drift(y + 3 / 4 * (f0 + g0) + g1 + g2 / 2)
        return y + f0 / 3 + 2 / 3 * f1 + g0 / 2 + g1 + g2 + g3, None

    return jax.lax.scan(step, jnp.ones(STATES), jr.normal(key, (STEPS, 3, NOISES)))[0]


def solve(
    solver: dfx.AbstractSolver, steps: int, noise: Callable = our_grid, **options: Any
) -> Callable[[Model, Array], Array]:
    def run(model: Model, key: Array) -> Array:
        problem = model.problem()
        bm = noise(problem, 1 / steps, key)
        return problem.solve(solver, bm, 1 / steps, **{"max_steps": steps} | options).ys

    return run


def gradient(width: int, path: Callable[[Model, Array], Array]) -> Entry:
    weights, static = eqx.partition(Model(width), eqx.is_array)

    def loss(weights: Model, keys: Array) -> Array:
        return jnp.mean(
            jax.vmap(path, (None, 0))(eqx.combine(weights, static), keys) ** 2
        )

    return compiled(jax.grad(loss), weights, keys(BATCH))


def adjoints() -> None:
    ours = functools.partial(solve, LEAPFROG, STEPS)
    ends = dfx.SaveAt(ts=np.arange(1, STEPS + 1) / STEPS)

    def front(model: Model, key: Array) -> Array:
        problem = model.problem()
        options = {"steps": STEPS, "solver": LEAPFROG, "shape": problem.shape}
        return dsp.solve(problem.terms, problem.y0, [0, 1], key, **options).ys

    paths = {
        "by hand": by_hand,
        "`solve`": front,
        "`ScanAdjoint()`": ours(adjoint=SCAN),
        "the same, with the default `max_steps`": ours(adjoint=SCAN, max_steps=4096),
        "the same, saving every step's end": ours(adjoint=SCAN, saveat=ends),
        "`ScanAdjoint(checkpoint_every=4)`": ours(adjoint=dsp.ScanAdjoint(4)),
        "the default adjoint": ours(),
    }
    print_header("gradient", "width", "time", "over the scan by hand", "memory")
    for width in (64, 256):
        entries = [gradient(width, path) for path in paths.values()]
        race(*entries)
        for name, x in zip(paths, entries, strict=True):
            print_row(
                name, width, x.time, ratio(x, entries[0]), f"{x.bytes / 1e6:.1f} MB"
            )


def strong_errors(solvers: dict, steps: list[int]) -> dict[str, np.ndarray]:
    """Against 256 steps of the log-ODE with 64 parts each, on one path."""
    problem = Model(64).problem()
    reference = problem.scheme(dsp.StrangLogODE(subintervals=64))
    options = {"reference": reference, "refinement": 256 // steps[-1], "num_paths": 256}
    return problem.study(solvers, steps=steps, **options).errors


def at_equal_error() -> None:
    peers = {x.__name__: x() for x in (dfx.Heun, dfx.GeneralShARK, dfx.SPaRK)}
    steps = [8, 16, 32, 64, 128]
    errors = strong_errors({"ours": LEAPFROG} | peers, steps)
    target = errors["ours"][steps.index(STEPS)]
    needed = {name: steps_for(target, steps, errors[name]) for name in peers}

    ours = gradient(64, solve(LEAPFROG, STEPS, adjoint=SCAN))
    tree = diffrax_tree(dfx.BrownianIncrement)
    runs = {("Heun", "tree", "default"): solve(dfx.Heun(), needed["Heun"], tree)}
    for name, solver in peers.items():
        for label, adjoint in [
            ("default", dfx.RecursiveCheckpointAdjoint(needed[name])),
            ("direct", dfx.DirectAdjoint()),
        ]:
            runs[name, "our grid", label] = solve(solver, needed[name], adjoint=adjoint)
    entries = {name: gradient(64, run) for name, run in runs.items()}
    race(ours, *entries.values())
    print_header(f"gradient at error {target:.1e}", "steps", "time over ours", "compile")
    print_row("`LevyLeapfrog`, `ScanAdjoint`", STEPS, ours.time, ours.compile_time)
    for (name, *how), entry in entries.items():
        label = "`{}`, {}, {} adjoint".format(name, *how)
        print_row(label, needed[name], ratio(entry, ours), entry.compile_time)

    parts = 64
    errors |= strong_errors(
        {"log-ODE": dsp.StrangLogODE(subintervals=parts)}, [16, 32, 64]
    )
    problem, count = Model(64).problem(), steps_for(1e-3, [16, 32, 64], errors["log-ODE"])

    def fine_grid(problem: Problem, dt: float, key: Array) -> dsp.LevyGrid:
        return our_grid(problem, dt / parts, key)

    log_ode = problem.batch(dsp.StrangLogODE(subintervals=parts), fine_grid, count)
    ours = compiled(log_ode, keys(BATCH))
    print_header("solve to error 1e-3", "steps", "time over ours")
    rows = []
    for name, solver in peers.items():
        # At order 0.5, from the finest step measured.
        fine = math.ceil(steps[-1] * (errors[name][-1] / 1e-3) ** 2)
        rows.append(
            (name, fine, compiled(problem.batch(solver, our_grid, fine), keys(BATCH)))
        )
    race(ours, *(entry for *_, entry in rows), rounds=2)
    print_row(f"`StrangLogODE(subintervals={parts})`", count, ours.time)
    for name, fine, entry in rows:
        print_row(f"`{name}`, our grid", fine, ratio(entry, ours))


if __name__ == "__main__":
    run_tables(__doc__, adjoints, at_equal_error, x64=False)
