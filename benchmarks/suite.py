"""The time to a strong error and to a weak one, on problems from different fields.

Errors are those of the last state, on 2048 paths that every solver shares with a far
finer solve of the default solver. `tests/` checks the solvers against independent ones.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import diffrax_splitting as dsp

from .problems import Problem, keys, suite_problems
from .timing import (
    MOST_EXTRAPOLATION,
    Entry,
    compiled,
    print_table,
    race,
    ratio,
    rounded,
    unreached,
)

WEAK_TARGET = 1e-3
REFERENCE_STEPS = 2**14
# Beyond so many steps, errors and times are extrapolated.
MOST_STEPS = 2**11


def cost_at(errors: Sequence[float], costs: Sequence[float], target: float) -> float:
    """Interpolated on logarithmic axes; beyond the data, by the last three's slope."""
    is_finite = np.isfinite(errors)
    if is_finite.sum() < 2:
        return np.nan
    log_errors = np.log(errors)[is_finite]
    log_costs = np.log(costs)[is_finite]
    misses = np.flatnonzero(log_errors > np.log(target))
    if not misses.size:
        return float(np.exp(log_costs[0]))
    if misses[-1] + 1 < len(log_errors):
        around = [misses[-1] + 1, misses[-1]]
        return float(
            np.exp(np.interp(np.log(target), log_errors[around], log_costs[around]))
        )
    slope = np.polyfit(log_costs[-3:], log_errors[-3:], 1)[0]
    if slope > -0.2:
        return np.nan
    return float(np.exp(log_costs[-1] + (np.log(target) - log_errors[-1]) / slope))


def end_of(solution: dfx.Solution) -> Array:
    return ravel_pytree(jax.tree.map(lambda x: x[-1], solution.ys))[0]


class Steps(NamedTuple):
    """How many reach each of the two targets."""

    strong: float
    weak: float
    strong_errors: dict[int, float]  # for each count that was tried

    def to_reach(self, error: float) -> float:
        return cost_at(list(self.strong_errors.values()), list(self.strong_errors), error)


class StepsOfAll(NamedTuple):
    ours: Steps  # of the default solver
    peer: Steps
    euler: Steps


def timed(solve: Callable[[Array, int], object], steps: float) -> Entry:
    """`solve(key, steps)` on all the paths."""
    if not steps <= MOST_EXTRAPOLATION * MOST_STEPS:
        return unreached()
    count = math.ceil(min(steps, MOST_STEPS))
    entry = compiled(jax.vmap(lambda key: solve(key, count)), keys())
    entry.is_extrapolated = not steps <= MOST_STEPS
    entry.scale = steps / count if entry.is_extrapolated else 1.0
    return entry


