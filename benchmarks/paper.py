"""The four experiments of the paper. Run with `python -m benchmarks.paper`."""

import argparse
from collections.abc import Callable
from pathlib import Path

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import diffrax_splitting as dsp
import labelled_csv
from logistic_regression import design, gradient
from output import save

from . import comparison_schemes as others
from . import problems
from .comparison_schemes import stepping
from .problems import Problem


def show(name: str, title: str, study: dsp.ConvergenceStudy) -> None:
    print(f"\n{title}\n{study}")
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    study.plot(figure.subplots()).set_title(title)
    save(figure, f"paper_{name}.png")


def cir(options: argparse.Namespace) -> None:
    problem = problems.cir()
    solvers = {
        "splitting, cubic": dsp.CIRSplitting("cubic"),
        "splitting, linear": dsp.CIRSplitting(),
        "Ninomiya–Victoir": problems.stratonovich(problem).scheme(dsp.Strang()),
        "drift-implicit Euler": stepping(problem, others.drift_implicit_euler),
        "Milstein": dfx.ItoMilstein(),
        "Euler": dfx.Euler(),
    }
    steps = (5, 10, 25, 50, 100, 200)
    study = problem.study(solvers, steps=steps, num_paths=50_000, progress=True)
    show("cir", "CIR", study)


def oscillator(options: argparse.Namespace) -> None:
    variants = {x: dsp.ShiftedRalston(x) for x in ("cubic", "swing", "linear")}
    solvers = variants | {
        "SRA1": dfx.SRA1(),
        "shifted Euler": dsp.ShiftedEuler(),
        "Euler": dfx.Euler(),
    }
    steps = (8, 32, 128, 512, 2048)
    study = problems.OSCILLATOR.study(solvers, steps=steps, num_paths=8192, progress=True)
    show("oscillator", "Anharmonic oscillator", study)
    for ours, theirs in [*((x, "SRA1") for x in variants), ("shifted Euler", "Euler")]:
        print(
            f"{ours} over {theirs}:",
            np.round(study.errors[ours] / study.errors[theirs], 3),
        )


def fitzhugh_nagumo(options: argparse.Namespace) -> None:
    problem = Problem(dsp.FitzHughNagumo(1, 1, 1, 1, 1).terms, jnp.zeros(2), 5.0, (2,))
    solvers = {
        "high order Strang, cubic": dsp.HighOrderStrang("cubic"),
        "high order Strang, swing": dsp.HighOrderStrang("swing"),
        "Strang, linear SDE from W": stepping(problem, others.linear_sde_strang(False)),
        "Strang, linear SDE from W, H": stepping(problem, others.linear_sde_strang(True)),
        "Strang, noise alone": dsp.Strang(),
        "tamed Euler": stepping(problem, others.tamed_euler),
    }
    steps = (40, 320, 1280, 10_240)
    study = problem.study(
        solvers, steps=steps, refinement=8, batch_size=250, progress=True
    )
    show("fitzhugh_nagumo", "FitzHugh–Nagumo", study)
    ours = study.errors["high order Strang, swing"][1]
    for name in filter(lambda name: name.startswith("Strang"), solvers):
        print(f"320 steps give {ours:.2e}; 10,240 of {name} {study.errors[name][-1]:.2e}")


def langevin(options: argparse.Namespace) -> None:
    """The error in the weights, from a start drawn once from the prior."""
    rows = problems.synthetic_rows()
    if options.csv is not None:
        _, rows = design(labelled_csv.read(options.csv))

    def grad_f(x: jax.Array, args: None) -> jax.Array:
        return gradient(x, jnp.asarray(rows))

    x0 = np.random.default_rng(0).normal(scale=10**0.5, size=rows.shape[1])
    problem = problems.langevin(grad_f, x0, 10.24)

    def weights(scheme: Callable) -> Callable:
        return lambda bm, dt: scheme(bm, dt)[0]

    schemes = {
        "SORT": problem.scheme(dsp.SORT()),
        "ShOULD": problem.scheme(dfx.ShOULD()),
        "UBU": stepping(problem, others.ubu(grad_f, 2.0), parts=2),
        "Strang": stepping(problem, others.langevin_strang(grad_f, 2.0)),
    }
    study = problem.study(
        {name: weights(scheme) for name, scheme in schemes.items()},
        steps=(256, 512, 1024, 2048),
        num_paths=32,
        reference=weights(problem.scheme(dfx.QUICSORT())),
        refinement=8,
        batch_size=8,
        progress=True,
    )
    show("langevin", "Langevin dynamics for logistic regression", study)


def main() -> None:
    experiments = {f.__name__: f for f in (cir, oscillator, fitzhugh_nagumo, langevin)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=experiments, default=list(experiments)
    )
    parser.add_argument(
        "--csv", type=Path, help="data for `langevin` (default: synthetic)"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        experiments[name](options)


if __name__ == "__main__":
    main()
