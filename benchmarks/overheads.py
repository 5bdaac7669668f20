"""What a solve costs on given steps: beside the Euler scan, and in its slow forms."""

import functools
import warnings
from collections.abc import Callable

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax

import diffrax_splitting as dsp

from .problems import DOUBLE_WELL, OSCILLATOR, euler_scan, ito, keys
from .timing import Entry, compiled, print_header, print_row, race, ratio


def print_scan_header(title: str) -> None:
    print_header(title, "our ms", "over the scan's", "compiling: ours, scan", "memory")


def against_scan(name: str, ours: Callable, scan: Callable, *arguments: object) -> None:
    mine = compiled(ours, *arguments, tries=2)
    theirs = compiled(scan, *arguments, tries=2)
    race(mine, theirs, rounds=9)
    print_row(
        name,
        mine.milliseconds,
        ratio(mine, theirs),
        f"{mine.compile_time}, {theirs.compile_time}",
        f"{mine.memory}, {theirs.memory}",
    )


def same_steps() -> None:
    def ours(key: Array, steps: int = 100, **options: object) -> Array:
        return DOUBLE_WELL.solve(key, steps=steps, **options).ys

    def scan(key: Array, steps: int = 100) -> Array:
        h = DOUBLE_WELL.t1 / steps

        def step(y: Array, W: Array) -> Array:
            return y + h * (y - y**3) + 0.7 * W

        return euler_scan(step, DOUBLE_WELL.y0, h=h, shape=(steps,), key=key)[0]

    # The first compilation of a process pays for imports too.
    compiled(ours, keys(2))
    print_scan_header("the double well")
    against_scan(
        "one path of 10⁵ steps, `ShiftedRalston`",
        functools.partial(ours, steps=10**5, solver=dsp.ShiftedRalston()),
        functools.partial(scan, steps=10**5),
        jr.key(0),
    )
    against_scan("4096 keys, 100 steps", ours, jax.vmap(scan), keys(4096))
    against_scan("the same under `jax.vmap`", jax.vmap(ours), jax.vmap(scan), keys(4096))


def hooks() -> None:
    well = ito(lambda y: y - y**3, lambda y: 0.5)
    steps = 256
    h = 4 / steps
    scan = functools.partial(euler_scan, y0=1.0, h=h, shape=(steps,))

    def euler(y: Array, W: Array) -> Array:
        return y + h * (y - y**3) + 0.5 * W

    def reflecting(key: Array) -> Array:
        return scan(lambda y, W: abs(euler(y, W)), key=key)[0]

    def saving(key: Array) -> Array:
        return scan(euler, key=key)[1] ** 2

    def stopping(key: Array) -> Array:
        def step(
            state: tuple[Array, Array], row: tuple[Array, ...]
        ) -> tuple[tuple, None]:
            y, hit = state
            t, W, uniform = row
            following = euler(y, W)
            crosses = uniform < jnp.exp(-2 * y * following / (0.25 * h))
            hit = jnp.where(crosses, jnp.minimum(hit, t), hit)
            return (jnp.where(hit < jnp.inf, y, following), hit), None

        of_noise, of_tests = jr.split(key)
        noise = h**0.5 * jr.normal(of_noise, (steps,))
        rows = (h * jnp.arange(steps), noise, jr.uniform(of_tests, (steps,)))
        (_, hit), _ = lax.scan(step, (1.0, jnp.inf), rows)
        return hit

    def ours(keys: Array, times: int = 2, **options: object) -> Array:
        ts = np.linspace(0, 4, times)
        solver = dsp.ShiftedEuler()
        solution = dsp.solve(well, 1.0, ts, keys, steps=steps, solver=solver, **options)
        return solution.stats.get("hit_time", solution.ys)

    races = {
        "`after_step`": ({"after_step": lambda t, y, args: abs(y)}, reflecting),
        "`save`": ({"save": lambda t, y, args: y**2, "times": steps + 1}, saving),
        "`until`": ({"until": lambda t, y, args: y}, stopping),
    }
    compiled(ours, keys(2))
    print_scan_header("4096 paths, 256 steps of `ShiftedEuler`")
    for name, (options, by_hand) in races.items():
        against_scan(
            name, functools.partial(ours, **options), jax.vmap(by_hand), keys(4096)
        )


