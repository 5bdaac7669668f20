"""The jumps alone, over half a step in which nothing else moves the state.

Each kind has a clock, which runs down at its rate and makes a jump when it reaches zero
(Anderson, J. Chem. Phys. 127, 2007).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend.compiler import on_every_device
from .._backend.loops import bounded_loop, stopping_loop
from .._backend.tuning import Lanes
from .._brownian import coordinates
from .._sde.equation import Equation
from .._sde.interval import Interval
from .._util.trees import total, where
from .._util.types import Flag, Tree
from . import draws
from .jumps import Jumps, after_jump, checked_derivative, rate_of

# A derivative is quickest for the first few jumps of half a step. Nested scans take more.
_STAGES = [(2,), (1, 32, 32, 32)]
MOST_JUMPS = 32**3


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
    watched: Tree  # what the `Watcher` keeps
    clocks: Clocks
    share: Array  # of the half step that has passed
    due: Array  # the kind whose jump comes now, or -1 if the half step is over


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

    def run(self, y: Tree, watched: Tree, clocks: Clocks) -> Moment:
        """If nothing jumps, this reads each rate once and draws nothing."""
        zero = jnp.zeros_like(clocks.log_likelihood)
        first = Moment(y, watched, clocks, zero, due=jnp.zeros((), jnp.int32))
        first = on_every_device(self._waited(first))
        return stopping_loop(
            _is_due,
            self._turn,
            first,
            width=Lanes.for_jumping,
            derivable=lambda turn, first, _: bounded_loop(_is_due, turn, first, _STAGES),
        )

    def _turn(self, number: Array, before: Moment) -> Moment:
        after = self._jumped(before)
        clocks = after.clocks._replace(has_exploded=number + 1 >= MOST_JUMPS)
        return where(_is_due(before), self._waited(after._replace(clocks=clocks)), before)

    def _time(self, share: Array) -> Array:
        interval = self.interval
        share = self.start + share.astype(jnp.result_type(interval.t0)) / 2
        return jnp.clip(interval.t0 + share * interval.h, interval.start, interval.end)

    def _waited(self, now: Moment) -> Moment:
        """Runs the clocks down to the next jump, or to the end of the half step."""
        clocks = now.clocks
        dtype = clocks.left.dtype
        t = self._time((now.share + 1) / 2)

        def expected(kind: Jumps) -> Array:
            rate = rate_of(kind, t, now.y, self.equation.args).astype(dtype)
            return checked_derivative(
                kind, rate * jnp.asarray(self.interval.h / 2, dtype)
            )

        # These count the jumps to expect in half a step.
        rates = jnp.stack([expected(kind) for kind in self.kinds])
        is_idle = clocks.has_failed | self.watcher.has_stopped(now.watched)
        is_bad = ~is_idle & ~jnp.all((rates >= 0) & (rates < jnp.inf))
        rates = jnp.where(is_idle | is_bad, 0, rates)
        fixed = lax.stop_gradient(rates)

        waits = jnp.where(
            fixed > 0, clocks.left / jnp.where(fixed > 0, fixed, 1), jnp.inf
        )
        kind, wait = _soonest(waits)
        jumps = wait < 1 - now.share
        passed = jnp.where(jumps, wait, 1 - now.share)
        is_jumping = jumps & (jnp.arange(len(self.kinds)) == kind)
        # It is zero, and has the derivatives of log λ at a jump, less ∫λ dt.
        change = rates - fixed
        relative = jnp.where(is_jumping, change / jnp.where(fixed > 0, fixed, 1), 0)
        score = total(list(jnp.log1p(relative) - passed * change))
        clocks = clocks._replace(
            left=jnp.maximum(clocks.left - passed * fixed, 0),
            log_likelihood=clocks.log_likelihood + score,
            has_bad_rate=clocks.has_bad_rate | is_bad,
        )
        return Moment(
            now.y, now.watched, clocks, now.share + passed, jnp.where(jumps, kind, -1)
        )

    def _jumped(self, now: Moment) -> Moment:
        clocks = now.clocks
        is_due = jnp.arange(len(self.kinds)) == now.due
        number = total(list(jnp.where(is_due, clocks.counts, 0)))
        key = draws.key_of_effect(self.seed, now.due, number)
        t = self._time(now.share)
        y = now.y
        for i, kind in enumerate(self.kinds):
            y = where(is_due[i], after_jump(kind, t, now.y, self.equation.args, key), y)

        wait = draws.wait(self.seed, now.due, number + 1, clocks.left.dtype)
        clocks = clocks._replace(
            left=jnp.where(is_due, wait, clocks.left),
            counts=clocks.counts + is_due.astype(jnp.int32),
        )
        watched = self.watcher.at_point(t, y, now.watched)
        return now._replace(y=y, watched=watched, clocks=clocks)


def _soonest(waits: Array) -> tuple[Array, Array]:
    if len(waits) == 1:
        return jnp.zeros((), jnp.int32), waits[0]
    return jnp.argmin(waits).astype(jnp.int32), jnp.min(waits)
