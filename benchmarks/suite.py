"""Time to a strong error on problems from different fields, for every way to solve them.

Errors are those of the last state on 2048 shared paths, over its size. The reference is
the default solver at 2**14 steps; `tests/` checks the solvers against independent ones.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import diffrax_splitting as dsp

from .suite_problems import Problem, problems
from .timing import compiled, print_header, print_machine, print_row, seconds

PATHS = 2048
TARGET = 1e-4
REFERENCE_STEPS = 2**14
MOST_TRIED = 2**11
# Slow noise meets the target only far beyond the steps tried, so it has an easier one.
EASIER_TARGETS = {"neural SDE": 1e-2, "local volatility": 1e-3}


class Cost(NamedTuple):
    seconds: float
    steps: float
    is_extrapolated: bool

    def __str__(self) -> str:
        return rounded(1e3 * self.seconds) + "*" * self.is_extrapolated


def rounded(x: float) -> str:
    return f"{float(f'{x:.2g}'):g}" if x < np.inf else "–"


def cost_at(errors: list[float], costs: list[float], error: float) -> float:
    """Interpolated on logarithmic axes; beyond the data, by the last three's slope."""
    pairs = [(e, c) for e, c in zip(errors, costs, strict=True) if e < np.inf]
    if len(pairs) < 2:
        return np.nan
    x, y = np.log(pairs).T
    above = np.flatnonzero(x > np.log(error))
    if not above.size:
        return pairs[0][1]
    if (i := above[-1]) + 1 < len(x):
        return float(np.exp(np.interp(np.log(error), x[[i + 1, i]], y[[i + 1, i]])))
    slope = np.polyfit(y[-3:], x[-3:], 1)[0]
    if slope > -0.2:
        return np.nan
    return float(np.exp(y[-1] + (np.log(error) - x[-1]) / slope))


def _flat_end(ys: Any) -> Array:
    return ravel_pytree(jax.tree.map(lambda x: x[-1], ys))[0]


class Study:
    def __init__(self, problem: Problem, target: float):
        self.problem = problem
        self.target = target
        self.keys = jr.split(jr.key(0), PATHS)
        is_function = not hasattr(problem.sde, "terms")
        self.options = {"shape": problem.shape} if is_function else {}
        self.terms = problem.sde if is_function else problem.sde.terms
        self.default = dsp.choose_solver(
            self.terms(self.tree(self.keys[0])), 0.0, problem.y0
        )
        blocks = dsp.Substeps(self.default, 16)
        self.reference = self.on_trees(blocks)(16 * problem.t1 / REFERENCE_STEPS)
        self.size = float(jnp.sqrt(jnp.mean(self.reference**2)))

    def solve(self, key: Any, **options: Any) -> tuple[Array, dict]:
        problem = self.problem
        solution = dsp.solve(
            problem.sde, problem.y0, [0, problem.t1], key, **self.options | options
        )
        flat_end = jax.vmap(_flat_end) if getattr(key, "ndim", 0) else _flat_end
        return flat_end(solution.ys), solution.stats

    def tree(self, key: Array) -> dsp.LevyTree:
        return dsp.LevyTree(0, self.problem.t1, None, self.problem.shape, key)

    def on_trees(self, solver: dfx.AbstractSolver) -> Callable[[Array], Array]:
        def end(key: Array, dt: Array) -> Array:
            return self.solve(self.tree(key), dt=dt, solver=solver)[0]

        return jax.jit(lambda dt: jax.vmap(end, (0, None))(self.keys, dt))

    def error(self, ends: Array) -> float:
        return float(jnp.sqrt(jnp.mean((ends - self.reference) ** 2))) / self.size

    def steps_needed(self, on_trees: Callable[[Array], Array]) -> float:
        counts = [4]
        errors = [self.error(on_trees(self.problem.t1 / 4))]
        while not errors[-1] < self.target and counts[-1] < MOST_TRIED:
            counts.append(2 * counts[-1])
            errors.append(self.error(on_trees(self.problem.t1 / counts[-1])))
        return np.ceil(cost_at(errors, counts, self.target))

    def cost(self, steps: float, run: Callable[[Array, int], Array]) -> Cost:
        """Of `run(keys, steps)`. Beyond the steps tried, it is extrapolated."""
        timed = int(min(np.nan_to_num(steps, nan=1), MOST_TRIED))
        taken = seconds(jax.jit(lambda keys: run(keys, timed)), self.keys)
        return Cost(taken * steps / timed, steps, not steps <= MOST_TRIED)

    def fixed(self, solver: dfx.AbstractSolver) -> Cost:
        steps = self.steps_needed(self.on_trees(solver))
        return self.cost(
            steps, lambda keys, n: self.solve(keys, steps=n, solver=solver)[0]
        )

    def as_two_terms(self, bm: Any, convert: bool) -> dfx.MultiTerm:
        terms = self.terms(bm)
        if self.options:
            return terms
        drift, noise = (dsp.to_stratonovich(terms) if convert else terms).terms
        plain = dfx.ODETerm(lambda t, y, a: drift.vf_prod(t, y, a, drift.contr(0.0, 1.0)))
        return dfx.MultiTerm(plain, noise)

    def with_diffrax(self, solver: Any, path: Callable, keys: Array, dt: Any) -> Array:
        def end(key: Array) -> Array:
            solution = dfx.diffeqsolve(
                self.as_two_terms(path(key), not isinstance(solver, dfx.Euler)),
                solver,
                t0=0,
                t1=self.problem.t1,
                dt0=dt,
                y0=self.problem.y0,
                adjoint=dfx.ForwardMode(),
                max_steps=None,
            )
            return _flat_end(solution.ys)

        return jax.vmap(end)(keys)

    def steps_of_diffraxs(self, solver: dfx.AbstractSolver) -> float:
        return self.steps_needed(
            jax.jit(lambda dt: self.with_diffrax(solver, self.tree, self.keys, dt))
        )

    def diffrax(self) -> Cost:
        """Timed on its fastest path, `UnsafeBrownianPath`."""
        problem = self.problem
        area = dfx.SpaceTimeTimeLevyArea if self.options else dfx.SpaceTimeLevyArea

        def unsafe(key: Array) -> dfx.UnsafeBrownianPath:
            return dfx.UnsafeBrownianPath(problem.shape, key, area)

        return self.cost(
            self.steps_of_diffraxs(problem.peer),
            lambda keys, n: self.with_diffrax(problem.peer, unsafe, keys, problem.t1 / n),
        )

    def euler(self) -> Cost:
        problem = self.problem
        terms = self.as_two_terms(self.tree(self.keys[0]), False)

        def scan(key: Array, steps: int) -> Any:
            def step(y: Any, W: Array) -> tuple[Any, None]:
                change = terms.vf_prod(0.0, y, None, (problem.t1 / steps, W))
                return jax.tree.map(jnp.add, y, change), None

            noise = (problem.t1 / steps) ** 0.5 * jr.normal(key, (steps, *problem.shape))
            return jax.lax.scan(step, jax.tree.map(jnp.asarray, problem.y0), noise)[0]

        return self.cost(self.steps_of_diffraxs(dfx.Euler()), jax.vmap(scan, (0, None)))

    def adaptive(self, keys: Array, tolerance: Any) -> tuple[Array, dict]:
        return self.solve(keys, rtol=tolerance / 2, atol=tolerance * self.size / 2)

    def adaptive_cost(self) -> tuple[Cost, np.ndarray, float]:
        """Also each error over its tolerance, and the tolerance that meets the target."""
        run = jax.jit(self.adaptive)
        tolerances, errors, times, steps = [], [], [], []
        while len(errors) < 3 or (self.target < errors[-1] < np.inf and times[-1] < 2):
            tolerances.append(30 * self.target / 10 ** (len(errors) / 2))
            ends, stats = run(self.keys, tolerances[-1])
            errors.append(self.error(ends))
            times.append(seconds(run, self.keys, tolerances[-1]))
            steps.append(float(stats["num_steps"].mean()))
        cost = Cost(
            cost_at(errors, times, self.target),
            cost_at(errors, steps, self.target),
            not errors[-1] <= self.target,
        )
        tightness = cost_at(errors, [1 / x for x in tolerances], self.target)
        return cost, np.divide(errors, tolerances), 1 / tightness