def threads() -> None:
    """A plain call takes its keys in chunks, on a thread for each core."""
    well = ito(lambda y: y - y**3, lambda y: 0.7)
    of_well = functools.partial(dsp.solve, well, 0.1, [0, 5])
    heston = dsp.Heston(1.5, 0.04, 0.3, -0.7)
    jumps = dsp.Jumps(lambda t, y, args: 0.2, lambda t, y, args, key: y + jr.normal(key))
    calls = {
        "a tolerance, on 16,384 keys": (of_well, {"rtol": 1e-3, "atol": 1e-3}),
        "fixed steps": (of_well, {"steps": 100}),
        "`until`": (of_well, {"steps": 100, "until": lambda t, y, args: y + 1}),
        "jumps": (of_well, {"steps": 100, "jumps": jumps}),
        "`Heston`": (
            functools.partial(dsp.solve, heston, (100, 0.04), [0, 1]),
            {"steps": 100},
        ),
    }
    print_header("a plain call on 10⁵ keys", "speed-up over the same under `jit`")
    for name, (solve, options) in calls.items():
        call = functools.partial(solve, **options)
        many = keys(16_384 if "rtol" in options else 10**5)
        whole, plain = compiled(call, many), Entry(functools.partial(call, many))
        plain.once()  # It compiles.
        race(whole, plain)
        print_row(name, ratio(whole, plain))


def slow_forms() -> None:
    """Calls of `diffeqsolve` whose steps or saved times miss the nodes of the path."""
    warnings.filterwarnings("ignore", "These steps are slow")
    ralston = dsp.ShiftedRalston()

    def on(
        path: Callable,
        dt: float | None,
        solver: dfx.AbstractSolver = ralston,
        **options: object,
    ) -> Callable:
        def solve(key: Array) -> Array:
            terms = OSCILLATOR.terms(path(shape=(), key=key))
            return OSCILLATOR.diffeqsolve(terms, solver, dt, **options).ys

        return jax.vmap(solve)

    def grid(dt: float) -> Callable:
        return functools.partial(dsp.LevyGrid, 0.0, 1.0, dt)

    def tree(t1: float) -> Callable:
        return functools.partial(dsp.LevyTree, 0.0, t1, None)

    dyadic = dsp.DyadicController(0, 1e-3)
    saveat = dfx.SaveAt(ts=np.arange(1, 101) / 100)
    their_tree = functools.partial(dfx.VirtualBrownianTree, 0.0, 1.0, 0.015)
    forms = {
        "`dt0=0.03` on [0, 1]": (on(grid(0.03), 0.03), on(grid(1 / 34), 1 / 34)),
        "steps of 0.01 on `LevyTree(0, 1, None, ...)`": (
            on(tree(1), 0.01),
            on(grid(0.01), 0.01),
        ),
        "dyadic steps over [0, 1] on a tree over [0, 3]": (
            on(tree(3), None, stepsize_controller=dyadic),
            on(tree(1), None, stepsize_controller=dyadic),
        ),
        "100 saved times on 16 steps": (
            on(grid(1 / 16), 1 / 16, saveat=saveat),
            on(grid(1 / 16), 1 / 16),
        ),
        "`Heun` off a grid, over `Heun` on Diffrax's tree": (
            on(grid(0.03), 0.03, dfx.Heun()),
            on(their_tree, 0.03, dfx.Heun()),
        ),
    }
    print_header("form", "time over the fast form's")
    for name, pair in forms.items():
        slow, fast = (compiled(solve, keys()) for solve in pair)
        race(slow, fast, rounds=3)
        print_row(name, ratio(slow, fast))
    _gradients_in_the_noise()


def _gradients_in_the_noise(count: int = 8192) -> None:
    solver = dsp.ShiftedRalston()

    def path(W: Array) -> dsp.LevyGrid:
        return dsp.LevyGrid.from_increments(0, 1, W, jr.key(0))

    def in_solve(W: Array) -> Array:
        return OSCILLATOR.solve(path(W), steps=count, solver=solver).ys[-1]

    def in_diffeqsolve(W: Array) -> Array:
        options = {"adjoint": dfx.RecursiveCheckpointAdjoint(), "max_steps": count}
        terms = OSCILLATOR.terms(path(W))
        return OSCILLATOR.diffeqsolve(terms, solver, 1 / count, **options).ys[-1]

    W = jr.normal(jr.key(1), (count,)) / count**0.5
    for name, end in {"`solve`": in_solve, "`diffeqsolve`": in_diffeqsolve}.items():
        gradient = compiled(jax.grad(end), W)
        value = compiled(end, W)
        race(gradient, value)
        print_row(
            f"a gradient in {count} increments through {name}", ratio(gradient, value)
        )
