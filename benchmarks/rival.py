"""`solve` beside Euler's method as a hand-written scan, on the same number of steps."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array

import diffrax_splitting as dsp

from .euler_scan import euler_scan
from .timing import compiled, print_header, print_row, race, ratio, run_tables

KEY, STEPS, END = jr.key(0), 10_000, 10.0
TS = np.linspace(0, END, STEPS + 1)
RALSTON = dsp.ShiftedRalston()


def well(t: Array, y: Array, a: Array) -> Array:
    return a * y - y**3


def lorenz(t: Array, y: Array, a: Array) -> Array:
    x, v, z = y
    return jnp.array([10 * (v - x), x * (28 * a - z) - v, x * v - 8 / 3 * z])


WELL = dsp.SDE(well, lambda t, y, a: 0.5)
LORENZ = dsp.SDE(lorenz, lambda t, y, a: 0.1 * y, calculus="ito", noise="diagonal")


def compare(name: str, ours: Callable, peer: Callable, *arguments: object) -> None:
    entries = [compiled(f, *arguments) for f in (ours, peer)]
    race(*entries)
    a, b = entries
    first = f"{a.compile_seconds:.2f} s, {b.compile_seconds:.2f} s"
    print_row(name, f"{a.time}, {b.time}", ratio(a, b), first)


def one_path() -> None:
    print_header("one path of 10,000 steps", "time: ours, scan", "ratio", "first call")
    compiled(lambda key: dsp.solve(WELL, 0.0, [0, 1], key, args=1.0, steps=2).ys, KEY)
    for name, sde, y0, solver in (
        ("double well, `ShiftedRalston`", WELL, jnp.array(0.1), RALSTON),
        ("Lorenz, the default solver", LORENZ, jnp.ones(3), None),
    ):

        def ours(a: Array, key: Array, ts: Array, sde=sde, y0=y0, solver=solver) -> Array:  # noqa: ANN001
            return dsp.solve(sde, y0, ts, key, args=a, steps=STEPS, solver=solver).ys

        def scan(a: Array, key: Array, ts: Array, sde=sde, y0=y0) -> Array:  # noqa: ANN001
            return euler_scan(sde.drift, sde.diffusion, y0, END, STEPS, key, a)

        known = (functools.partial(f, ts=TS) for f in (ours, scan))
        compare(name, *known, 1.0, KEY)
        compare("the same, with traced times", ours, scan, 1.0, KEY, TS)

    def ours(a: Array, key: Array) -> Array:
        ts = TS[::100]
        return dsp.solve(WELL, 0.1, ts, key, args=a, steps=STEPS, solver=RALSTON).ys.sum()

    def scan(a: Array, key: Array) -> Array:
        # Twice the steps make as many evaluations.
        return euler_scan(well, WELL.diffusion, 0.1, END, 2 * STEPS, key, a)[::200].sum()

    compare("the double well's gradient", jax.grad(ours), jax.grad(scan), 1.0, KEY)


def batches() -> None:
    print_header(
        "2000 paths of the double well", "time: ours, peer", "ratio", "first call"
    )
    keys, even = jr.split(KEY, 2000), np.linspace(0, 1, 101)
    uneven = np.sort(np.r_[0, np.random.default_rng(0).random(99), 1])

    def ours(ts: np.ndarray) -> Callable:
        options = {"args": 1.0, "steps": 1000, "solver": RALSTON}
        return lambda keys: dsp.solve(WELL, 0.1, ts, keys, **options).ys

    def full(key: Array) -> Array:
        terms, saveat = WELL.terms(dsp.LevyGrid(0, 1, 1e-3, (), key)), dfx.SaveAt(ts=even)
        return dfx.diffeqsolve(terms, RALSTON, 0, 1, 1e-3, 0.1, 1.0, saveat=saveat).ys

    compare("over `diffeqsolve` on its grid", ours(even), jax.vmap(full), keys)
    compare("`vmap` of one path over the batch", jax.vmap(ours(even)), ours(even), keys)
    compare("100 arbitrary times over even ones", ours(uneven), ours(even), keys)

    def plain(ts: Any = (0, 1), **options: Any) -> Callable:
        def run(keys: Array) -> tuple:
            solution = dsp.solve(WELL, 0.1, ts, keys, args=1.0, **options)
            return solution.ys, solution.stats.get("error")

        return run

    adaptive = (plain(x[::10], rtol=1e-5, atol=1e-5) for x in (uneven, even))
    compare("adaptive steps, 10 arbitrary times over even ones", *adaptive, keys)
    estimated = plain(steps=1000, estimate_error=True)
    compare("`estimate_error` over none", estimated, plain(steps=1000), keys)


def memory() -> None:
    print_header("steps, with 100 saved times", "memory", "time")
    for steps in (10**5, 10**6, 10**7):

        def run(key: Array, steps: int = steps) -> Array:
            return dsp.solve(WELL, 0.1, TS[::100], key, args=1.0, steps=steps).ys

        race(entry := compiled(run, KEY), rounds=1)
        print_row(steps, f"{entry.bytes / 1e3:.0f} kB", entry.time)


def on_a_tree() -> None:
    print_header(
        "1000 steps on a tree with W alone", "time: `Heun`, ours", "ratio", "first call"
    )

    def with_(solver: dfx.AbstractSolver) -> Callable:
        def run(key: Array) -> Array:
            terms = WELL.terms(dfx.VirtualBrownianTree(0, 1, 5e-4, (), key))
            return dfx.diffeqsolve(terms, solver, 0, 1, 1e-3, 0.1, 1.0).ys

        return run

    pair = with_(dfx.Heun()), with_(dsp.OnLevyPath(RALSTON, 1e-3))
    compare("one path", *pair, KEY)
    compare("100 paths", *map(jax.vmap, pair), jr.split(KEY, 100))


if __name__ == "__main__":
    run_tables(__doc__, one_path, batches, memory, on_a_tree)
