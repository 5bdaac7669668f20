"""Races to a strong error of 1e-4, and their work-precision plots."""

import functools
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
        "`SRA1`, tree": Method(dfx.SRA1(), diffrax_tree()),
        "`ShARK`, unsafe path": Method(dfx.ShARK(), unsafe_path()),
    }
    (name, ours), *peers = fixed_steps(problems.OSCILLATOR, methods, ax).items()
    ax.set_title("oscillator")
    peers = [(label, peer, "100×" if "tree" in label else "") for label, peer in peers]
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
    peers = [(*peer, goal) for peer, goal in zip(peers, ["30×", "1×", ""], strict=True)]
    yield Race(f"non-linear SDE to 1e-4, {name}", ours, peers)


def adaptive_cir(ax: Axes) -> Iterator[Race]:
    """The peer is the fastest of Diffrax's that we found: `SlowRK` with fixed steps takes
    twice as long. Both sides have one smallest step. Errors are measured
    on our tree, where a reference exists, and times on each side's own."""
    paths, dtmin = keys(1000), 2.0**-16
    stratonovich = problems.stratonovich(cir_rule.PROBLEM)

    def ours(key: Array, c: Array) -> Array:
        return cir_rule.by_rule(key, c, dtmin=dtmin).ys[0]

    def peer(key: Array, atol: Array, on_our_tree: bool = False) -> Array:
        area = dfx.SpaceTimeLevyArea
        if on_our_tree:
            bm = cir_rule.tree(key, area)
        else:
            bm = dfx.VirtualBrownianTree(0.0, 1.0, dtmin / 2, (), key, area)
        pid = dfx.PIDController(0, atol, pcoeff=0.1, icoeff=0.3, dtmin=dtmin)
        options = {"stepsize_controller": pid, "max_steps": None}
        solver = dfx.HalfSolver(dfx.SlowRK())
        return stratonovich.solve(solver, bm, None, **options).ys[0]

    reference = cir_rule.reference(paths)

    def tuned(name: str, timed: Callable, measured: Callable, settings: list) -> Entry:
        batch = jax.jit(lambda x: jax.lax.map(lambda key: measured(key, x), paths))
        errors = np.array(
            [jnp.sqrt(jnp.mean((batch(x) - reference) ** 2)) for x in settings]
        )
        needed = problems.setting_for(TARGET, settings, errors)
        rough, entry = (
            compiled(jax.vmap(timed, (0, None)), paths, x) for x in (settings[0], needed)
        )
        race(rough, entry, rounds=1)
        ax.plot([rough.median, entry.median], [errors[0], TARGET], "o-", label=name)
        return entry

    mine = tuned("CIRSplitting, rule", ours, ours, [2e-2, 6e-3, 2e-3])
    on_ours = functools.partial(peer, on_our_tree=True)
    theirs = tuned("HalfSolver(SlowRK), PID", peer, on_ours, [1e-4, 1e-5, 3e-6])
    ax.set_title("CIR, σ = 1.5 (1000 paths)")
    peers = [("`HalfSolver(SlowRK())`, PID, tree", theirs, "100×")]
    yield Race("adaptive CIR to 1e-4, 1000 paths", mine, peers)


RACES: dict[str, Callable[[Axes], Iterator[Race]]] = {
    f"{race.__name__}_precision": race for race in (oscillator, nonlinear, adaptive_cir)
}
