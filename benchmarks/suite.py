"""Time to a strong error on problems from different fields, for every way to solve them.

Errors are those of the last state on 128 shared paths, over its size. The reference is
the default solver at 2**15 steps; `tests/` checks the solvers against independent ones.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import diffrax_splitting as dsp

from .suite_problems import Problem, problems
from .timing import print_header, print_machine, print_row

ERRORS, REFERENCE, MOST_TRIED = (1e-2, 1e-4), 2**15, 2**12
COLUMNS = (
    "default",
    "adaptive",
    "`diffeqsolve`, adaptive",
    "our best other",
    "Diffrax",
    "Euler scan",
)
PROFILE = (
    "adaptive over fixed, to 1e-4",
    "time",
    "steps",
    "cost of a step",
    "slowest path over the mean",
    "rejected",
    "error over tolerance",
)


def seconds(run: Callable, *arguments: Any) -> float:
    times = []
    while len(times) < 2 or (sum(times[1:]) < 0.1 and len(times) < 20):
        start = time.perf_counter()
        jax.block_until_ready(run(*arguments))
        times.append(time.perf_counter() - start)
    return min(times[1:])


def cost_at(errors: list[float], costs: list[float], error: float) -> float:
    """Interpolated on logarithmic axes; beyond the data, by the slope of the last
    three."""
    pairs = [(e, c) for e, c in zip(errors, costs, strict=True) if e < np.inf]
    if len(pairs) < 2:
        return np.nan
    x, y = np.log(pairs).T
    if not (above := np.flatnonzero(x > np.log(error))).size:
        return pairs[0][1]
    if (i := above[-1]) + 1 < len(x):
        return float(np.exp(np.interp(np.log(error), x[[i + 1, i]], y[[i + 1, i]])))
    slope = np.polyfit(y[-3:], x[-3:], 1)[0]
    return (
        float(np.exp(y[-1] + (np.log(error) - x[-1]) / slope)) if slope < -0.2 else np.nan
    )


class Adaptive(NamedTuple):
    times: list[float]
    shares: np.ndarray  # each error over its tolerance
    steps: float  # on average, to the last error
    slowest: float  # over the mean
    rejected: float


class Study:
    def __init__(self, problem: Problem):
        self.problem, self.keys = problem, jr.split(jr.key(0), 128)
        is_function = not hasattr(problem.sde, "terms")
        self.options = {"shape": problem.shape} if is_function else {}
        self.terms = problem.sde if is_function else problem.sde.terms
        self.default = self.on_trees(None)
        self.reference = self.default(problem.t1 / REFERENCE)
        self.size = float(jnp.sqrt(jnp.mean(self.reference**2)))

    def last(self, key: Any, **options: Any) -> Array:
        sde, y0, t1, *_ = self.problem
        ys = dsp.solve(sde, y0, [0, t1], key, **self.options | options).ys
        is_batch = getattr(key, "ndim", 0) > 0
        return (jax.vmap(_flat_end) if is_batch else _flat_end)(ys)

    def tree(self, key: Array) -> dsp.LevyTree:
        return dsp.LevyTree(0, self.problem.t1, None, self.problem.shape, key)

    def on_trees(self, solver: Any) -> Callable:
        one = jax.vmap(
            lambda key, dt: self.last(self.tree(key), dt=dt, solver=solver), (0, None)
        )
        return jax.jit(lambda dt: one(self.keys, dt))

    def error(self, ends: Array) -> float:
        return float(jnp.sqrt(jnp.mean((ends - self.reference) ** 2))) / self.size

    def steps_needed(self, on_trees: Callable) -> list[float]:
        counts, errors = [], []
        while not errors or (not errors[-1] < ERRORS[-1] and counts[-1] < MOST_TRIED):
            counts.append(2 ** (len(counts) + 1))
            errors.append(self.error(on_trees(self.problem.t1 / counts[-1])))
        return [cost_at(errors, counts, error) for error in ERRORS]

    def times(self, counts: list[float], run: Callable[[Array], Array]) -> list[float]:
        """`run` takes a number of steps. Beyond those tried, its time is extrapolated."""
        run, timed = jax.jit(run), np.clip(np.nan_to_num(np.ceil(counts)), 1, MOST_TRIED)
        return [
            seconds(run, n) * np.ceil(count) / n
            for n, count in zip(timed, counts, strict=True)
        ]

    def ours(self, solver: Any) -> tuple[list[float], list[float]]:
        """The times, and the steps."""
        on_trees = self.default if solver is None else self.on_trees(solver)
        counts, t1 = self.steps_needed(on_trees), self.problem.t1
        times = self.times(
            counts, lambda n: self.last(self.keys, dt=t1 / n, solver=solver)
        )
        return times, counts

    def as_two_terms(self, bm: Any, convert: bool) -> dfx.MultiTerm:
        terms = self.terms(bm)
        if self.options:
            return terms
        drift, noise = (dsp.to_stratonovich(terms) if convert else terms).terms
        return dfx.MultiTerm(
            dfx.ODETerm(lambda t, y, a: drift.vf_prod(t, y, a, drift.contr(0.0, 1.0))),
            noise,
        )

    def with_diffrax(self, solver: Any, path: Callable, **options: Any) -> Callable:
        def end(key: Array, dt: Array) -> Array:
            terms = self.as_two_terms(path(key), not isinstance(solver, dfx.Euler))
            solution = dfx.diffeqsolve(
                *(terms, solver, 0, self.problem.t1, dt, self.problem.y0),
                **{"adjoint": dfx.ForwardMode(), "max_steps": None} | options,
            )
            return _flat_end(solution.ys)

        return jax.jit(lambda dt: jax.vmap(end, (0, None))(self.keys, dt))

    def diffrax(self) -> list[float]:
        """Timed on its fastest path, `UnsafeBrownianPath`."""
        *_, t1, shape, _, peer = self.problem
        area = dfx.SpaceTimeTimeLevyArea if self.options else dfx.SpaceTimeLevyArea
        unsafe = self.with_diffrax(
            peer, lambda key: dfx.UnsafeBrownianPath(shape, key, area)
        )
        counts = self.steps_needed(self.with_diffrax(peer, self.tree))
        return self.times(counts, lambda n: unsafe(t1 / n))

    def euler(self) -> list[float]:
        _, y0, t1, shape, *_ = self.problem
        terms, steps = self.as_two_terms(self.tree(self.keys[0]), False), 1024

        def scan(key: Array) -> Any:
            def step(y: Any, W: Array) -> tuple[Any, None]:
                change = terms.vf_prod(0.0, y, None, (t1 / steps, W))
                return jax.tree.map(jnp.add, y, change), None

            noise = (t1 / steps) ** 0.5 * jr.normal(key, (steps, *shape))
            return jax.lax.scan(step, jax.tree.map(jnp.asarray, y0), noise)[0]

        each = seconds(jax.jit(jax.vmap(scan)), self.keys) / steps
        return [
            each * n for n in self.steps_needed(self.with_diffrax(dfx.Euler(), self.tree))
        ]

    def adaptive(self, run: Callable[[Array, Array], tuple[Array, dict]]) -> Adaptive:
        """Tightens the tolerance until the error is met, or a run is too long."""
        run, errors, costs, tolerances, stats = jax.jit(run), [], [], [], []
        while len(costs) < 3 or (ERRORS[-1] < errors[-1] < np.inf and costs[-1] < 1):
            tolerances.append(10.0 ** (-1 - len(costs)))
            both = tolerances[-1] / 2, tolerances[-1] * self.size / 2
            ends, counts = run(*both)
            errors.append(self.error(ends))
            costs.append(seconds(run, *both))
            stats.append(counts)
        steps = [float(x["num_steps"].mean()) for x in stats]
        return Adaptive(
            [cost_at(errors, costs, x) for x in ERRORS],
            np.divide(errors, tolerances)[1:],
            cost_at(errors, steps, ERRORS[-1]),
            float(stats[-1]["num_steps"].max()) / steps[-1],
            float(stats[-1]["num_rejected_steps"].mean()) / steps[-1],
        )

    def with_tolerance(self, rtol: Array, atol: Array) -> tuple[Array, dict]:
        sde, y0, t1, *_ = self.problem
        options = self.options | {"rtol": rtol, "atol": atol}
        solution = dsp.solve(sde, y0, [0, t1], self.keys, **options)
        return jax.vmap(_flat_end)(solution.ys), solution.stats

    def with_controller(self, rtol: Array, atol: Array) -> tuple[Array, dict]:
        _, y0, t1, *_ = self.problem

        def end(key: Array) -> tuple[Array, dict]:
            terms = self.terms(self.tree(key))
            solver = dsp.Substeps(dsp.choose_solver(terms, 0.0, y0), ts=[0, t1])
            solution = dfx.diffeqsolve(
                *(terms, solver, 0, t1, t1 / 4, y0),
                stepsize_controller=dsp.DyadicController(rtol, atol, per="solve"),
                max_steps=2**14,
                throw=False,
            )
            return _flat_end(solution.ys), solution.stats

        return jax.vmap(end)(self.keys)


def _flat_end(ys: Any) -> Array:
    return ravel_pytree(jax.tree.map(lambda x: x[-1], ys))[0]


def _rounded(x: float) -> str:
    return f"{float(f'{x:.2g}'):g}" if x < np.inf else "–"


def draw(rows: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    for i, ax in enumerate(figure.subplots(1, 2, sharey=True)):
        for column, marker, times in zip(
            COLUMNS,
            "osDx^v",
            np.array(list(rows.values())).transpose(1, 0, 2),
            strict=True,
        ):
            label = column.replace("`", "") if i == 0 else None
            ax.plot(1e3 * times[:, i], list(rows), marker, label=label, alpha=0.8)
        ax.set(xscale="log", xlabel=f"milliseconds to a relative error of {ERRORS[i]:g}")
        ax.grid(alpha=0.3)
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=len(COLUMNS))
    figure.savefig(path, dpi=100)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "`to_stratonovich` may give")  # Rates stay above 0.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=problems(), default=list(problems()))
    parser.add_argument("--picture", type=Path, help="where to draw the times")
    arguments, rows = parser.parse_args(), {}
    print_machine()
    print_header("ms to 1e-2; to 1e-4", *COLUMNS)
    profiles = []
    for name in arguments.only:
        study = Study(problems()[name])
        (default, steps), adaptive = (
            study.ours(None),
            study.adaptive(study.with_tolerance),
        )
        others = np.fmin.reduce([study.ours(x)[0] for x in study.problem.others])
        controlled = study.adaptive(study.with_controller).times
        peers = study.diffrax(), study.euler()
        rows[name] = np.array([default, adaptive.times, controlled, others, *peers])
        print_row(name, *("; ".join(map(_rounded, 1e3 * pair)) for pair in rows[name]))
        time, work = adaptive.times[-1] / default[-1], adaptive.steps / steps[-1]
        figures = map(_rounded, (time, work, time / work, adaptive.slowest))
        shares = (_rounded(f(adaptive.shares)) for f in (np.nanmin, np.nanmax))
        profiles.append((name, *figures, f"{adaptive.rejected:.0%}", " to ".join(shares)))
        jax.clear_caches()
    print_header(*PROFILE)
    for profile in profiles:
        print_row(*profile)
    if arguments.picture:
        draw(rows, arguments.picture)


if __name__ == "__main__":
    main()
