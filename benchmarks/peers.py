"""Other libraries, from the `peers` extra: `python -m benchmarks.peers`."""

import contextlib
import functools
import tempfile
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pyito
import symengine
import tinydiffeq
from jaxtyping import Array
from jitcsde import jitcsde
from jitcsde import y as state

import diffrax_splitting as dsp

from .per_step import PATHS, STEPS
from .problems import (
    NONLINEAR,
    OSCILLATOR,
    Problem,
    keys,
    our_grid,
    our_tree,
    sde,
    setting_for,
    stratonovich,
)
from .timing import Entry, compiled, print_header, print_row, race, ratio, run_tables

TARGET, SAMPLES = 1e-4, 100


def fixed_steps() -> None:
    def tiny(key: Array) -> Array:
        fields = (lambda y: jnp.sin(y), lambda y: jnp.ones_like(y))
        options = {"key": key, "n_steps": STEPS}
        solver, y0 = tinydiffeq.SRA1(), jnp.ones(())
        return tinydiffeq.solve_sde(*fields, solver, 0.0, 1.0, y0, **options).xs

    model = pyito.SDE(lambda t, y, args: np.sin(y), lambda t, y, args: np.ones_like(y))

    def with_pyito() -> None:
        pyito.integrate(model, 1.0, (0.0, 1.0), 1 / STEPS, n_paths=PATHS, seed=0)

    ours = compiled(OSCILLATOR.batch(dsp.ShiftedRalston(), our_grid, STEPS), keys(PATHS))
    entries = {
        "`ShiftedRalston` (order 1.5)": ours,
        "tinydiffeq's SRA1 (order 1.5)": compiled(jax.vmap(tiny), keys(PATHS)),
        "PyIto's Euler (order 1)": Entry(with_pyito),
    }
    with_pyito()  # Numba compiles here.
    race(*entries.values())
    print_header("oscillator", "ns a path and step", "over ours")
    for name, x in entries.items():
        print_row(name, f"{1e9 * x.median / PATHS / STEPS:.0f}", ratio(x, ours))


def _jitcsde(drift: object, diffusion: object) -> Callable[..., float]:
    # It builds with setuptools, which would read this project's own settings.
    with (
        tempfile.TemporaryDirectory() as empty,
        contextlib.chdir(empty),
        warnings.catch_warnings(action="ignore"),
    ):
        model = jitcsde([drift], [diffusion], verbose=False)
        model.compile_C()

    def solve(seed: int, atol: float, pinned: bool = False) -> float:
        model.set_seed(seed)
        model.set_initial_value([0.5], 0.0)
        model.set_integration_parameters(atol=atol, rtol=0.0)
        if pinned:
            model.pin_noise(1, 1.0)
        return model.integrate(1.0)[0]

    return solve


def one_adaptive_path() -> None:
    """The Itô SDE whose solution is sinh(t + W + asinh y₀).

    JiTCSDE gives each state a noise of its own, so it cannot carry W beside y. Its W
    comes from a solve of dy = dW with the same seed and the same pinned noise.
    """
    y, root = state(0), symengine.sqrt(1 + state(0) ** 2)
    theirs = _jitcsde(y / 2 + root, root)
    noise = _jitcsde(symengine.Integer(0), symengine.Integer(1))
    ito = sde(lambda t, y, args: y / 2 + jnp.hypot(1, y), lambda t, y, _: jnp.hypot(1, y))
    problem = Problem(lambda bm: dsp.to_stratonovich(ito(bm)), 0.5)

    def exact(W: float) -> Array:
        return jnp.sinh(1 + W + np.arcsinh(0.5))

    def ours(problem: Problem, key: Array, atol: float) -> Array:
        control = dsp.DyadicController(0, atol)
        return problem.adapt(dsp.HighOrderStrang(), our_tree(key), control).ys[0]

    solve, paths = jax.jit(functools.partial(ours, problem)), list(keys(SAMPLES))
    errors = {
        "ours": lambda i, x: solve(paths[i], x) - exact(our_tree(paths[i]).evaluate(1.0)),
        "theirs": lambda i, x: theirs(i, x, True) - exact(noise(i, 1.0, True) - 0.5),
    }
    settings, atol = [1e-4, 1e-5, 1e-6, 1e-7], {}
    for name, error in errors.items():
        table = np.array([[error(i, x) for i in range(SAMPLES)] for x in settings])
        atol[name] = setting_for(TARGET, settings, np.sqrt(np.mean(table**2, axis=1)))

    def in_turn(run: Callable[[int], object]) -> Entry:
        return Entry(lambda: [run(i) for i in range(SAMPLES)].clear())

    entries = {
        "ours": in_turn(lambda i: solve(paths[i], atol["ours"]).block_until_ready()),
        "theirs": in_turn(lambda i: theirs(i, atol["theirs"])),
    }
    race(*entries.values())
    print_header("one adaptive path to 1e-4", "`atol`", "ms", "over ours")
    for (name, x), label in zip(
        entries.items(), ["`HighOrderStrang`", "JiTCSDE"], strict=True
    ):
        time = f"{1e3 * x.median / SAMPLES:.2f}"
        print_row(label, f"{atol[name]:.1e}", time, ratio(x, entries["ours"]))

    theirs = _jitcsde(symengine.sin(y) - y / 2, 1 + symengine.cos(y) / 2)
    problem = stratonovich(NONLINEAR).starting(0.5)
    solve = jax.jit(functools.partial(ours, problem))
    mine = in_turn(lambda i: solve(paths[i], 1e-5).block_until_ready())
    other = in_turn(lambda i: theirs(i, 1e-5))
    race(mine, other)
    time = f"{1e3 * other.median / SAMPLES:.2f}"
    print_row("JiTCSDE, non-linear SDE at one `atol`", 1e-5, time, ratio(other, mine))


if __name__ == "__main__":
    run_tables(__doc__, fixed_steps, one_adaptive_path)
