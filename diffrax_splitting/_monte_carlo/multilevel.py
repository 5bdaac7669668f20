"""Multilevel Monte Carlo, after Giles (Acta Numerica 24, 2015)."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .. import _checks as checks
from .._brownian.motion import LevyGrid
from .._jaxprs import reads
from .._types import Count, Scalar, Tree
from .moments import MAX_PATHS, ByKey, Moments, Plan, extend, no_moments

# The share of the mean square error that is set aside for bias.
_BIAS_SHARE = 0.25
_FIRST_LEVELS = 3
# Each level draws until this many of its most extreme samples are worth the target.
_EXTREMES = 4


@dataclasses.dataclass(frozen=True)
class MultilevelEstimate:
    """What `multilevel_monte_carlo` returns. Printing it gives a table of the levels.

    Attributes:
        mean: The estimate.
        standard_error: Its sampling error.
        bias: An estimate of the size of the finest level's bias.
        converged: Whether the two together meet the target.
        steps: For each level, the steps of its fine solve.
        num_paths: For each level, the paths drawn.
        level_means: For each level, the mean of fine minus coarse.
        level_variances: For each level, the variance of fine minus coarse.
        level_costs: For each level, the steps taken over all its paths.
    """

    mean: float
    standard_error: float
    bias: float
    converged: bool
    steps: np.ndarray
    num_paths: np.ndarray
    level_means: np.ndarray
    level_variances: np.ndarray
    level_costs: np.ndarray

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        columns = (
            self.steps,
            self.num_paths,
            self.level_means,
            self.level_variances,
            self.level_costs,
        )
        rows = [
            "{:7d} {:11d} {:11.3e} {:10.2e} {:9.2e}".format(*row)
            for row in zip(*columns, strict=True)
        ]
        summary = f"{self.mean:.8g} ± {self.standard_error:.2g}, bias {self.bias:.2g}"
        header = "  steps       paths        mean   variance      cost"
        return "\n".join([f"{summary} ({status})", header, *rows])


class _Correction(eqx.Module):
    """One sample of a level. `dt` is an array, so that all levels compile once."""

    payoff: Callable[[LevyGrid, Array], Scalar]
    t0: Scalar
    t1: Scalar
    shape: Tree = eqx.field(static=True)
    dt: Array
    has_coarse: Array

    def __call__(self, key: Array) -> Array:
        bm = LevyGrid(self.t0, self.t1, self.dt, self.shape, key)

        def value(dt: Array) -> Array:
            result = self.payoff(bm, dt)
            if not eqx.is_array_like(result) or jnp.size(result) != 1:
                raise ValueError(
                    f"`payoff` must return one number; got shape {checks.shapes(result)}."
                    " Run once for each quantity."
                )
            result = jnp.asarray(result).reshape(())
            return result if eqx.is_inexact_array(result) else result.astype(float)

        def add(coarse: Array, total: Array) -> Array:
            result = value(jnp.where(coarse == 1, 2 * self.dt, self.dt))
            return jnp.where(coarse == 1, total - result, result)

        # A loop, so that the fine and the coarse solve share their compiled code.
        zero = jnp.zeros((), eqx.filter_eval_shape(value, self.dt).dtype)
        return lax.fori_loop(0, jnp.where(self.has_coarse, 2, 1), add, zero)


def _bias(means: np.ndarray) -> float:
    """Sums the levels not taken, assuming that their means fall geometrically."""
    corrections = np.abs(means[1:])
    logs = np.log2(np.maximum(corrections, np.finfo(float).tiny))
    rate = np.clip(-np.polyfit(np.arange(len(logs)), logs, 1)[0], 0.5, 2)
    # The last mean may be small by chance, so the two before it have a say.
    last = corrections[-3:]
    projected = last * 2.0 ** (-rate * np.arange(len(last))[::-1])
    return float(projected.max() / (2**rate - 1))


def _least_counts(levels: Sequence[Moments], target_error: float) -> np.ndarray:
    """The counts at which an event that a level has not yet seen cannot matter.

    A payoff that jumps makes a level's samples nearly all zero, so that their variance
    says nothing. The level before, and any later one, show how large a sample can be.
    """
    spreads = np.array([float(level.spread()) for level in levels])
    sizes = [spreads[max(level - 1, 0) :].max() for level in range(len(levels))]
    return np.ceil(_EXTREMES * np.array(sizes) / target_error)


def _estimate(
    levels: Sequence[Moments], coarsest_steps: int, target_error: float
) -> MultilevelEstimate:
    means = np.array([float(level.mean) + float(level.lost) for level in levels])
    variances = np.array([float(level.variance()) for level in levels])
    paths = np.array([int(level.seen) for level in levels])
    steps = coarsest_steps * 2 ** np.arange(len(levels))
    costs = paths * (steps + np.append(0, steps[:-1]))
    error, bias = math.sqrt(np.sum(variances / paths)), _bias(means)
    is_sampled = bool(np.all(paths >= _least_counts(levels, target_error)))
    converged = is_sampled and math.hypot(error, bias) <= target_error
    return MultilevelEstimate(
        float(means.sum()), error, bias, converged, steps, paths, means, variances, costs
    )


def _best_counts(estimate: MultilevelEstimate, target_error: float) -> np.ndarray:
    """The counts that meet the variance target at the least cost."""
    variances, costs = estimate.level_variances, estimate.level_costs / estimate.num_paths
    budget = (1 - _BIAS_SHARE) * target_error**2
    return np.ceil(np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / budget)


def multilevel_monte_carlo(
    payoff: Callable[[LevyGrid, Array], Scalar],
    key: PRNGKeyArray,
    target_error: Scalar,
    *,
    t0: Scalar,
    t1: Scalar,
    shape: Tree = (),
    coarsest_steps: Count = 2,
    max_levels: Count = 11,
    max_paths: Count = 10**9,
    batch_size: Count = 1024,
    devices: Sequence[Any] | None = None,
) -> MultilevelEstimate:
    """Estimates the mean of a payoff to a root mean square error, by Giles's method.

    Each level halves the step, and averages the difference between a fine and a coarse
    solve on one `LevyGrid`. With strong order 1.5 and a smooth payoff its variance falls
    like h³, so nearly all paths are coarse. Levels and counts are chosen as it runs, in
    Python, so this call cannot be traced; `payoff` may use `grad`. A missed target gives
    a warning. See Giles, *Multilevel Monte Carlo methods* (Acta Numerica, 2015).

    Args:
        payoff: `payoff(bm, dt)` solves with steps of `dt` on `bm`, and returns a number.
        key: A JAX random key.
        target_error: The root mean square error to reach, bias included.
        t0: The start of the Brownian path.
        t1: The end of the Brownian path.
        shape: The shape of the noise.
        coarsest_steps: The steps of the first level, at which the solver must be stable.
        max_levels: The most levels to use; 3 at least.
        max_paths: The most paths to draw on any one level.
        batch_size: How many paths to run at once. Each level draws whole batches.
        devices: As for `monte_carlo`.
    """
    key = checks.single_key(key)
    target = float(checks.positive("target_error", target_error))
    coarsest_steps = checks.count("coarsest_steps", coarsest_steps)
    max_levels = checks.count("max_levels", max_levels, _FIRST_LEVELS)
    max_paths = min(checks.count("max_paths", max_paths, 2), MAX_PATHS)
    plan = Plan.of(checks.count("batch_size", batch_size, 2), devices)
    LevyGrid(t0, t1, abs(t1 - t0) or 1, shape, key)  # Checks these arguments.

    def sampler(level: int) -> ByKey:
        dt = jnp.asarray((t1 - t0) / (coarsest_steps * 2**level))
        return ByKey(_Correction(payoff, t0, t1, shape, dt, jnp.asarray(level > 0)))

    def fill(level: int, moments: Moments, wanted: float | int) -> Moments:
        missing = min(wanted, max_paths) - int(moments.seen)
        if missing <= 0:
            return moments
        batches = np.asarray(math.ceil(missing / plan.batch_size), np.int32)
        stop, level_key = np.asarray(max_paths, np.uint32), jr.fold_in(key, level)
        moments = extend(moments, sampler(level), level_key, stop, plan, batches)
        if moments.nonfinite > 0:
            raise FloatingPointError(
                f"{moments.nonfinite} of {moments.seen} samples on level {level} are not "
                "finite. Raise `coarsest_steps` until the solver is stable."
            )
        return moments

    nothing = no_moments(sampler(0), key)
    levels = [fill(level, nothing, 256) for level in range(_FIRST_LEVELS)]

    def is_blind() -> bool:
        """Whether the payoff is random, and yet no two samples have differed."""
        return not any(x.spread() > 0 for x in levels) and reads(sampler(0).sample, key)

    search = min(max(_EXTREMES / target, 2**20), max_paths)
    while levels[0].seen < search and is_blind():
        levels = [fill(i, x, 4 * int(x.seen)) for i, x in enumerate(levels)]
    while True:
        estimate = _estimate(levels, coarsest_steps, target)
        wanted = np.maximum(_best_counts(estimate, target), _least_counts(levels, target))
        wanted = np.minimum(wanted, max_paths)
        if np.any(wanted > estimate.num_paths):
            levels = [fill(i, levels[i], count) for i, count in enumerate(wanted)]
        elif estimate.bias**2 > _BIAS_SHARE * target**2 and len(levels) < max_levels:
            levels.append(fill(len(levels), nothing, 256))
        else:
            break
    if is_blind():
        warnings.warn(
            f"Multilevel Monte Carlo did not converge: all {estimate.num_paths[0]} "
            "samples of each level were alike, so a rare event may not have happened "
            "yet. Lower `target_error` to search further.",
            RuntimeWarning,
            stacklevel=2,
        )
        return dataclasses.replace(estimate, converged=False)
    if not estimate.converged:
        warnings.warn(
            f"Multilevel Monte Carlo did not converge to {target:.2g}: the bias is about "
            f"{estimate.bias:.2g} and the standard error {estimate.standard_error:.2g}. "
            "Raise `max_levels` for the first, or `max_paths` for the second.",
            RuntimeWarning,
            stacklevel=2,
        )
    return estimate
