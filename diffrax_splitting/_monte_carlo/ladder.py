"""Chooses the levels of a multilevel estimate, and how many paths each draws."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from .._analysis.dependence import reads
from .._brownian.motion import LevyGrid
from .._util.display import shown
from .bias import Tail, tail_of
from .levels import CHANGE, FINE, Level
from .multilevel_estimate import MultilevelEstimate
from .points import AbstractPoints, RandomPoints, Task
from .rare_events import assumed_spreads

# The share of the mean square error that is set aside for bias.
_BIAS_SHARE = 0.25
FIRST_LEVELS = 3
# A payoff that has never varied is searched for a rare event over so many paths at least.
_LEAST_SEARCH = 2**20
# A limit on the paths above this is no budget that a user means to be spent in vain.
_PRACTICAL_PATHS = 10**7
# The search for a level that refines the payoff goes this far, on so many paths a level.
_MOST_PROBED_STEPS = 2**16
_PROBED_PATHS = 256
# Before an estimate is called converged, so many more levels are probed.
_LEVELS_AHEAD = 5


class Ladder:
    """A base level, and the changes that each halving of the step makes."""

    def __init__(self, task: Task, points: AbstractPoints, target: np.ndarray):
        self.task = task
        self.points = points
        self.target = target
        self.changes = [Level(task, points, i, True) for i in range(1, FIRST_LEVELS)]
        self.bases: dict[int, Level] = {}
        self._failed_probe: tuple[int, str] | None = None  # its level, and the cause

    def refining_steps(self) -> int:
        """The steps from which halving really refines the payoff.

        If every step of a coarse solve ends at a fixing date anyway, the first levels all
        take the same steps. They agree exactly, and say nothing of the bias.
        """
        task = self.task
        self._raise_if_not_finite()
        for level in self.changes:
            if level.refines():
                return level.steps // 2
        if self._is_blind() or not self._reads_dt():
            return task.coarsest_steps
        most = int(math.log2(max(_MOST_PROBED_STEPS / task.coarsest_steps, 1)))
        for level in self._probes(range(FIRST_LEVELS, most + 1)):
            if level.refines():
                return level.steps // 2
        return task.coarsest_steps

    def climb(self) -> tuple[MultilevelEstimate, str]:
        """The estimate, with flat entries, and why it is not converged if it is not."""
        while True:
            self._raise_if_not_finite()
            tail = tail_of(self.changes, self.points.is_precise)
            if not self._refine(tail):
                break
        base = self._base(tail)
        estimate, levels, _ = self._estimate(base, tail)
        is_in_doubt = self._unsure(base, levels) or self._failed_probe or self._is_blind()
        converged = estimate.converged and not is_in_doubt
        return dataclasses.replace(estimate, converged=converged), self._advice()

    def _refine(self, tail: Tail) -> bool:
        """Takes the first action that is needed, and says whether there was one."""
        if not self._is_hopeless() and self._cut_bias(tail):
            return True
        if self._cut_error(tail):
            return True
        estimate, _, _ = self._estimate(self._base(tail), tail)
        return estimate.converged and self._add_hidden_levels()

    def _cut_error(self, tail: Tail) -> bool:
        """Adds paths where they are most needed. It says whether it did."""
        base = self._base(tail)
        estimate, levels, errors = self._estimate(base, tail)
        room = 1 - np.minimum((tail.bias / self.target) ** 2, _BIAS_SHARE)
        is_over = self.points.caution**2 * np.sum(errors**2, axis=0) > room
        gains = np.max(errors**2 * is_over, axis=1) / estimate.level_costs
        wanted = [levels[i] for i in np.argsort(-gains) if gains[i] > 0]
        growing = [x for x in self._unsure(base, levels) + wanted if not x.is_full]
        if not growing or self._is_hopeless():
            return False
        growing[0].grow()
        return True

    @property
    def _levels(self) -> list[Level]:
        return [*self.bases.values(), *self.changes]

    @property
    def _allowed_bias(self) -> np.ndarray:
        return math.sqrt(_BIAS_SHARE) * self.target

    def _probes(self, numbers: range) -> Iterator[Level]:
        """These levels on a few paths each, as far as the payoff allows."""
        task = self.task._replace(
            max_paths=_PROBED_PATHS, batch_size=_PROBED_PATHS, bar=None
        )
        # Random points compile once for all the levels.
        points = RandomPoints() if task.takes_any_grid else self.points
        for number in numbers:
            try:
                level = Level(task, points, number, True)
            except (RuntimeError, ValueError, TypeError, MemoryError) as error:
                first_line = str(error).strip().partition("\n")[0]
                self._failed_probe = (number, f"{type(error).__name__}: {first_line}")
                return
            if np.any(level.moments.nonfinite):
                self._failed_probe = (number, "samples that are not finite")
                return
            yield level

    def _add_hidden_levels(self) -> bool:
        """Adds the levels up to a finer one that changes the payoff more than the last
        ones foretell. It says whether there was one.

        If the fixing dates leave a few long gaps and many short ones, the first levels
        refine only the long ones. Their changes die away, and the bias stays.
        """
        self._failed_probe = None
        first = len(self.changes) + 1
        stop = min(first + _LEVELS_AHEAD, self.task.max_levels)
        for level in self._probes(range(first, stop)):
            if level.outgrows(self.changes[-1], self._allowed_bias):
                for number in range(first, level.number + 1):
                    self.changes.append(Level(self.task, self.points, number, True))
                return True
        return False

    def _cut_bias(self, tail: Tail) -> bool:
        """Adds a level, or paths if the bias may be only the noise of its own estimate.
        It says whether it did either."""
        allowed = self._allowed_bias
        is_high = tail.bias > allowed
        if not np.any(is_high):
            return False
        is_doubtful = tail.noise > tail.bias / 4
        noise = np.max(np.where(is_high & is_doubtful, tail.noise / allowed, 0), axis=1)
        noisiest = self.changes[int(np.argmax(noise)) - len(noise)]
        if noise.any() and not noisiest.is_full:
            noisiest.grow()
            return True
        number = len(self.changes) + 1
        if number < self.task.max_levels:
            self.changes.append(Level(self.task, self.points, number, True))
        return number < self.task.max_levels

    def _base(self, tail: Tail) -> Level:
        # Once a base has had real work, a change of mind would waste it.
        pilot = self.points.runs * self.points.pilot
        kept = [level for level in self.bases.values() if level.paths > 8 * pilot]
        if kept:
            return kept[0]
        numbers = range(len(self.changes) + 1) if self.points.is_precise else [0]
        number = min(numbers, key=lambda number: self._effort(number, tail))
        if number not in self.bases:
            self.bases[number] = Level(self.task, self.points, number, False)
        return self.bases[number]

    def _weights(self, base: int, tail: Tail) -> list[np.ndarray]:
        last = self.changes[-1]
        return [(x.number > base) + tail.weight * (x is last) for x in self.changes]

    def _effort(self, base: int, tail: Tail) -> float:
        """What the target is foreseen to cost, starting from this level."""
        gain = self.points.gain

        def effort(level: Level, error: np.ndarray, cost: float) -> float:
            at_one_path = np.max(error / self.target) ** 2 * level.paths**gain
            return (at_one_path * cost**gain) ** (1 / (1 + gain))

        # The level above has seen the base's solve too, as its coarse one.
        like = self.changes[max(base - 1, 0)]
        first = effort(like, like.error[FINE], self.task.coarsest_steps * 2.0**base)
        pairs = zip(self.changes, self._weights(base, tail), strict=True)
        return first + sum(
            effort(x, weight * x.error[CHANGE], float(x.cost)) for x, weight in pairs
        )

    def _estimate(
        self, base: Level, tail: Tail
    ) -> tuple[MultilevelEstimate, list[Level], np.ndarray]:
        """Also the levels that count, and each one's error over the target."""
        levels = [base]
        weights = [np.ones_like(self.target)]
        for level, weight in zip(
            self.changes, self._weights(base.number, tail), strict=True
        ):
            if weight.any():
                levels.append(level)
                weights.append(weight)
        means = np.stack([level.mean[CHANGE] for level in levels]) * weights
        errors = np.stack([level.error[CHANGE] for level in levels]) * weights
        error = np.sqrt(np.sum(errors**2, axis=0))
        estimate = MultilevelEstimate(
            mean=means.sum(axis=0),
            standard_error=error,
            bias=tail.bias,
            converged=bool(np.all(np.hypot(error, tail.bias) <= self.target)),
            steps=np.array([level.steps for level in levels]),
            num_paths=np.array([level.paths for level in levels]),
            level_means=means,
            level_variances=np.stack([level.variance[CHANGE] for level in levels]),
            level_costs=np.array([level.paths * level.cost for level in levels]),
        )
        return estimate, levels, errors / self.target

    def _unsure(self, base: Level, levels: list[Level]) -> list[Level]:
        """The levels whose variance may be small only for want of a rare event."""
        sizes = np.max([x.spread[FINE] for x in (base, *self.changes)], axis=0)
        candidates = self.changes[-2:] + levels[1:]
        unsure = [x for x in candidates if x.may_hide_events(sizes, self.target)]
        sizes = np.asarray(assumed_spreads(sizes))
        is_searching = base.paths < _LEAST_SEARCH and self._is_blind()
        may_hide = self._is_random and base.may_hide_events(sizes, self.target)
        return [*unsure, base] if is_searching or may_hide else unsure

    @functools.cached_property
    def _is_random(self) -> bool:
        if any(np.any(level.spread > 0) for level in self._levels):
            return True
        draw = self.changes[0].sampler.draw
        return reads(lambda key: draw(key, jnp.uint32(0)), self.task.key)

    def _reads_dt(self) -> bool:
        task = self.task
        bm = LevyGrid(
            task.t0,
            task.t1,
            (task.t1 - task.t0) / task.coarsest_steps,
            task.shape,
            task.key,
        )
        return reads(lambda dt: task.payoff(bm, dt), jnp.asarray(bm.dt))

    def _is_blind(self) -> bool:
        """Whether the payoff is random, and yet no two samples have differed."""
        return (
            not any(np.any(level.spread > 0) for level in self._levels)
            and self._is_random
        )

    def _is_hopeless(self) -> bool:
        is_beyond = any(np.any(x.best_error() > 2 * self.target) for x in self._levels)
        return is_beyond and self.task.max_paths > _PRACTICAL_PATHS

    def _advice(self) -> str:
        if self._failed_probe is not None:
            number, cause = self._failed_probe
            return (
                f"Its bias could not be checked, since level {number} failed with "
                f"{cause.rstrip('.')}. Mend that, or pass `max_levels={number}`."
            )
        if self._is_blind():
            paths = max(level.paths for level in self._levels)
            return (
                f"On each level all {paths} samples were alike, so a rare event may not "
                "have happened yet. Lower `target_error` to search further."
            )
        if self._is_hopeless():
            return (
                f"It stopped early, since even {self.task.max_paths} paths on each level "
                "could not reach that. Raise `target_error`."
            )
        return "Raise `max_levels` to cut the bias, or `max_paths` to cut the error."

    def _raise_if_not_finite(self) -> None:
        last = self.changes[-1]
        for level in self._levels:
            if count := np.sum(level.moments.nonfinite):
                raise FloatingPointError(
                    f"{count} of {level.paths} samples on level {level.number} are not "
                    "finite. Raise `coarsest_steps` until the solver is stable. The "
                    f"finite samples at {last.steps} steps have mean "
                    f"{shown(last.mean[FINE], 6)}."
                )
