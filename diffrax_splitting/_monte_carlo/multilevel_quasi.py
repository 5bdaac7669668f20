"""Multilevel Monte Carlo on Sobol points, after Giles and Waterhouse (2009)."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

from .. import _checks as checks
from .._brownian import coordinates
from .._brownian.increments import Sampled
from .._brownian.motion import LevyGrid, with_cells
from .._display import shown
from .._jaxprs import reads
from .._types import Tree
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
from .moments import Moments, Plan, no_moments
from .quasi import SobolPath

_SCRAMBLES, _PILOT = 16, 128
# So few scrambles give an uncertain error, and a run would stop when it is too low.
_CAUTION = 1 + 1 / math.sqrt(_SCRAMBLES - 1)
# A batch's paths hold about this many numbers at most.
_MOST_NUMBERS = 2**22
# A variance is taken to fall as this power of the count, in choosing the coarsest level.
_GAIN = 1.5
# A variance is trusted if it amounts to this many samples that span the range.
_EVENTS = 8
_FINE, _CHANGE = 0, 1


class _Level:
    """The samples of one level. Each statistic has the two rows of `FineAndChange`."""

    def __init__(self, problem: Problem, number: int, has_coarse: bool, motions: int):
        self.number, self.steps = number, problem.coarsest_steps * 2**number
        self.cost = self.steps * (1.5 if has_coarse else 1.0)
        self._bits = max(problem.max_paths // _SCRAMBLES, 2).bit_length() - 1
        rows = FineAndChange(problem.payoff, jnp.asarray(has_coarse))
        span = float(problem.t0), float(problem.t1)
        self.draw = SobolPath(rows, *span, self.steps, problem.shape, self._bits)
        batch = min(
            problem.batch_size or 2048, _MOST_NUMBERS // (3 * self.steps * motions)
        )
        batch = 1 << max(batch // _SCRAMBLES, 1).bit_length() - 1
        self._plan, self._bar = Plan.of(batch, problem.devices, True), problem.bar
        self._keys = jr.split(
            jr.fold_in(problem.key, 2 * number + has_coarse), _SCRAMBLES
        )
        self.moments: Moments = _no_moments(self.draw, self._keys)
        self.paths = 0
        self.double()

    @property
    def is_full(self) -> bool:
        return self.paths >= _SCRAMBLES << self._bits

    def double(self) -> None:
        each = min(max(2 * self.paths // _SCRAMBLES, _PILOT), 1 << self._bits)
        arguments = (self.draw, self._keys, each, self._plan, self._bar)
        self.moments = m = drawn_to(each, self.moments, *arguments)
        means = np.asarray(m.mean, float) + m.lost
        self.paths, self.mean = _SCRAMBLES * each, means.mean(0)
        self.error = means.std(0, ddof=1) / math.sqrt(_SCRAMBLES)
        self.variance = np.sum(m.squares, 0, float) / self.paths + means.var(0)
        self.spread = np.maximum(np.max(m.high, 0) - np.min(m.low, 0), 0).astype(float)

    def may_hide_events(self, size: np.ndarray, target: np.ndarray) -> bool:
        """Whether something rare, and perhaps as large as `size`, could spoil the
        mean."""
        spread = self.spread[_CHANGE]
        is_sparse = self.variance[_CHANGE] * self.paths <= _EVENTS * spread**2
        size = np.where(spread > 0, spread, size)
        return bool(np.any(is_sparse & (self.paths * target < EXTREMES * size)))


# Compiled, so that a later run need not trace the payoff again.
_no_moments = eqx.filter_jit(no_moments)


class _Tail(NamedTuple):
    """What the levels beyond the last would add."""

    weight: np.ndarray  # of the last change, by extrapolation
    bias: np.ndarray  # what is then left, at most
    noise: np.ndarray  # for each of the last levels, how much of that is its own error


def _tail(changes: Sequence[_Level]) -> _Tail:
    means, errors = (
        np.stack([getattr(x, f)[_CHANGE] for x in changes]) for f in ("mean", "error")
    )
    sizes = np.hypot(means, errors)
    rate = decay_rate(sizes[-4:])
    tail = _Tail(0 * rate, remainders(sizes, rate).max(0), remainders(errors, rate))
    for ratio in (2, 4) if len(changes) > 2 else ():
        # Two ratios in a row must be those of weak order 1 or 2, beyond doubt.
        misses = abs(means[-2:] - means[-3:-1] / ratio)
        doubts = np.hypot(errors[-2:], errors[-3:-1] / ratio)
        is_steady = np.all(misses + 2 * doubts < 0.3 * abs(means[-2:]), axis=0)
        left = np.hypot(misses, doubts)
        bias = np.maximum(left[1], left[0] / (2 * ratio)) / (ratio - 1)
        noise = errors[-3:] / np.array([2 * ratio**2, ratio, 1])[:, None] / (ratio - 1)
        steady = _Tail(0 * rate + 1 / (ratio - 1), bias, noise)
        tail = _Tail(
            *(np.where(is_steady, a, b) for a, b in zip(steady, tail, strict=True))
        )
    return tail


def _weights(changes: Sequence[_Level], base: int, tail: _Tail) -> list[np.ndarray]:
    return [(x.number > base) + tail.weight * (x is changes[-1]) for x in changes]


def _best_base(changes: Sequence[_Level], tail: _Tail, target: np.ndarray) -> int:
    """The level to start from, at which the target is foreseen to cost least."""

    def effort(level: _Level, error: np.ndarray, cost: float) -> float:
        at_one_path = np.max(error / target) ** 2 * level.paths**_GAIN
        return (at_one_path * cost**_GAIN) ** (1 / (1 + _GAIN))

    def total(base: int) -> float:
        # The level above has seen the base's solve too, as its coarse one.
        like = changes[max(base - 1, 0)]
        first = effort(like, like.error[_FINE], changes[0].steps * 2.0 ** (base - 1))
        pairs = zip(changes, _weights(changes, base, tail), strict=True)
        return first + sum(effort(x, w * x.error[_CHANGE], x.cost) for x, w in pairs)

    return min(range(len(changes) + 1), key=total)


def _estimate(
    base: _Level, changes: Sequence[_Level], target: np.ndarray
) -> tuple[MultilevelEstimate, list[_Level], np.ndarray]:
    """With flat entries. Also the levels that count, and each one's error over the
    target."""
    tail = _tail(changes)
    pairs = zip(changes, _weights(changes, base.number, tail), strict=True)
    levels, weights = zip(
        (base, 1 + 0 * target), *((x, w) for x, w in pairs if w.any()), strict=True
    )
    means, errors, variances = (
        np.stack([getattr(x, name)[_CHANGE] for x in levels])
        for name in ("mean", "error", "variance")
    )
    means, errors = means * weights, errors * weights
    error, paths = np.sqrt(np.sum(errors**2, 0)), np.array([x.paths for x in levels])
    estimate = MultilevelEstimate(
        *(
            means.sum(0),
            error,
            tail.bias,
            bool(np.all(np.hypot(error, tail.bias) <= target)),
        ),
        *(np.array([x.steps for x in levels]), paths, means, variances),
        paths * np.array([x.cost for x in levels]),
    )
    return estimate, list(levels), errors / target


def _shaped(estimate: MultilevelEstimate, like: Tree) -> MultilevelEstimate:
    leaves, structure = jax.tree.flatten(like)

    def shaped(flat: np.ndarray) -> Tree:
        parts = np.split(flat, np.cumsum([x.size for x in leaves])[:-1], axis=-1)
        pairs = zip(parts, leaves, strict=True)
        return structure.unflatten(
            [a.reshape(a.shape[:-1] + x.shape)[()] for a, x in pairs]
        )

    names = ("mean", "standard_error", "bias", "level_means", "level_variances")
    return dataclasses.replace(
        estimate, **{x: shaped(getattr(estimate, x)) for x in names}
    )


@eqx.filter_jit
def _zeros_like_payoff(payoff: Callable, bm: LevyGrid) -> Tree:
    like = jax.eval_shape(lambda dt: payoff(bm, dt), jnp.asarray(bm.dt))
    if any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in jax.tree.leaves(like)):
        raise TypeError("`payoff` must be real; got a complex one. Return its two parts.")
    return jax.tree.map(lambda x: jnp.zeros(x.shape), like)


def _flat_target(target_error: Tree, like: Tree) -> np.ndarray:
    try:
        targets = jax.tree.leaves(jax.tree.broadcast(target_error, like))
        pairs = zip(targets, jax.tree.leaves(like), strict=True)
        return np.concatenate([np.broadcast_to(a, x.shape).ravel() for a, x in pairs])
    except ValueError:
        raise ValueError(
            "`target_error` must be one number, or have one for each part of the payoff, "
            f"of shape {checks.shapes(like)}; got {target_error!r}."
        ) from None


def with_sobol_points(problem: Problem, target_error: Tree) -> MultilevelEstimate:
    span = problem.t1 - problem.t0
    bm = LevyGrid(
        problem.t0, problem.t1, span / problem.coarsest_steps, problem.shape, problem.key
    )
    cells = jnp.zeros(
        (problem.coarsest_steps, coordinates.count(bm.shape)),
        coordinates.dtype_of(bm.shape),
    )
    like = _zeros_like_payoff(
        problem.payoff, with_cells(bm, Sampled(cells, cells, cells))
    )
    target, motions = _flat_target(target_error, like), coordinates.count(bm.shape)
    changes = [_Level(problem, i, True, motions) for i in range(1, FIRST_LEVELS)]
    bases: dict[int, _Level] = {}

    def raise_if_not_finite() -> None:
        for level in (
            x for x in (*bases.values(), *changes) if np.any(x.moments.nonfinite)
        ):
            value = shown(changes[-1].mean[_FINE], 6)
            so_far = (
                f" The finite samples at {changes[-1].steps} steps have mean {value}."
            )
            raise nonfinite_error(level.moments, level.number, so_far)

    def base_now(tail: _Tail) -> _Level:
        # Once a base has had real work, a change of mind would waste it.
        kept = [x for x in bases.values() if x.paths > 8 * _SCRAMBLES * _PILOT]
        number = kept[0].number if kept else _best_base(changes, tail, target)
        if number not in bases:
            bases[number] = _Level(problem, number, False, motions)
        return bases[number]

    def is_blind() -> bool:
        """Whether the payoff is random, and yet no two samples have differed."""
        is_flat = not any(np.any(x.spread > 0) for x in (*bases.values(), *changes))
        return is_flat and reads(
            lambda key: changes[0].draw(key, jnp.uint32(0)), problem.key
        )

    while True:
        raise_if_not_finite()
        tail, allowed = _tail(changes), math.sqrt(BIAS_SHARE) * target
        if np.any(is_high := tail.bias > allowed):
            # Add a level, unless the bias may be only the noise of its own estimate.
            is_doubtful = tail.noise > tail.bias / 4
            noise = np.max(
                np.where(is_high & is_doubtful, tail.noise / allowed, 0), axis=1
            )
            noisiest = changes[int(np.argmax(noise)) - len(noise)]
            if noise.any() and not noisiest.is_full:
                noisiest.double()
                continue
            if len(changes) + 1 < problem.max_levels:
                changes.append(_Level(problem, len(changes) + 1, True, motions))
                continue
        base = base_now(tail)
        estimate, levels, errors = _estimate(base, changes, target)
        sizes = np.max([x.spread[_FINE] for x in (base, *changes)], axis=0)
        unsure = [
            x for x in changes[-2:] + levels[1:] if x.may_hide_events(sizes, target)
        ]
        # An entry that has never varied is taken to span the largest range, or 1.
        if base.may_hide_events(np.where(sizes > 0, sizes, max(sizes.max(), 1)), target):
            unsure.append(base)
        if is_blind() and base.paths < 2**20:
            unsure.append(base)
        room = 1 - np.minimum((tail.bias / target) ** 2, BIAS_SHARE)
        is_over = _CAUTION**2 * np.sum(errors**2, axis=0) > room
        gains = np.max(errors**2 * is_over, axis=1) / estimate.level_costs
        wanted = [levels[i] for i in np.argsort(-gains) if gains[i] > 0][:1]
        if not (open_ := [x for x in unsure + wanted if not x.is_full]):
            raise_if_not_finite()
            estimate = dataclasses.replace(
                estimate, converged=estimate.converged and not unsure
            )
            return reported(_shaped(estimate, like), target.min(), is_blind())
        open_[0].double()