def against_peers(name: str, study: Study) -> None:
    costs = [study.fixed(study.default), study.diffrax(), study.euler()]
    print_row(
        name,
        study.target,
        *costs,
        *(rounded(x.seconds / costs[0].seconds) for x in costs[1:]),
    )


def against_fixed_steps(name: str, study: Study) -> None:
    default = study.fixed(study.default)
    best = min(
        [default, *map(study.fixed, study.problem.others)],
        key=lambda x: np.nan_to_num(x.seconds, nan=np.inf),
    )
    adaptive, shares, tolerance = study.adaptive_cost()
    steps = int(min(default.steps, 2**16))

    def both(keys: Array) -> list[Any]:
        return [
            compiled(lambda keys: study.adaptive(keys, tolerance)[0], keys),
            compiled(lambda keys: study.solve(keys, steps=steps)[0], keys),
        ]

    batch = both(study.keys)
    one = [seconds(x.executable, study.keys[0]) for x in both(study.keys[0])]
    print_row(
        name,
        adaptive,
        best,
        rounded(adaptive.seconds / best.seconds),
        rounded(adaptive.steps / default.steps),
        f"{rounded(np.nanmin(shares))} to {rounded(np.nanmax(shares))}",
        rounded(batch[0].compile_seconds / batch[1].compile_seconds),
        rounded(one[0] / one[1]),
    )


TABLES = {
    "peers": (
        against_peers,
        "error",
        "ms",
        "Diffrax",
        "Euler scan",
        "Diffrax over ours",
        "scan over ours",
    ),
    "adaptive": (
        against_fixed_steps,
        "adaptive ms",
        "best fixed ms",
        "time",
        "steps",
        "error over tolerance",
        "compiling",
        "one path",
    ),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "`to_stratonovich` may give")  # Rates stay above 0.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=problems(), default=list(problems()))
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    print_machine()
    studies = {
        name: Study(problems()[name], EASIER_TARGETS.get(name, TARGET))
        for name in arguments.only
    }
    for table in arguments.tables:
        row, *columns = TABLES[table]
        print_header("problem", *columns)
        for name, study in studies.items():
            row(name, study)
            jax.clear_caches()


if __name__ == "__main__":
    main()