class Study:
    def __init__(self, problem: Problem):
        self.problem = problem
        self.default = problem.default_solver()
        if problem.reference_tolerance is None:
            blocks = dsp.Substeps(self.default, 16)
            options = {"solver": blocks, "steps": REFERENCE_STEPS // 16}
            solve = jax.vmap(
                lambda key: end_of(problem.solve(problem.tree(key), **options))
            )
        else:
            options = dict.fromkeys(("rtol", "atol"), problem.reference_tolerance)
            solve = jax.vmap(lambda key: end_of(problem.solve(key, **options)))
        self.reference = np.asarray(jax.jit(solve)(keys()))
        self.size = float(np.sqrt(np.mean(self.reference**2)))

    def strong_error(self, ends: Array) -> float:
        return float(jnp.sqrt(jnp.mean((ends - self.reference) ** 2))) / self.size

    def weak_error(self, ends: Array) -> float:
        """Of the mean square of the state, with its standard error counted in."""
        misses = jnp.mean(ends**2 - self.reference**2, axis=1) / self.size**2
        return float(jnp.hypot(misses.mean(), misses.std() / len(misses) ** 0.5))

    def steps_needed(self, solve: Callable[[dsp.LevyTree, Array], dfx.Solution]) -> Steps:
        """Of `solve(bm, dt)`, by doubling."""
        problem = self.problem
        ends = jax.jit(
            lambda dt: jax.vmap(lambda key: end_of(solve(problem.tree(key), dt)))(keys())
        )
        counts = []
        strong = []
        weak = []
        for count in 2 ** np.arange(1, MOST_STEPS.bit_length()):
            values = ends(problem.t1 / count)
            counts.append(count)
            strong.append(self.strong_error(values))
            weak.append(self.weak_error(values))
            if count > 2 and strong[-1] < problem.target and weak[-1] < WEAK_TARGET:
                break
        return Steps(
            strong=cost_at(strong, counts, problem.target),
            weak=cost_at(weak, counts, WEAK_TARGET),
            strong_errors=dict(zip(counts, strong, strict=True)),
        )

    def steps_of_ours(self, solver: dfx.AbstractSolver) -> Steps:
        return self.steps_needed(
            lambda bm, dt: self.problem.solve(bm, dt=dt, solver=solver)
        )

    def steps_of_diffraxs(self, solver: dfx.AbstractSolver) -> Steps:
        def solve(bm: dsp.LevyTree, dt: Array) -> dfx.Solution:
            terms = self.problem.plain_terms(
                bm, convert=not isinstance(solver, dfx.Euler)
            )
            return self.problem.diffeqsolve(terms, solver, dt)

        return self.steps_needed(solve)

    @functools.cached_property
    def steps(self) -> StepsOfAll:
        return StepsOfAll(
            ours=self.steps_of_ours(self.default),
            peer=self.steps_of_diffraxs(self.problem.peer),
            euler=self.steps_of_diffraxs(dfx.Euler()),
        )

    def ours(self, solver: dfx.AbstractSolver, key: Array, steps: int) -> Array:
        return end_of(self.problem.solve(key, steps=steps, solver=solver))

    def peer(self, bm: dfx.AbstractBrownianPath, steps: int) -> Array:
        problem = self.problem
        terms = problem.plain_terms(bm, convert=True)
        return end_of(problem.diffeqsolve(terms, problem.peer, problem.t1 / steps))

    def peer_on_unsafe_path(self, key: Array, steps: int) -> Array:
        is_langevin = self.problem.is_function
        area = dfx.SpaceTimeTimeLevyArea if is_langevin else dfx.SpaceTimeLevyArea
        return self.peer(dfx.UnsafeBrownianPath(self.problem.shape, key, area), steps)

    def scan(self, key: Array, steps: int) -> object:
        return self.problem.euler(key, steps)[0]

    def adaptive(self, key: Array, tolerance: Array) -> tuple[Array, Array]:
        """The last state and the steps. The tolerance is relative, as the errors are."""
        solution = self.problem.solve(
            key, rtol=tolerance / 2, atol=tolerance * self.size / 2
        )
        return end_of(solution), solution.stats["num_steps"]

    def tolerance_needed(
        self, adaptive: Callable, target: float
    ) -> tuple[float, np.ndarray]:
        """Also the error over the tolerance, for each that was tried."""
        solve = jax.jit(jax.vmap(adaptive, (0, None)))
        tolerances = []
        errors = []
        while len(errors) < 3 or (target < errors[-1] < np.inf and len(errors) < 16):
            tolerances.append(100 * target / 10 ** (len(errors) / 2))
            errors.append(self.strong_error(solve(keys(), tolerances[-1])[0]))
        tightness = cost_at(errors, np.reciprocal(tolerances), target)
        return 1 / tightness, np.divide(errors, tolerances)


@functools.cache
def study_of(name: str) -> Study:
    # The rates of the reaction network stay far above 0.
    warnings.filterwarnings("ignore", "`to_stratonovich` may give")
    return Study(suite_problems()[name])


def _against_peers(study: Study) -> tuple[dict, dict]:
    """A row for the strong error, and one for the weak."""
    steps, peer, euler = study.steps

    def row(kind: str) -> dict:
        ours = timed(functools.partial(study.ours, study.default), getattr(steps, kind))
        diffrax = timed(study.peer_on_unsafe_path, getattr(peer, kind))
        scan = timed(study.scan, getattr(euler, kind))
        race(ours, diffrax, scan, rounds=3)
        return {
            "our steps": rounded(np.ceil(getattr(steps, kind)))
            + "*" * ours.is_extrapolated,
            "our ms": ours.milliseconds,
            "speed-up over the scan": ratio(scan, ours),
            "over Diffrax": ratio(diffrax, ours),
        }

    return row("strong"), row("weak")


def _against_fixed_steps(study: Study) -> dict:
    steps = study.steps.ours
    tolerance, shares = study.tolerance_needed(study.adaptive, study.problem.target)
    adaptive = compiled(jax.vmap(study.adaptive, (0, None)), keys(), tolerance)
    default = timed(functools.partial(study.ours, study.default), steps.strong)
    others = [
        timed(functools.partial(study.ours, solver), study.steps_of_ours(solver).strong)
        for solver in study.problem.others
    ]
    race(adaptive, default, *others, rounds=5)
    best = min([default, *others], key=lambda x: np.nan_to_num(x.median, nan=np.inf))

    count = math.ceil(min(steps.strong, 2**16))
    one_adaptive = compiled(study.adaptive, keys()[0], tolerance)
    one_fixed = compiled(lambda key: study.ours(study.default, key, count), keys()[0])
    race(one_adaptive, one_fixed, rounds=3)
    least = rounded(np.nanmin(shares))
    most = rounded(np.nanmax(shares))
    star = "*" * default.is_extrapolated
    return {
        "time for 2048 paths": ratio(adaptive, best),
        "time for one path": ratio(one_adaptive, one_fixed) + star,
        "steps": rounded(adaptive.run()[1].mean() / steps.strong) + star,
        "compiling": rounded(adaptive.compile_seconds / default.compile_seconds),
        "error over tolerance": f"{least} to {most}",
    }


def run(names: Sequence[str] | None) -> None:
    """Three tables: strong errors, weak errors, and adaptive steps over fixed ones."""
    strong_rows = []
    weak_rows = []
    adaptive_rows = []
    for name in names or suite_problems():
        print(f"Measuring {name}.", flush=True)
        study = study_of(name)
        strong, weak = _against_peers(study)
        strong_rows.append({"problem": name, "error": study.problem.target} | strong)
        weak_rows.append({"problem": name} | weak)
        adaptive_rows.append({"problem": name} | _against_fixed_steps(study))
    for rows in (strong_rows, weak_rows, adaptive_rows):
        print_table(rows)
