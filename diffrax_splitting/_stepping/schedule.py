"""The schedule of a solve: the cells into which it divides the gaps between its times.

A fixed step is one cell. Adaptive steps have one cell in each gap, which they halve.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._brownian.times import Times, Vector, in_order
from .._sde.interval import ABRUPT_GROWTH
from .._util import checks
from .._util.types import Scalar

_MOST_TABULATED = 2**14
_MOST_IF_TRACED = 2**20
_MOST_COUNTED = 2**30  # Counts are 32-bit integers.
_MOST_ATTEMPTS = 2**13
# More attempts buy so much more accuracy from this strong order on, that it gets them.
_HIGH_ORDER = 1.5
_MORE_ATTEMPTS = 3 * _MOST_ATTEMPTS
_RESERVE = 2**10
# Times are coarse if their rounding is this share of a gap. Beyond the second, a field
# that reads them would be wrong.
_COARSE = 1e-3
_TOO_COARSE = 0.05


class Count(enum.Enum):
    """How the count of steps stands to the bound that a loop is compiled for."""

    EXACT = enum.auto()
    NEAR = enum.auto()  # above a quarter of it
    UNKNOWN = enum.auto()


class Resolution(enum.Enum):
    """How well the dtype holds the times."""

    FINE = enum.auto()
    COARSE = enum.auto()
    TOO_COARSE = enum.auto()


class ListedStep(NamedTuple):
    """A step of the schedule, or several on a first axis."""

    t0: Array
    t1: Array
    length: Array
    cell: Array  # its number in the order of the solve
    gap: Array
    starts_gap: Array
    ends_gap: Array
    is_last: Array
    is_spare: Array  # whether it repeats the last, to fill a block


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array
    longest_step: Array | None
    # The last attempts, which finish a path whatever its error. With none, it stops.
    reserve: int


class Schedule(eqx.Module):
    """Equal cells within each gap.

    Attributes:
        times: The listed times.
        before: How many cells come before each time, in the order of time.
        bound: On the steps, or on the attempts of adaptive steps.
        tolerance: For adaptive steps.
        table: Every cell and a spare one, if they were worked out before tracing.
        may_grow_abruptly: Whether a step may be over `ABRUPT_GROWTH` times the last.
    """

    times: Times
    before: Vector
    bound: int = eqx.field(static=True)
    count: Count = eqx.field(static=True)
    resolution: Resolution = eqx.field(default=Resolution.FINE, static=True)
    tolerance: Tolerance | None = None
    table: ListedStep | None = None
    may_grow_abruptly: bool = eqx.field(default=True, static=True)

    @property
    def total(self) -> Any:
        return self.before[-1]

    @property
    def first(self) -> Vector:
        """How many cells come before each time, in the order of the solve."""
        counts = in_order(self.before, self.times.direction)
        return abs(counts - counts[0])

    @property
    def solver_times(self) -> Array:
        """The listed times, negated if need be so that they increase."""
        return self.times.direction * jnp.asarray(self.times.ts)

    def attempts(self, strong_order: float) -> int:
        """The bound of adaptive steps, for a solver of this order."""
        is_default = self.tolerance is not None and self.tolerance.reserve > 0
        gets_more = is_default and strong_order >= _HIGH_ORDER
        return self.bound + (_MORE_ATTEMPTS if gets_more else 0)

    def tabulated(self, size: int) -> "Schedule":
        numbers = np.arange(size + 1, dtype=np.int32)
        return dataclasses.replace(self, table=self._worked_out(numbers))

    def from_zero(self) -> "Schedule":
        return dataclasses.replace(self, times=self.times.from_zero(), table=None)

    def steps(self, numbers: Array) -> ListedStep:
        """Any number past the last step gives that step again, as a spare one."""
        if self.table is None:
            return self._worked_out(numbers)
        return ListedStep(*(jnp.take(x, numbers, mode="clip") for x in self.table))

    def cells(self, count: int) -> tuple[Array, Array]:
        """The ends and the lengths of all `count` steps, in the order of time."""
        steps = self.steps(jnp.arange(count, dtype=jnp.int32))
        direction = self.times.direction
        ends = direction * jnp.append(steps.t0[0], steps.t1)
        return in_order(ends, direction), in_order(steps.length, direction)  # pyright: ignore[reportReturnType]

    def gap_of(self, cell: Vector) -> Any:
        xp = checks.numpy_for(self.before, cell)
        return xp.searchsorted(xp.asarray(self.first)[:-1], cell, "right") - 1

    @jax.numpy_dtype_promotion("standard")
    def _worked_out(self, number: Vector) -> ListedStep:
        xp = checks.numpy_for(self.times, self.before, number)
        direction = self.times.direction
        ts = direction * xp.asarray(self.times.ts)
        first = xp.asarray(self.first)
        cell = xp.clip(number, 0, xp.maximum(self.total - 1, 0))
        gap = self.gap_of(cell)
        count = xp.maximum(first[gap + 1] - first[gap], 1)
        gaps = xp.asarray(in_order(self.times.gaps, direction))
        length = gaps[gap] / count.astype(ts.dtype)
        within = (cell - first[gap]).astype(ts.dtype)
        ends_gap = cell + 1 >= first[gap + 1]
        return ListedStep(
            t0=ts[gap] + within * length,
            # The end of a gap is read from the times, so that `t == 2.0` holds there.
            t1=xp.where(ends_gap, ts[gap + 1], ts[gap] + (within + 1) * length),
            length=length,
            cell=cell.astype(ts.dtype),
            gap=gap.astype(np.int32),
            starts_gap=cell == first[gap],
            ends_gap=ends_gap,
            is_last=cell + 1 >= self.total,
            is_spare=number >= self.total,
        )


def _resolution(times: Times) -> Resolution:
    if checks.is_traced(times) or not times.elapsed[-1]:
        return Resolution.FINE
    mean_gap = times.elapsed[-1] / times.rank[-1]
    share = np.spacing(np.max(abs(times.ts))) / mean_gap
    if share > _TOO_COARSE:
        return Resolution.TOO_COARSE
    return Resolution.COARSE if share > _COARSE else Resolution.FINE


def _check_count(count: float | int, times: Times) -> None:
    most = min(2 ** (jnp.finfo(times.ts.dtype).nmant + 1), 2**30)
    if count > most:
        raise ValueError(
            f"A solve may take {most} steps with times in {times.ts.dtype}; got "
            f"{count:.10g}. Raise `dt` or lower `steps`, or turn on `jax_enable_x64`. To "
            "solve in legs, give each its own key from `jax.random.split`, or pass them "
            "all one Brownian path."
        )


def _grows_abruptly(schedule: Schedule) -> bool:
    counts = np.diff(schedule.before)
    lengths = schedule.times.gaps[counts > 0] / counts[counts > 0]
    lengths = in_order(lengths, schedule.times.direction)
    return bool(np.any(lengths[1:] > ABRUPT_GROWTH * lengths[:-1]))


def _with_what_is_known(schedule: Schedule, size: int) -> Schedule:
    schedule = dataclasses.replace(schedule, resolution=_resolution(schedule.times))
    if checks.is_traced((schedule.times, schedule.before)):
        return schedule
    if schedule.tolerance is None:
        schedule = dataclasses.replace(
            schedule, may_grow_abruptly=_grows_abruptly(schedule)
        )
    return schedule if size > _MOST_TABULATED else schedule.tabulated(size)


def _by_count(times: Times, steps: int) -> Schedule:
    _check_count(steps, times)
    if steps < len(times.gaps):
        gaps = times.rank[-1]
        message = (
            f"`steps` must be at least the number of gaps between different times, "
            f"{checks.describe(gaps)}; got {steps}. Every time ends a step, so take more "
            "steps, or give `Normals` more rows."
        )
        times = times._replace(rank=checks.require(times.rank, gaps <= steps, message))
    schedule = Schedule(times, times.steps_in_all(steps), steps, Count.EXACT)
    return _with_what_is_known(schedule, steps)


def _by_length(times: Times, dt: Scalar, max_steps: int | None) -> Schedule:
    if checks.is_traced((times, dt)):
        bound = max_steps or _MOST_IF_TRACED
        before = times.steps_of_length(dt, bound + 1)
        return _with_what_is_known(Schedule(times, before, bound, Count.UNKNOWN), bound)
    before = times.steps_of_length(dt, 2**30)
    # A power of four, so that other times seldom compile again.
    bound = 1
    while bound < before[-1]:
        bound *= 4
    return _with_what_is_known(Schedule(times, before, bound, Count.NEAR), bound)


def schedule_for(
    times: Times, *, dt: Any, steps: Any, rtol: Any, atol: Any, max_steps: Any
) -> Schedule:
    """From the arguments of `solve`, which are checked."""
    given = {"dt": dt, "steps": steps, "rtol": rtol, "atol": atol}
    names = [name for name, value in given.items() if value is not None]
    if names not in (["dt"], ["steps"], ["rtol", "atol"], ["dt", "rtol", "atol"]):
        raise ValueError(
            "`solve` takes one of `dt` (the longest step), `steps` (their number), or "
            "both `rtol` and `atol` (to adapt them, with or without `dt`); got "
            f"{' and '.join(names) or 'none'}."
        )
    if max_steps is not None:
        max_steps = min(checks.count("max_steps", max_steps), _MOST_COUNTED)
    if steps is not None:
        return _by_count(times, checks.count("steps", steps))

    fewest = 0.0
    if dt is not None:
        dt = checks.positive("dt", checks.scalar("dt", dt))
        if not checks.is_traced((times, dt)):
            fewest = float(times.elapsed[-1]) / float(dt)
            _check_count(fewest, times)
    if dt is not None and rtol is None:
        return _by_length(times, dt, max_steps)

    rtol = checks.non_negative("rtol", checks.scalar("rtol", rtol))
    atol = checks.non_negative("atol", checks.scalar("atol", atol))
    message = "One of `rtol` and `atol` must be positive; got 0 for both."
    rtol, atol = checks.require((rtol, atol), rtol + atol > 0, message)
    tolerance = Tolerance(
        rtol=jnp.asarray(rtol, times.ts.dtype),
        atol=jnp.asarray(atol, times.ts.dtype),
        longest_step=None if dt is None else jnp.asarray(dt, times.ts.dtype),
        reserve=0 if max_steps else _RESERVE + len(times.gaps),
    )
    # The attempts that `dt` needs are added in multiples, to compile again only seldom.
    attempts = _MOST_ATTEMPTS * (1 + round(fewest / _MOST_ATTEMPTS)) + len(times.gaps)
    bound = max_steps or attempts + tolerance.reserve
    schedule = Schedule(times, times.rank, bound, Count.UNKNOWN, tolerance=tolerance)
    return _with_what_is_known(schedule, len(times.gaps))
