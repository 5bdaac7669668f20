"""The samples of one level of a multilevel estimate."""

import math

import equinox as eqx
import jax
import jax.random as jr
import numpy as np

from .batches import extend, no_moments
from .moments import Moments
from .points import AbstractPoints, Task
from .rare_events import unseen_error

# Events that a level has not yet seen may take this share of the target.
_UNSEEN_SHARE = 0.4
# A variance is trusted if it amounts to this many samples that span the range.
_EVENTS = 8
FINE = 0
CHANGE = 1

# Compiled, so that a later run need not trace the payoff again.
_no_moments = eqx.filter_jit(no_moments)


class Level:
    """Each statistic has the two rows of `FineAndChange`: `FINE` and `CHANGE`."""

    def __init__(self, task: Task, points: AbstractPoints, number: int, has_coarse: bool):
        self.number = number
        self.steps = task.coarsest_steps * 2**number
        self.cost = self.steps + has_coarse * self.steps // 2
        key = jr.fold_in(task.key, 2 * number + has_coarse)
        self.sampler = points.sampler(task, self.steps, has_coarse, key)
        sampler = self.sampler
        self.moments: Moments = _no_moments(sampler.draw, sampler.keys, sampler.plan)
        self.paths = 0
        self._points = points
        self._bar = task.bar
        self.grow()

    @property
    def is_full(self) -> bool:
        return self.paths >= self._points.runs * self.sampler.most

    def grow(self) -> None:
        """Draws more paths, in whole batches."""
        draw, keys, plan, most = self.sampler
        points = self._points
        before = self.paths // points.runs
        wanted = min(max(math.ceil(points.growth * before), points.pilot), most)
        batches = np.asarray(math.ceil((wanted - before) / plan.batch_size), np.int32)
        stop = np.asarray(most, np.uint32)
        moments = jax.device_get(extend(self.moments, draw, keys, stop, plan, batches))
        paths = int(np.sum(moments.seen))
        if self._bar is not None:
            self._bar.update(paths - self.paths)

        means = np.asarray(moments.mean, float) + moments.lost
        self.moments = moments
        self.paths = paths
        self.mean = means.mean(axis=0)
        self.variance = np.sum(moments.squares, 0, float) / paths + means.var(axis=0)
        self.error = points.standard_error(means, self.variance, paths)
        spread = np.max(moments.high, axis=0) - np.min(moments.low, axis=0)
        self.spread = np.maximum(spread, 0).astype(float)

    def refines(self) -> bool:
        """Whether the fine and the coarse solve have differed by more than rounding."""
        rounding = np.finfo(self.moments.mean.dtype).eps * (100 + self.steps)
        sizes = abs(self.mean) + self.spread
        return bool(np.any(sizes[CHANGE] > rounding * sizes[FINE]))

    def outgrows(self, coarser: "Level", negligible: np.ndarray) -> bool:
        """Whether its change is clearly larger than that of a `coarser` level, in its
        mean or in its size, and is not `negligible`."""
        least_mean = abs(self.mean[CHANGE]) - 3 * self.error[CHANGE]
        has_larger_mean = least_mean > np.maximum(abs(coarser.mean[CHANGE]), negligible)
        size, before = (
            np.hypot(x.mean[CHANGE], np.sqrt(x.variance[CHANGE])) for x in (self, coarser)
        )
        # A size that rests on a sample or two may be chance.
        is_shown = self.variance[CHANGE] * self.paths >= 3 * self.spread[CHANGE] ** 2
        is_larger = is_shown & (size > np.maximum(2 * before, negligible))
        return bool(np.any(has_larger_mean | is_larger))

    def may_hide_events(self, size: np.ndarray, target: np.ndarray) -> bool:
        """Whether a rare event of this `size` could spoil the mean."""
        spread = self.spread[CHANGE]
        is_sparse = self.variance[CHANGE] * self.paths <= _EVENTS * spread**2
        size = np.where(spread > 0, spread, size)
        is_at_risk = unseen_error(size, self.paths) > _UNSEEN_SHARE * target
        return bool(np.any(is_sparse & is_at_risk))

    def best_error(self) -> np.ndarray:
        """Its standard error, were it to draw all the paths that it may, with luck."""
        share = self.paths / (self._points.runs * self.sampler.most)
        return self.error[CHANGE] * share ** (self._points.gain - 1 / 2)
