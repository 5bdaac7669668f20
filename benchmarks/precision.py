"""Races to a strong error of 1e-4, and their work-precision plots."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes

import diffrax_splitting as dsp

from . import cir_rule, problems
from .per_step import PATHS, Race
from .problems import Problem, diffrax_tree, keys, lean_grid, our_grid, unsafe_path
from .timing import Entry, compiled, race

TARGET = 1e-4


class Method(NamedTuple):
    solver: dfx.AbstractSolver
    noise: problems.Noise

    @property
    def name(self) -> str:
        return type(self.solver).__name__


def fixed_steps(
    problem: Problem, methods: dict[str, Method], ax: Axes
) -> dict[str, Entry]:
    """Each method, compiled with the steps that reach TARGET."""
    solvers = {method.name: method.solver for method in methods.values()}
    steps = np.array([8, 16, 32, 64, 128])
    study = problem.study(
        solvers, steps=steps.tolist(), num_paths=4000, reference=dfx.SlowRK()
    )
    entries = {}
    for label, method in methods.items():
        errors = study.errors[method.name]
        needed = problems.steps_for(TARGET, steps, errors)
        batch = problem.batch(method.solver, method.noise, needed)
        entries[f"{label}, {needed} steps"] = compiled(batch, keys(PATHS))

        runs = [
            compiled(problem.batch(method.solver, method.noise, n), keys(PATHS))
            for n in steps[::2].tolist()
        ]
        race(*runs, rounds=1)
        bars = 2 * study.standard_errors[method.name][::2]
        times = [run.median for run in runs]
        ax.errorbar(times, errors[::2], bars, marker="o", label=label.replace("`", ""))
    return entries


def oscillator(ax: Axes) -> Iterator[Race]:
    methods = {
        "`ShiftedRalston`": Method(dsp.ShiftedRalston(), our_grid),
        "`ShARK`, tree": Method(dfx.ShARK(), diffrax_tree()),
        "`ShARK`, our grid": Method(dfx.ShARK(), lean_grid),
        "`ShARK`, unsafe path": Method(dfx.ShARK(), unsafe_path()),
    }
    (name, ours), *peers = fixed_steps(problems.OSCILLATOR, methods, ax).items()
    ax.set_title("oscillator")
    yield Race(f"oscillator to 1e-4, {name}", ours, peers)


def nonlinear(ax: Axes) -> Iterator[Race]:
    methods = {
        "`HighOrderStrang`": Method(dsp.HighOrderStrang(), our_grid),
        "`SlowRK`, tree": Method(dfx.SlowRK(), diffrax_tree()),
        "`SlowRK`, our grid": Method(dfx.SlowRK(), lean_grid),
        "`SlowRK`, unsafe path": Method(dfx.SlowRK(), unsafe_path()),
    }
    (name, ours), *peers = fixed_steps(problems.NONLINEAR, methods, ax).items()
    ax.set_title("non-linear SDE")
    yield Race(f"non-linear SDE to 1e-4, {name}", ours, peers)


def adaptive_cir(ax: Axes) -> Iterator[Race]:
    """The peer is the fastest of Diffrax's that we found: `SlowRK` with fixed steps takes
    twice as long. Both sides have one smallest step. Errors are measured
    on our tree, where a reference exists, and times on each side's own."""
    warnings.filterwarnings("ignore", "These steps are slow")  # Only errors take those.
    paths, dtmin = keys(1000), 2.0**-16
    stratonovich = problems.stratonovich(cir_rule.PROBLEM)

    def ours(variant: str, key: Array, c: Array) -> Array:
        return cir_rule.by_rule(key, c, variant, dtmin).ys[0]

    def peer(path: type, tol: float | None, key: Array, atol: Array) -> Array:
        bm = path(0.0, 1.0, tol, (), key, dfx.SpaceTimeLevyArea)
        pid = dfx.PIDController(0, atol, pcoeff=0.1, icoeff=0.3, dtmin=dtmin)
        return stratonovich.adapt(dfx.HalfSolver(dfx.SlowRK()), bm, pid).ys[0]

    reference = cir_rule.reference(paths)

    def tuned(measured: Callable, settings: list, timed: dict[str, Callable]) -> list:
        batch = jax.jit(lambda x: jax.lax.map(lambda key: measured(key, x), paths))
        errors = np.array(
            [jnp.sqrt(jnp.mean((batch(x) - reference) ** 2)) for x in settings]
        )
        needed, entries = problems.setting_for(TARGET, settings, errors), []
        for name, solve in timed.items():
            rough, entry = (
                compiled(jax.vmap(solve, (0, None)), paths, x)
                for x in (settings[0], needed)
            )
            race(rough, entry, rounds=1)
            points = [rough.median, entry.median], [errors[0], TARGET]
            ax.plot(*points, "o-", label=name.replace("`", ""))
            entries.append((name, entry))
        return entries

    exact_tree = functools.partial(peer, dsp.LevyTree, None)
    trees = {"tree": dfx.VirtualBrownianTree, "our tree": dsp.LevyTree}
    timed = {
        f"`HalfSolver(SlowRK())`, {name}": functools.partial(peer, path, dtmin / 2)
        for name, path in trees.items()
    }
    peers = tuned(exact_tree, [1e-4, 1e-5, 3e-6], timed)
    ax.set_title("CIR, σ = 1.5 (1000 paths)")
    for variant in ("linear", "cubic"):
        solve, name = functools.partial(ours, variant), f'`CIRSplitting("{variant}")`'
        [(_, mine)] = tuned(solve, [2e-2, 6e-3, 2e-3], {name: solve})
        yield Race(f"adaptive CIR to 1e-4, {name}", mine, peers)


RACES: dict[str, Callable[[Axes], Iterator[Race]]] = {
    f"{race.__name__}_precision": race for race in (oscillator, nonlinear, adaptive_cir)
}
