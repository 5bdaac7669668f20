"""Races to a strong error of 1e-4, and their work-precision plots."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes

import diffrax_splitting as dsp

from . import problems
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


def to_target(costs: np.ndarray, errors: np.ndarray) -> float:
    """The cost at which the error is TARGET, from a line through the nearest three."""
    near = np.argsort(abs(np.log(errors / TARGET)))[:3]
    line = np.polyfit(np.log(errors[near]), np.log(costs[near]), 1)
    return float(np.exp(np.polyval(line, math.log(TARGET))))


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
        needed = math.ceil(to_target(steps, errors))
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
        "`SPaRK`, tree": Method(dfx.SPaRK(), diffrax_tree()),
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


class Tunable(NamedTuple):
    """A method for CIR whose `setting`, or cost, buys accuracy."""

    solver: dfx.AbstractSolver
    controller: Callable[[Array], dfx.AbstractStepSizeController]
    settings: list[float]
    levy_area: type = dfx.SpaceTimeLevyArea


def adaptive_cir(ax: Axes) -> Iterator[Race]:
    """Errors are measured on our tree, and times on each method's own."""
    paths, problem, model = 1000, problems.cir(1.5), dsp.CIR(1.0, 1.0, 1.5)

    def rule(c: Array) -> dsp.RuleController:
        return dsp.RuleController(model.step_rule(c))

    def pid(atol: Array) -> dfx.PIDController:
        return dfx.PIDController(0, atol, pcoeff=0.1, icoeff=0.3, dtmin=2.0**-16)

    def fixed(dt: Array) -> dfx.ConstantStepSize:
        return dfx.ConstantStepSize()

    methods = {
        "`CIRSplitting` with its rule": Tunable(
            dsp.CIRSplitting(), rule, [1e-2, 3e-3, 1e-3]
        ),
        "`SlowRK`, fixed steps": Tunable(dfx.SlowRK(), fixed, [2**-9, 2**-11, 2**-13]),
        "`HalfSolver(SlowRK())`, PID": Tunable(
            dfx.HalfSolver(dfx.SlowRK()), pid, [1e-4, 2e-5, 4e-6]
        ),
        "`SPaRK`, PID": Tunable(dfx.SPaRK(), pid, [3e-3, 1e-3, 3e-4]),
    }

    def batch(method: Tunable, own_tree: bool) -> Callable:
        ours = isinstance(method.solver, dsp.CIRSplitting)
        is_fixed = method.controller is fixed

        def solve(key: Array, setting: Array) -> Array:
            bm = dsp.LevyTree(0.0, 1.0, None, (), key)
            if not ours:
                tol = (setting if is_fixed else 2.0**-16) / 2
                if own_tree:
                    bm = dfx.VirtualBrownianTree(0.0, 1.0, tol, (), key, method.levy_area)
                else:
                    bm = dsp.LevyTree(0.0, 1.0, None, (), key, method.levy_area)
            options = {
                "stepsize_controller": method.controller(setting),
                "max_steps": None,
            }
            equation = problem if ours else problems.stratonovich(problem)
            return equation.solve(
                method.solver, bm, setting if is_fixed else None, **options
            ).ys[0]

        return jax.vmap(solve, (0, None))

    finest = Tunable(dsp.CIRSplitting("cubic"), rule, [])
    reference = jax.jit(batch(finest, False))(keys(paths), 1e-4)
    entries = {}
    for label, method in methods.items():
        solve, settings = jax.jit(batch(method, False)), np.array(method.settings)
        gaps = [solve(keys(paths), setting) - reference for setting in settings]
        errors = np.sqrt(np.mean(np.square(gaps), axis=1))
        needed = to_target(settings, errors)
        run = compiled(batch(method, True), keys(paths), jnp.asarray(needed))
        race(run, rounds=1)
        entries[f"{label}, {needed:.1e}"] = run
        print(label, errors, needed, run.median, flush=True)
        ax.plot([run.median], [TARGET], marker="o", label=label.replace("`", ""))
    (name, ours), *peers = entries.items()
    ax.set_title("CIR, σ = 1.5 (1000 paths)")
    yield Race(
        f"CIR at σ = 1.5 to 1e-4, {name}", ours, [(*peer, "100×") for peer in peers]
    )


RACES: dict[str, Callable[[Axes], Iterator[Race]]] = {
    f"{race.__name__}_precision": race for race in (oscillator, nonlinear, adaptive_cir)
}
