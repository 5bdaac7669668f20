"""Warns, while tracing, of steps that a Brownian path answers right but slowly."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import diffrax as dfx
import jax.numpy as jnp

from .._brownian.base import AbstractLevyPath
from .._brownian.motion import LevyTree
from .._checks import is_traced
from .._types import Scalar
from .controls import paths_in
from .seam import adjoint_depth, first_step, known, unwrap

# A time is cheap if the descent reaches it within this many levels.
_SHALLOW = 12


def _warn(reason: str, line: str) -> None:
    message = (
        f"These steps are slow: {reason}, so each descends a tree in full. The result is "
        f"right. For speed, write {line}."
    )
    warnings.warn(message, UserWarning, stacklevel=2)


def _known_paths(terms: Any) -> Iterator[tuple[AbstractLevyPath, float]]:
    """Our paths whose cells are plain numbers, each with the direction of the solve."""
    if not isinstance(terms, dfx.AbstractTerm) or adjoint_depth(terms):
        return
    for term, direction in unwrap(terms):
        if (sign := known(direction)) is None:
            return
        for path in paths_in(term):
            # A tree with a tolerance is meant for any steps, and stops early.
            is_exact = getattr(path, "tol", None) is None
            if (
                isinstance(path, AbstractLevyPath)
                and is_exact
                and not is_traced(path._layout())
            ):
                yield path, float(sign)


def _is_cheap(path: AbstractLevyPath, start: float, step: float, eps: float) -> bool:
    """Whether steps from `start` end on nodes that are not far below their own length."""
    origin, _, width = map(float, path._layout())
    unit = width * 2.0 ** min(math.floor(math.log2(abs(step) / width)), 0)
    unit /= 2 ** (_SHALLOW if eps < 1e-10 else 3)
    slack = 8 * eps * (abs(origin) + abs(start) + abs(step))
    return all(abs(math.remainder(x, unit)) <= slack for x in (start - origin, step))


def _range(sign: float, start: float, end: float) -> str:
    return "{:.15g}, {:.15g}".format(*sorted((sign * start + 0, sign * end + 0)))


def warn_if_off_grid(terms: Any, t0: Scalar, t1: Scalar) -> None:
    """For a solver's `init`, which gets the times of the first step."""
    first = first_step(t0, t1)
    if first is None or not 0 < first[1] < first[2] - first[0]:
        return
    (start, dt, end), eps = first, float(jnp.finfo(jnp.result_type(t1)).eps)
    count = math.ceil((end - start) / dt * (1 - 4 * eps)) if math.isfinite(end) else None
    even = dt if count is None else (end - start) / count
    is_even = abs(even - dt) <= 8 * eps * max(dt, abs(start) / (count or 1))
    step = f"{dt:.15g}" if is_even else f"{end - start:.15g} / {count}"
    for path, sign in _known_paths(terms):
        span = _range(sign, start, end).replace("inf", "jnp.inf")
        line = (
            f"`LevyGrid({span}, {step}, shape, key)` and `dt0={'-' * (sign < 0)}{step}`"
        )
        if isinstance(path, LevyTree):
            line += ", or under `PIDController` give the tree a `tol`"
        if not is_even:
            return _warn(
                f"`dt0={dt:g}` does not divide the span, and Diffrax evens it out", line
            )
        if not _is_cheap(path, sign * start, sign * dt, eps):
            return _warn(
                f"steps of {dt:g} miss the cells of the `{type(path).__name__}`", line
            )
        if count is None and eps > 1e-10 and math.frexp(dt)[0] != 0.5:
            power = f"2**{math.floor(math.log2(dt))}"
            line = f"a finite `t1`, or {power} for both `dt0` and the grid's `dt`"
            return _warn(
                "in float32 the times of an endless solve drift off the grid", line
            )


def warn_if_not_nodes(terms: Any, t0: Scalar, t1: Scalar) -> None:
    """For a dyadic controller's `init`, which gets the times of the whole solve."""
    start, end = known(t0), known(t1)
    if start is None or end is None or not 0 < end - start < math.inf:
        return
    eps, start, end = float(jnp.finfo(start.dtype).eps), float(start), float(end)
    for path, sign in _known_paths(terms):
        if not _is_cheap(path, sign * start, sign * (end - start) / 2**10, eps):
            line = f"`LevyTree({_range(sign, start, end)}, None, shape, key)`"
            return _warn(
                f"halving the solve's span misses the `{type(path).__name__}`'s nodes",
                line,
            )
