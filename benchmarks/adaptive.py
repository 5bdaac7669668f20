"""Adaptive steps, fixed overheads and slow forms: `python -m benchmarks.adaptive`."""

import functools
import warnings
from collections.abc import Callable

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import diffrax_splitting as dsp

from .problems import (
    NONLINEAR,
    OSCILLATOR,
    Problem,
    diffrax_tree,
    keys,
    our_grid,
    our_tree,
    sde,
    unsafe_path,
)
from .timing import Entry, compiled, print_header, print_row, race, ratio, run_tables

CHEAP = Problem(sde(lambda t, y, args: 1 - y, lambda t, y, args: y / 2))
PATHS, RALSTON = 1000, dsp.ShiftedRalston()


def attempts() -> None:
    """The time of a batch over its mean count of attempts, so waiting is included."""
    solver, control = dsp.HighOrderStrang(), dsp.DyadicController(0, 1e-5)
    print_header("SDE", "attempts: mean, most", "fixed step", "attempt", "ratio")
    for name, problem in {"non-linear": NONLINEAR, "linear": CHEAP}.items():

        def solve(key: Array, problem: Problem = problem) -> tuple[Array, Array]:
            solution = problem.adapt(solver, our_tree(key), control)
            return solution.ys, solution.stats["num_steps"]

        counts = np.asarray(jax.jit(jax.vmap(solve))(keys(PATHS))[1])
        steps = round(counts.mean())
        fixed = compiled(problem.batch(solver, our_grid, steps), keys(PATHS))
        adaptive = compiled(jax.vmap(solve), keys(PATHS))
        race(fixed, adaptive, rounds=9)
        each = (f"{1e9 * x.median / steps / PATHS:.0f} ns" for x in (fixed, adaptive))
        print_row(name, f"{steps}, {counts.max()}", *each, ratio(adaptive, fixed))


def overheads() -> None:
    print_header("ours", "over", "ratio")

    def batch(solver: dfx.AbstractSolver, noise: Callable) -> Entry:
        return compiled(OSCILLATOR.batch(solver, noise, 100), keys(PATHS))

    shark = batch(dfx.ShARK(), diffrax_tree())
    solvers = (dsp.ShiftedRalston(), dsp.HighOrderStrang(), dsp.ShiftedODE())
    entries = [batch(solver, diffrax_tree()) for solver in solvers]
    race(shark, *entries)
    for solver, entry in zip(solvers, entries, strict=True):
        print_row(f"`{solver}` on Diffrax's tree", "`ShARK` there", ratio(entry, shark))

    def compiling(solver: dfx.AbstractSolver, noise: Callable) -> Entry:
        return Entry(lambda: batch(solver, noise).compile_seconds)

    ours = compiling(dsp.ShiftedRalston(), our_grid)
    peers = {
        f"`{solver}` on the unsafe path": compiling(solver, unsafe_path())
        for solver in (dsp.ShiftedRalston(), dfx.ShARK())
    }
    race(ours, *peers.values())
    for name, peer in peers.items():
        print_row(f"compiling `ShiftedRalston()` ({ours.time})", name, ratio(ours, peer))


def cliffs() -> None:
    def solve(
        path: Callable,
        t1: float,
        dt: float | None,
        solver: object = RALSTON,
        **options: object,
    ) -> Callable:
        def run(key: Array) -> Array:
            terms = OSCILLATOR.terms(path((), key))
            return dfx.diffeqsolve(terms, solver, 0.0, t1, dt, 1.0, **options).ys

        return jax.vmap(run)

    def grid(t1: float, dt: float) -> Callable:
        return functools.partial(dsp.LevyGrid, 0.0, t1, dt)

    def tree(t1: float) -> Callable:
        return functools.partial(dsp.LevyTree, 0.0, t1, None)

    event = dfx.Event(lambda t, y, args, **_: (t > 10) | (y > 100))
    dyadic = {"stepsize_controller": dsp.DyadicController(0, 1e-3)}
    forms = {
        "`dt0=0.03` on [0, 1]": (
            solve(grid(1, 0.03), 1, 0.03),
            solve(grid(1, 1 / 34), 1, 1 / 34),
        ),
        "steps of 0.01 on `LevyTree(0, 1, None, ...)`": (
            solve(tree(1), 1, 0.01),
            solve(grid(1, 0.01), 1, 0.01),
        ),
        "dyadic steps over [0, 1] on a tree over [0, 3]": (
            solve(tree(3), 1, None, **dyadic),
            solve(tree(1), 1, None, **dyadic),
        ),
        "`dt0=0.05` on a grid to 0.53, over Diffrax's tree": [
            solve(path, 0.53, 0.05, dfx.Heun())
            for path in (
                grid(0.53, 0.05),
                functools.partial(dfx.VirtualBrownianTree, 0, 0.53, 0.025),
            )
        ],
        "an endless solve with an `Event` and `dt=0.01`": (
            solve(grid(np.inf, 0.01), np.inf, 0.01, event=event),
            solve(grid(20, 0.01), 20, 0.01, event=event),
        ),
    }
    warnings.filterwarnings("ignore", "These steps are slow")
    print_header("form", "time over the fast form")
    for name, pair in forms.items():
        entries = [compiled(x, keys(PATHS)) for x in pair]
        race(*entries, rounds=3)
        print_row(name, ratio(*entries))


def gradients_in_the_noise() -> None:
    count, [key] = 8192, keys(1)
    problem = dsp.SDE(lambda t, y, a: a * jnp.sin(y), lambda t, y, a: 1.0)

    def in_diffeqsolve(W: Array, a: Array) -> Array:
        terms = problem.terms(dsp.LevyGrid.from_increments(0, 1, W, key))
        solve = functools.partial(dfx.diffeqsolve, max_steps=count)
        return solve(terms, RALSTON, 0, 1, 1 / count, 1.0, a).ys[0]

    def in_solve(W: Array, a: Array) -> Array:
        bm, options = dsp.LevyGrid.from_increments(0, 1, W, key), {"solver": RALSTON}
        return dsp.solve(problem, 1.0, [0, 1], bm, args=a, steps=count, **options).ys[1]

    W = jax.random.normal(key, (count,)) / count**0.5
    print_header("a gradient over the value", "in 8192 increments", "in one parameter")
    for name, f in {"`solve`": in_solve, "`diffeqsolve`": in_diffeqsolve}.items():
        value, *both = (compiled(g, W, 1.0) for g in (f, jax.grad(f), jax.grad(f, 1)))
        race(value, *both)
        print_row(name, *(ratio(x, value) for x in both))


if __name__ == "__main__":
    run_tables(__doc__, attempts, overheads, cliffs, gradients_in_the_noise)
