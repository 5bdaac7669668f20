"""The four experiments of the paper. Each prints its errors, and draws them."""

from collections.abc import Callable
from pathlib import Path

import diffrax as dfx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
import labelled_csv
from logistic_regression import design, gradient
from output import save

from . import paper_schemes as others
from . import problems
from .paper_schemes import stepping
from .problems import OSCILLATOR, PATHS, Problem


def _study(
    name: str, problem: Problem, solvers: dict, **options: object
) -> dsp.ConvergenceStudy:
    options = {"key": jr.key(0), "shape": problem.shape, "num_paths": PATHS} | options
    study = dsp.convergence_study(
        problem.terms, solvers, 0.0, problem.t1, problem.y0, **options
    )
    print(f"\n{name}\n{study}")
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    study.plot(figure.subplots()).set_title(name)
    save(figure, f"paper_{name}.png")
    return study


def cir() -> None:
    problem = Problem(dsp.CIR(1.0, 1.0, 1.0), y0=1.0)

    def ninomiya_victoir(bm: dsp.LevyGrid, dt: Array) -> Array:
        terms = dsp.to_stratonovich(problem.terms(bm))
        return problem.diffeqsolve(terms, dsp.Strang(), dt).ys[-1]

    solvers = {
        "splitting, cubic": dsp.CIRSplitting("cubic"),
        "splitting, linear": dsp.CIRSplitting(),
        "Ninomiya–Victoir": ninomiya_victoir,
        "drift-implicit Euler": stepping(problem, others.drift_implicit_euler),
        "Milstein": dfx.ItoMilstein(),
        "Euler": dfx.Euler(),
    }
    _study("cir", problem, solvers, steps=(5, 10, 25, 50, 100), num_paths=8 * PATHS)


def oscillator() -> None:
    variants = {name: dsp.ShiftedRalston(name) for name in ("cubic", "swing", "linear")}
    solvers = variants | {
        "SRA1": dfx.SRA1(),
        "shifted Euler": dsp.ShiftedEuler(),
        "Euler": dfx.Euler(),
    }
    errors = _study("oscillator", OSCILLATOR, solvers, steps=(8, 32, 128, 1024)).errors
    for ours, theirs in [
        *((name, "SRA1") for name in variants),
        ("shifted Euler", "Euler"),
    ]:
        print(f"{ours} over {theirs}:", np.round(errors[ours] / errors[theirs], 3))


def fitzhugh_nagumo() -> None:
    problem = Problem(dsp.FitzHughNagumo(1, 1, 1, 1, 1), jnp.zeros(2), t1=5.0, shape=(2,))
    ours = {name: dsp.HighOrderStrang(name) for name in ("cubic", "swing")}
    _study("fitzhugh_nagumo_high_order", problem, ours, steps=(40, 320))
    solvers = {
        "Strang, linear SDE from W": stepping(problem, others.linear_sde_strang(False)),
        "Strang, linear SDE from W, H": stepping(problem, others.linear_sde_strang(True)),
        "Strang, noise alone": dsp.Strang(),
        "tamed Euler": stepping(problem, others.tamed_euler),
    }
    options = {"steps": (320, 10_240), "reference": ours["cubic"], "refinement": 2}
    _study("fitzhugh_nagumo", problem, solvers, **options)


def _synthetic_rows() -> np.ndarray:
    """A logistic regression the size of German credit: 1000 rows times their labels."""
    random = np.random.default_rng(0)
    features = np.c_[np.ones(1000), random.normal(size=(1000, 48))]
    logits = features @ random.normal(scale=0.3, size=49)
    return np.sign(logits + random.logistic(size=1000))[:, None] * features


def langevin(csv: Path | None) -> None:
    """The error in the weights, from a start that is drawn once from the prior."""
    rows = _synthetic_rows() if csv is None else design(labelled_csv.read(csv))[1]

    def grad_f(x: Array, args: None) -> Array:
        return gradient(x, jnp.asarray(rows))

    x0 = np.random.default_rng(0).normal(scale=10**0.5, size=rows.shape[1])
    problem = problems.langevin(grad_f, x0, t1=0.64, gamma=2.0)

    def of_solver(solver: dfx.AbstractSolver) -> Callable:
        return lambda bm, dt: problem.diffeqsolve(problem.terms(bm), solver, dt).ys[0][-1]

    def of_scheme(step: Callable, parts: int) -> Callable:
        return lambda bm, dt: stepping(problem, step, parts)(bm, dt)[0]

    schemes = {
        "SORT": of_solver(dsp.SORT()),
        "ShOULD": of_solver(dfx.ShOULD()),
        "UBU": of_scheme(others.ubu(grad_f, 2.0), parts=2),
        "Strang": of_scheme(others.langevin_strang(grad_f, 2.0), parts=1),
    }
    options = {"reference": of_solver(dfx.QUICSORT()), "refinement": 4, "batch_size": 128}
    _study("langevin", problem, schemes, steps=(32, 64, 128), **options)
