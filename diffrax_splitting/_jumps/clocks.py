"""The jumps alone, over half a step in which only a linear drift moves the state.

Each kind has a clock, which runs down at its rate and makes a jump when it reaches zero
(Anderson, J. Chem. Phys. 127, 2007).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._analysis.dependence import reads
from .._backend.compiler import on_every_device
from .._backend.loops import bounded_loop, stopping_loop
from .._backend.tuning import Lanes
from .._brownian import coordinates
from .._sde.equation import Equation
from .._sde.interval import Interval
from .._util.special import root
from .._util.trees import add, difference, subtract, total, where
from .._util.types import Flag, Tree
from . import draws
from .decay import LinearDecay, Relaxing
from .jumps import Jumps, after_jump, checked_derivative, rate_of

# A derivative is quickest for the first few jumps of half a step. Nested scans take more.
_STAGES = [(2,), (1, 32, 32, 32)]
MOST_JUMPS = 32**3
_GAUSS = (1 / 2 - 12**-0.5, 1 / 2 + 12**-0.5)


class Clocks(NamedTuple):
    """What a path carries from step to step. A rejected step just puts it back."""

    left: Float[Array, " kinds"]  # of each unit exponential
    counts: Int[Array, " kinds"]
    # Of the jumps so far, with their times held fixed. Only its derivative is used.
    log_likelihood: Array
    has_bad_rate: Array
    has_exploded: Array

    @classmethod
    def at_start(cls, seed: draws.Seed, num_kinds: int, y: Tree) -> "Clocks":
        dtype = coordinates.dtype_of(y)
        counts = jnp.zeros(num_kinds, jnp.int32)
        left = draws.wait(seed, jnp.arange(num_kinds), counts, dtype)
        no = jnp.zeros((), bool)
        return cls(left, counts, jnp.zeros((), dtype), no, no)

    @property
    def has_failed(self) -> Array:
        return self.has_bad_rate | self.has_exploded


class Watcher(NamedTuple):
    """How the boundaries see each jump."""

    at_point: Callable[[Array, Tree, Tree], Tree]  # from `(t, y, watched)`, to the next
    has_stopped: Callable[[Tree], Flag]


class Moment(NamedTuple):
    """A path within half a step."""

    y: Tree
    transient: Tree  # the part of `y` that a linear drift damps, if there is one
    watched: Tree  # what the `Watcher` keeps
    clocks: Clocks
    share: Array  # of the half step that has passed
    # The kind whose jump comes now. It is -1 if the half step is over, and the number of
    # kinds if the rates must only be read again.
    due: Array
    last_jump: Array | None  # its share, if the rates follow a decay


class _Rates(NamedTuple):
    """The jumps to expect in half a step, as lines over the share `length` of it."""

    first: Float[Array, " kinds"]
    slope: Float[Array, " kinds"] | None
    length: Array

    def at(self, passed: Array) -> Array:
        return self.first if self.slope is None else self.first + self.slope * passed

    def integral(self, passed: Array) -> Array:
        return passed * self.at(passed / 2)

    def waits(self, left: Array) -> Array:
        """Until the integrals reach `left`."""
        mean = self.first
        if self.slope is not None:
            square = self.first**2 + 2 * self.slope * left
            mean = jnp.where(square > 0, (self.first + root(square)) / 2, 0)
        return jnp.where(mean > 0, left / jnp.where(mean > 0, mean, 1), jnp.inf)


def _is_due(moment: Moment) -> Array:
    return moment.due >= 0


@dataclasses.dataclass(frozen=True)
class HalfStep:
    kinds: tuple[Jumps, ...]
    seed: draws.Seed
    watcher: Watcher
    equation: Equation
    interval: Interval  # of the whole step
    start: float  # as a share of that
    decay: LinearDecay | None

    def run(self, start: Relaxing, watched: Tree, clocks: Clocks) -> Moment:
        """If nothing jumps, this reads each rate once and draws nothing."""
        zero = jnp.zeros_like(clocks.log_likelihood)
        first = Moment(
            y=start.y,
            transient=start.transient,
            watched=watched,
            clocks=clocks,
            share=zero,
            due=jnp.zeros((), jnp.int32),
            last_jump=zero if self._rates_follow_decay() else None,
        )
        return stopping_loop(
            _is_due,
            self._turn,
            on_every_device(self._waited(first)),
            width=Lanes.for_jumping,
            derivable=lambda turn, first, _: bounded_loop(_is_due, turn, first, _STAGES),
        )

    def _rates_follow_decay(self) -> bool:
        t, y, args = self.equation.t, self.equation.y, self.equation.args
        return self.decay is not None and reads(
            lambda y: [rate_of(kind, t, y, args) for kind in self.kinds], y
        )

    def _turn(self, number: Array, before: Moment) -> Moment:
        after = self._jumped(before)
        if before.last_jump is not None:
            after = where(before.due < len(self.kinds), after, before)
        clocks = after.clocks._replace(has_exploded=number + 1 >= MOST_JUMPS)
        return where(_is_due(before), self._waited(after._replace(clocks=clocks)), before)

    def _time(self, share: Array) -> Array:
        interval = self.interval
        share = self.start + share.astype(jnp.result_type(interval.t0)) / 2
        return jnp.clip(interval.t0 + share * interval.h, interval.start, interval.end)

    def _expected(self, y: Tree, dtype: DTypeLike) -> Float[Array, " kinds"]:
        # The time is the same after each jump, or the count would be biased.
        t = self.interval.at(self.start + 1 / 4)
        duration = jnp.asarray(self.interval.h / 2, dtype)

        def of(kind: Jumps) -> Array:
            rate = rate_of(kind, t, y, self.equation.args).astype(dtype)
            return checked_derivative(kind, rate * duration)

        return jnp.stack([of(kind) for kind in self.kinds])

    def _rates(self, now: Moment) -> tuple[_Rates, Array]:
        """From now on, and whether they are all finite and not negative."""
        dtype = now.share.dtype
        if self.decay is None or now.last_jump is None:
            rates = self._expected(now.y, dtype)
            return _Rates(rates, None, 1 - now.share), _are_rates(rates)

        # A decay slows, so the stretches over which it is nearly a line grow.
        stretch = (1 / self.decay.fastest.astype(dtype) + now.share - now.last_jump) / 2
        length = jnp.minimum(stretch, 1 - now.share)
        early, late = (
            self._expected(
                self.decay.relaxed(Relaxing(now.y, now.transient), x * length).y, dtype
            )
            for x in _GAUSS
        )
        mean = (early + late) / 2
        change = jnp.clip((late - early) / (_GAUSS[1] - _GAUSS[0]), -2 * mean, 2 * mean)
        slope = change / jnp.where(length > 0, length, 1)
        return _Rates(mean - change / 2, slope, length), _are_rates(early) & _are_rates(
            late
        )

    def _waited(self, now: Moment) -> Moment:
        """Runs the clocks down to the next jump, or as far as the rates are known."""
        clocks = now.clocks
        rates, are_good = self._rates(now)
        is_idle = clocks.has_failed | self.watcher.has_stopped(now.watched)
        is_bad = ~is_idle & ~are_good
        none = jax.tree.map(jnp.zeros_like, rates)._replace(length=1 - now.share)
        rates = where(is_idle | is_bad, none, rates)
        fixed = lax.stop_gradient(rates)

        kind, wait = _soonest(fixed.waits(clocks.left))
        jumps = wait < fixed.length
        passed = jnp.where(jumps, wait, fixed.length)
        is_jumping = jumps & (jnp.arange(len(self.kinds)) == kind)
        # It is zero, and has the derivatives of log λ at a jump, less ∫λ dt.
        change = subtract(rates, fixed)
        at_jump = jnp.where(
            is_jumping & (fixed.at(passed) > 0), fixed.at(passed), jnp.inf
        )
        score = total(
            list(jnp.log1p(change.at(passed) / at_jump) - change.integral(passed))
        )
        clocks = clocks._replace(
            left=jnp.maximum(clocks.left - fixed.integral(passed), 0),
            log_likelihood=clocks.log_likelihood + score,
            has_bad_rate=clocks.has_bad_rate | is_bad,
        )
        if self.decay is not None:
            y, transient = self.decay.relaxed(Relaxing(now.y, now.transient), passed)
            now = now._replace(y=y, transient=transient)
        if_no_jump = jnp.where(fixed.length < 1 - now.share, len(self.kinds), -1)
        due = jnp.where(jumps, kind, if_no_jump).astype(jnp.int32)
        return now._replace(clocks=clocks, share=now.share + passed, due=due)

    def _jumped(self, now: Moment) -> Moment:
        clocks = now.clocks
        is_due = jnp.arange(len(self.kinds)) == now.due
        number = total(list(jnp.where(is_due, clocks.counts, 0)))
        key = draws.key_of_effect(self.seed, now.due, number)
        t = self._time(now.share)
        y = now.y
        for i, kind in enumerate(self.kinds):
            y = after_jump(kind, t, y, self.equation.args, key=key, is_due=is_due[i])

        wait = draws.wait(self.seed, now.due, number + 1, clocks.left.dtype)
        clocks = clocks._replace(
            left=jnp.where(is_due, wait, clocks.left),
            counts=clocks.counts + is_due.astype(jnp.int32),
        )
        if self.decay is not None:
            now = now._replace(transient=add(now.transient, 1, difference(y, now.y)))
        if now.last_jump is not None:
            now = now._replace(last_jump=now.share)
        watched = self.watcher.at_point(t, y, now.watched)
        return now._replace(y=y, watched=watched, clocks=clocks)


def _are_rates(values: Array) -> Array:
    return jnp.all((values >= 0) & (values < jnp.inf))


def _soonest(waits: Array) -> tuple[Array, Array]:
    if len(waits) == 1:
        return jnp.zeros((), jnp.int32), waits[0]
    return jnp.argmin(waits).astype(jnp.int32), jnp.min(waits)
