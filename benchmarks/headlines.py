"""The README's picture, and its rows for a drop-in and for adaptive steps."""

import functools
from pathlib import Path

import diffrax as dfx
import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import diffrax_splitting as dsp

from .problems import keys
from .suite import Study, end_of, study_of, timed
from .timing import compiled, print_table, race, ratio, rounded

ERROR = 1e-3
PICTURE = Path("docs/images/speed.png")
# Diffrax's tree, and its steps, are cut off this many levels down.
_TREE_LEVELS = {"Kepler orbit": 14}


def _on_their_tree(study: Study, key: Array, tol: float) -> dfx.VirtualBrownianTree:
    problem = study.problem
    return dfx.VirtualBrownianTree(
        0, problem.t1, tol, problem.shape, key, dfx.SpaceTimeLevyArea
    )


def _drop_in_row(name: str) -> dict:
    study = study_of(name)
    problem = study.problem
    our_steps, peer_steps, euler_steps = (x.to_reach(ERROR) for x in study.steps)

    def ours(key: Array, steps: int) -> Array:
        terms = problem.terms(problem.grid(key, steps))
        return end_of(problem.diffeqsolve(terms, study.default, problem.t1 / steps))

    def on_their_tree(key: Array, steps: int) -> Array:
        return study.peer(_on_their_tree(study, key, problem.t1 / steps / 2), steps)

    def on_our_grid(key: Array, steps: int) -> Array:
        return study.peer(problem.grid(key, steps), steps)

    mine = timed(ours, our_steps)
    peers = {
        "speed-up over Diffrax on its tree": timed(on_their_tree, peer_steps),
        "on its unsafe path": timed(study.peer_on_unsafe_path, peer_steps),
        "on our grid": timed(on_our_grid, peer_steps),
        "over the scan": timed(study.scan, euler_steps),
    }
    race(mine, *peers.values())
    gains = {column: ratio(peer, mine) for column, peer in peers.items()}
    return {"problem": name, "our ms": mine.milliseconds} | gains


def drop_in() -> None:
    """`diffeqsolve` with the solver of `choose_solver` on a `LevyGrid`."""
    names = ("double well", "reaction network", "local volatility")
    print_table(list(map(_drop_in_row, names)))


def _adaptive_row(name: str) -> dict:
    study = study_of(name)
    problem = study.problem
    tol = problem.t1 / 2 ** _TREE_LEVELS[name]

    def under_pid(bm: dfx.AbstractBrownianPath, tolerance: Array) -> tuple[Array, Array]:
        controller = dfx.PIDController(
            tolerance, tolerance * study.size, pcoeff=0.1, icoeff=0.3, dtmin=tol
        )
        terms = problem.plain_terms(bm, convert=True)
        solution = problem.diffeqsolve(
            terms, problem.peer, problem.t1 / 100, stepsize_controller=controller
        )
        return end_of(solution), solution.stats["num_steps"]

    # Its error is found on the paths of the reference, and its time on its own tree.
    def on_our_tree(key: Array, tolerance: Array) -> tuple[Array, Array]:
        return under_pid(dsp.LevyTree(0, problem.t1, tol, problem.shape, key), tolerance)

    def on_their_tree(key: Array, tolerance: Array) -> tuple[Array, Array]:
        return under_pid(_on_their_tree(study, key, tol), tolerance)

    ours, theirs = (
        compiled(
            jax.vmap(timed_solve, (0, None)),
            keys(),
            study.tolerance_needed(solve, ERROR)[0],
        )
        for solve, timed_solve in [(study.adaptive,) * 2, (on_our_tree, on_their_tree)]
    )
    scan = timed(study.scan, study.steps.euler.to_reach(ERROR))
    race(ours, theirs, scan)
    return {
        "problem": name,
        "our ms": ours.milliseconds,
        "steps: ours, Diffrax's": ", ".join(
            rounded(x.run()[1].mean()) for x in (ours, theirs)
        ),
        "speed-up over Diffrax": ratio(theirs, ours),
        "over the scan": ratio(scan, ours),
    }


def adaptive() -> None:
    """`solve` with a tolerance, beside Diffrax's best solver under `PIDController`."""
    print_table(list(map(_adaptive_row, _TREE_LEVELS)))


def _draw(axes: Axes, name: str) -> None:
    """Each method is timed on 256 steps, and that time is scaled to its other counts."""
    study = study_of(name)
    solves = {
        "diffrax-splitting": functools.partial(study.ours, study.default),
        "Diffrax's best solver": study.peer_on_unsafe_path,
        "Euler in a lax.scan": study.scan,
    }
    entries = [timed(solve, 256) for solve in solves.values()]
    race(*entries)
    for label, steps, entry, marker in zip(
        solves, study.steps, entries, "os^", strict=True
    ):
        counts, errors = np.transpose(list(steps.strong_errors.items()))
        is_shown = errors < 0.1
        milliseconds = 1e3 * entry.median * counts / 256
        axes.loglog(milliseconds[is_shown], errors[is_shown], marker=marker, label=label)
    axes.set(title=name, xlabel="milliseconds for 2048 paths")
    axes.grid(alpha=0.3)


def picture() -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, name in zip(
        panels, ("double well", "Lorenz", "reaction network"), strict=True
    ):
        _draw(axes, name)
    panels[0].set_ylabel("relative error of the paths")
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        frameon=False,
    )
    figure.savefig(PICTURE, dpi=120)
    print(f"\nSaved {PICTURE}")
