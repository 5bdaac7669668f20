"""Multilevel Monte Carlo, after Giles (Acta Numerica 24, 2015)."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import _checks as checks
from .._brownian.motion import LevyGrid
from .._jaxprs import reads
from .._types import Count, Scalar, Tree
from .levels import (
    BIAS_SHARE,
    EXTREMES,
    FIRST_LEVELS,
    FineAndChange,
    MultilevelEstimate,
    Problem,
    decay_rate,
    drawn_to,
    nonfinite_error,
    remainders,
    reported,
)
from .moments import MAX_PATHS, ByKey, Moments, Plan, no_moments
from .multilevel_quasi import with_sobol_points
from .running import progress_bar


class _Correction(eqx.Module):
    """One sample of a level. `dt` is an array, so that all levels compile once."""

    rows: FineAndChange
    t0: Scalar
    t1: Scalar
    shape: Tree = eqx.field(static=True)
    dt: Array

    def __call__(self, key: Array) -> Array:
        rows = self.rows(LevyGrid(self.t0, self.t1, self.dt, self.shape, key), self.dt)
        if rows.shape[1] != 1:
            raise ValueError(
                f"`payoff` must return one number; got shape {rows.shape[1:]}. For "
                "several, pass `quasi=True`."
            )
        return rows[1, 0]


def _least_counts(levels: Sequence[Moments], target_error: float) -> np.ndarray:
    """The counts at which an event that a level has not yet seen cannot matter.

    A payoff that jumps makes a level's samples nearly all zero, so that their variance
    says nothing. The level before, and any later one, show how large a sample can be.
    """
    spreads = np.array([float(level.spread()) for level in levels])
    sizes = [spreads[max(level - 1, 0) :].max() for level in range(len(levels))]
    return np.ceil(EXTREMES * np.array(sizes) / target_error)


def _estimate(
    levels: Sequence[Moments], coarsest_steps: int, target_error: float
) -> MultilevelEstimate:
    means = np.array([float(level.mean) + float(level.lost) for level in levels])
    variances = np.array([float(level.variance()) for level in levels])
    paths = np.array([int(level.seen) for level in levels])
    steps = coarsest_steps * 2 ** np.arange(len(levels))
    costs = paths * (steps + np.append(0, steps[:-1]))
    sizes, error = abs(means[1:]), math.sqrt(np.sum(variances / paths))
    bias = float(remainders(sizes, decay_rate(sizes)).max())
    is_sampled = bool(np.all(paths >= _least_counts(levels, target_error)))
    converged = is_sampled and math.hypot(error, bias) <= target_error
    return MultilevelEstimate(
        float(means.sum()), error, bias, converged, steps, paths, means, variances, costs
    )


def _best_counts(estimate: MultilevelEstimate, target_error: float) -> np.ndarray:
    """The counts that meet the variance target at the least cost."""
    variances, costs = estimate.level_variances, estimate.level_costs / estimate.num_paths
    budget = (1 - BIAS_SHARE) * target_error**2
    return np.ceil(np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / budget)


def _with_random_points(problem: Problem, target: float) -> MultilevelEstimate:
    payoff, key, t0, t1, shape, coarsest_steps, max_levels, max_paths, *_ = problem
    plan = Plan.of(problem.batch_size or 1024, problem.devices)

    def sampler(level: int) -> ByKey:
        dt = jnp.asarray((t1 - t0) / (coarsest_steps * 2**level))
        rows = FineAndChange(payoff, jnp.asarray(level > 0))
        return ByKey(_Correction(rows, t0, t1, shape, dt))

    def fill(level: int, moments: Moments, wanted: float | int) -> Moments:
        own = (sampler(level), jr.fold_in(key, level), max_paths, plan, problem.bar)
        moments = drawn_to(int(wanted), moments, *own)
        if moments.nonfinite > 0:
            raise nonfinite_error(moments, level)
        return moments

    nothing = no_moments(sampler(0), key)
    levels = [fill(level, nothing, 256) for level in range(FIRST_LEVELS)]

    def is_blind() -> bool:
        """Whether the payoff is random, and yet no two samples have differed."""
        return not any(x.spread() > 0 for x in levels) and reads(sampler(0).sample, key)

    search = min(max(EXTREMES / target, 2**20), max_paths)
    while levels[0].seen < search and is_blind():
        levels = [fill(i, x, 4 * int(x.seen)) for i, x in enumerate(levels)]
    while True:
        estimate = _estimate(levels, coarsest_steps, target)
        wanted = np.maximum(_best_counts(estimate, target), _least_counts(levels, target))
        wanted = np.minimum(wanted, max_paths)
        if np.any(wanted > estimate.num_paths):
            levels = [fill(i, levels[i], count) for i, count in enumerate(wanted)]
        elif estimate.bias**2 > BIAS_SHARE * target**2 and len(levels) < max_levels:
            levels.append(fill(len(levels), nothing, 256))
        else:
            return reported(estimate, target, is_blind())


def multilevel_monte_carlo(
    payoff: Callable[[LevyGrid, Array], Tree],
    key: PRNGKeyArray,
    target_error: Tree,
    *,
    t0: Scalar,
    t1: Scalar,
    shape: Tree = (),
    coarsest_steps: Count = 2,
    max_levels: Count = 11,
    max_paths: Count = 10**9,
    batch_size: Count | None = None,
    devices: Sequence[Any] | None = None,
    quasi: bool = False,
    progress: bool = False,
) -> MultilevelEstimate:
    """Estimates the mean of a payoff to a root mean square error, bias included.

    Each level halves the step, and averages the difference between a fine and a coarse
    solve on one `LevyGrid`. Levels and counts are chosen as it runs, in Python, so this
    call cannot be traced; `payoff` may use `grad`. A missed target gives a warning. See
    Giles, *Multilevel Monte Carlo methods* (Acta Numerica, 2015).

    Args:
        payoff: `payoff(bm, dt)` solves with steps of `dt` on `bm`, and returns a number,
            or with `quasi` any PyTree of real arrays.
        key: A JAX random key.
        target_error: The root mean square error to reach in every entry. With `quasi` it
            may be a PyTree, with one for each part of the payoff.
        t0: The start of the Brownian path.
        t1: The end of the Brownian path.
        shape: The shape of the noise.
        coarsest_steps: The steps of the first level, at which the solver must be stable.
        max_levels: The most levels to use; 3 at least.
        max_paths: The most paths to draw on any one level.
        batch_size: About how many paths to run at once: 1024, or with `quasi` 2048.
        devices: As for `monte_carlo`.
        quasi: Whether to take scrambled Sobol points on every level, after Giles and
            Waterhouse (2009). It then also leaves out coarse levels that do not pay, and
            extrapolates where they fall at a steady rate. Each level compiles once.
        progress: As for `monte_carlo`.

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        def payoff(bm, dt):
            return dsp.solve(model, 2.0, [0, 1], bm, dt=dt).ys[-1]
        print(dsp.multilevel_monte_carlo(payoff, key, 1e-2, t0=0, t1=1))
        ```
    """
    key = checks.single_key(key)
    jax.tree.map(lambda x: checks.positive("target_error", x), target_error)
    LevyGrid(t0, t1, abs(t1 - t0) or 1, shape, key)  # Checks these arguments.
    limits = (
        checks.count("coarsest_steps", coarsest_steps),
        checks.count("max_levels", max_levels, FIRST_LEVELS),
        min(checks.count("max_paths", max_paths, 2), MAX_PATHS),
        None if batch_size is None else checks.count("batch_size", batch_size, 2),
    )
    with progress_bar(None) if progress else contextlib.nullcontext() as bar:
        problem = Problem(payoff, key, t0, t1, shape, *limits, devices, bar)
        if quasi:
            return with_sobol_points(problem, target_error)
        return _with_random_points(problem, float(target_error))
