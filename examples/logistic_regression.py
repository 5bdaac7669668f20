"""Samples the posterior of a Bayesian logistic regression with SORT.

By default the data is the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street
and Mangasarian, from the UCI Machine Learning Repository, as scikit-learn ships it.
"""

import argparse
import math
import sys
from pathlib import Path

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
import labelled_csv
from output import save

PRIOR_PRECISION = 0.1
FRICTION = 2.0


def default_table() -> labelled_csv.Table:
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    return labelled_csv.Table(list(data.feature_names), data.data, 2 * data.target - 1)


def design(table: labelled_csv.Table) -> tuple[list[str], np.ndarray]:
    """An intercept and the standardised features, each row times its label."""
    varies = np.ptp(table.features, axis=0) > 0
    features = table.features[:, varies]
    features = (features - features.mean(axis=0)) / features.std(axis=0, ddof=1)
    names = ["intercept", *np.array(table.names)[varies]]
    return names, table.labels[:, None] * np.c_[np.ones(len(features)), features]


def gradient(weights: Array, rows: Array) -> Array:
    """Of minus the log posterior."""
    return PRIOR_PRECISION * weights - jax.nn.sigmoid(-rows @ weights) @ rows


def sample(rows: np.ndarray, key: Array, chains: int, duration: float) -> np.ndarray:
    """Draws of shape (chains, time, weights), after a burn-in of a quarter."""
    # No curvature exceeds this, so a step is shorter than any oscillation.
    curvature = np.linalg.norm(rows, 2) ** 2 / 4 + PRIOR_PRECISION
    dt = min(1 / math.sqrt(curvature), 0.5 / FRICTION)
    steps = math.ceil(duration / dt)
    ts = dt * np.r_[0, np.linspace(steps // 4, steps, 1000).round()]
    shape = rows.shape[1:]

    def terms(bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        return dfx.MultiTerm(
            dfx.UnderdampedLangevinDriftTerm(FRICTION, 1.0, gradient),
            dfx.UnderdampedLangevinDiffusionTerm(FRICTION, 1.0, bm),
        )

    def chain(key: Array) -> Array:
        start_key, noise_key = jr.split(key)
        y0 = jr.normal(start_key, shape) / math.sqrt(PRIOR_PRECISION), jnp.zeros(shape)
        options = {"args": rows, "progress_meter": dfx.TqdmProgressMeter()}
        positions, _ = dsp.solve(
            terms, y0, ts, noise_key, dt=dt, shape=shape, **options
        ).ys
        return positions[1:]

    return np.asarray(jax.jit(jax.vmap(chain))(jr.split(key, chains)))


def report(names: list[str], draws: np.ndarray) -> None:
    means, deviations = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    errors = draws.mean(axis=1).std(axis=0, ddof=1) / math.sqrt(len(draws))
    print(f"{'weight':24} {'mean':>9} {'sd':>8} {'error':>8}")
    for row in zip(names, means, deviations, errors, strict=True):
        print("{:24} {:9.4f} {:8.4f} {:8.4f}".format(*row))

    figure = Figure(figsize=(6, 1.2 + 0.17 * len(names)), layout="constrained")
    ax = figure.subplots()
    ax.errorbar(means, range(len(names)), xerr=2 * deviations, fmt="o", markersize=3)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_yticks(range(len(names)), names, fontsize=7)
    ax.set(xlabel="posterior mean ± 2 standard deviations", ylim=(len(names), -1))
    save(figure, "logistic_regression.png")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path, help="a table of your own")
    parser.add_argument("--label", help="the label's column (default: y, or the first)")
    parser.add_argument("--decimal", choices=[".", ","], help="the file's decimal mark")
    parser.add_argument("--ignore", action="append", default=[], help="a column to omit")
    parser.add_argument("--chains", type=int, default=32)
    parser.add_argument("--duration", type=float, default=400, help="time per chain")
    options = parser.parse_args(argv)
    if options.chains < 2 or not options.duration > 0:
        parser.error("--chains must be at least 2, and --duration positive")
    try:
        if options.csv is None:
            table = default_table()
        else:
            table = labelled_csv.read(
                options.csv, options.label, options.decimal, options.ignore
            )
    except labelled_csv.BadTable as error:
        sys.exit(f"Cannot read {options.csv}: {error}")
    names, rows = design(table)
    print(f"{len(rows)} rows, {len(names)} weights, {options.chains} chains")
    report(names, sample(rows, jr.key(0), options.chains, options.duration))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
