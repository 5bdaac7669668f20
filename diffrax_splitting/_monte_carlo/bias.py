"""The bias that is left beyond the last level of a multilevel estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .levels import CHANGE, Level


def decay_rate(sizes: np.ndarray) -> np.ndarray | float:
    """By how many powers of two the corrections fall from one level to the next."""
    logs = np.log2(np.maximum(sizes, np.finfo(float).tiny))
    return np.clip(-np.polyfit(np.arange(len(logs)), logs, 1)[0], 0.5, 2)


def remainders(sizes: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
    """The sum of the levels not taken, as each of the last corrections foretells it. The
    last may be small by chance, so the two before it have a say."""
    last = sizes[-3:]
    behind = np.arange(len(last))[::-1].reshape(-1, *[1] * (last.ndim - 1))
    return last * 2.0 ** (-rate * behind) / (2**rate - 1)


class Tail(NamedTuple):
    """What the levels beyond the last would add."""

    weight: np.ndarray  # of the last change, by extrapolation
    bias: np.ndarray  # what is then left, at most
    noise: np.ndarray  # for each of the last levels, how much of that is its own error


def tail_of(changes: Sequence[Level], may_extrapolate: bool) -> Tail:
    means = np.stack([level.mean[CHANGE] for level in changes])
    errors = np.stack([level.error[CHANGE] for level in changes])
    sizes = np.hypot(means, errors)
    rate = decay_rate(sizes[-4:])
    tail = Tail(
        np.zeros_like(rate), remainders(sizes, rate).max(0), remainders(errors, rate)
    )
    for ratio in (2, 4) if may_extrapolate and len(changes) > 2 else ():
        # Two ratios in a row must be those of weak order 1 or 2, beyond doubt.
        misses = abs(means[-2:] - means[-3:-1] / ratio)
        doubts = np.hypot(errors[-2:], errors[-3:-1] / ratio)
        is_steady = np.all(misses + 2 * doubts < 0.3 * abs(means[-2:]), axis=0)
        left = np.hypot(misses, doubts)
        bias = np.maximum(left[1], left[0] / (2 * ratio)) / (ratio - 1)
        noise = errors[-3:] / np.array([2 * ratio**2, ratio, 1])[:, None] / (ratio - 1)
        steady = Tail(np.full_like(rate, 1 / (ratio - 1)), bias, noise)
        tail = Tail(
            *(np.where(is_steady, a, b) for a, b in zip(steady, tail, strict=True))
        )
    return tail
