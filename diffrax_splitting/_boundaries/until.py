"""Stops a path where a signed distance reaches zero, also between the ends of a step.

A step only tests whether the path has crossed. Where and when it did is drawn once, after
the loop.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.loops import refusing_derivatives
from .._brownian import nodes
from .._brownian.descent import CROSSING_DRAWS, Source
from .._brownian.normals import normal, uniform
from .._sde.equation import Equation
from .._sde.interval import Address, Interval
from .._util.trees import where
from .._util.types import Scalar, Tree
from .bridge import Bridge, Taken
from .distances import Distances, Which, any_of, is_outside
from .hit import Crossing, Draws, Point
from .randomness import Reach
from .resolution import resolution_of

_TEST, _TIME_NORMAL, _TIME_UNIFORM, _BRIDGE = (range(i, i + 1) for i in CROSSING_DRAWS)
_OF_DERIVATIVE = (
    "A derivative through `until` would be wrong, since randomness reaches the distance: "
    "autodiff holds fixed whether and in which step each path hits. Pass the distance as "
    '`survival` instead, and multiply the payoff by `stats["survival"]`. A mean exit '
    "time is the integral of that chance over time. If no Brownian noise moves the "
    "distance itself, take finite differences on the same keys."
)


class UntilState(NamedTuple):
    last: Taken  # If the path stopped between steps, this one has no length.
    has_stopped: Array
    has_crossed: Which  # within that step
    is_unresolved: Array  # whether it stopped since it may or may not have crossed

    @property
    def is_inside(self) -> Array:
        return ~self.has_stopped


class Stop(NamedTuple):
    """Where a path ended, if a boundary stopped it."""

    has_stopped: Array
    t: Array  # on the solver's clock
    y: Tree
    cell: Array  # of the schedule, in which that was
    num_cells: Array  # that the path entered


@dataclasses.dataclass(frozen=True)
class Until:
    distances: Distances
    reach: Reach
    seed: tuple[Array, Array]

    def initial_state(self, t: Scalar) -> UntilState:
        y0 = self.distances.equation.y
        is_beyond = is_outside(self.distances(t, y0))
        return UntilState(
            last=Taken.at(t, y0),
            has_stopped=jnp.any(is_beyond),
            has_crossed=jnp.zeros_like(is_beyond),
            is_unresolved=jnp.zeros((), bool),
        )

    def at_point(
        self, equation: Equation, interval: Interval, point: Tree, state: UntilState
    ) -> UntilState:
        t, y = point
        stops = self.distances.on(equation).any_is_outside(t, y)
        here = Taken.at(t, y, interval.address)
        return state._replace(last=where(stops, here, state.last), has_stopped=stops)

    def across(
        self, equation: Equation, interval: Interval, ends: Tree, state: UntilState
    ) -> UntilState:
        bridge = Bridge(
            self.distances.on(equation), *lax.stop_gradient((interval, *ends))
        )
        resolution = resolution_of(bridge, lax.stop_gradient(bridge.ends().exponents()))
        chances = jnp.exp(-resolution.exponents)
        assert interval.address is not None
        has_dipped = self._draw(interval.address, _TEST, chances, uniform) < chances
        has_crossed = (has_dipped | is_outside(bridge.after)).astype(chances.dtype)
        has_crossed = equation.reused(has_crossed, interval) > 0
        is_sure = any_of((has_crossed & ~resolution.is_unresolved) | bridge.is_outside)
        stops = is_sure | any_of(has_crossed)
        following = UntilState(
            Taken.of(interval, *ends), stops, has_crossed, stops & ~is_sure
        )
        return where(state.has_stopped, state, following)

    def stop(self, state: UntilState, equation_in: Callable[[Array], Equation]) -> Stop:
        last = state.last
        distances = self.distances.on(equation_in(last.cell))
        bridge = Bridge(distances, last.interval, last.y0, last.y1)
        draws = Draws(
            of_time=self._draw(last.address, _TIME_NORMAL, bridge.before, normal),
            of_root=self._draw(last.address, _TIME_UNIFORM, bridge.before, uniform),
            of_state=self._draw(last.address, _BRIDGE, bridge.response.no_noise, normal),
        )
        before = bridge.before
        if self.reach.at_all.any():
            read = distances.arrays_read(last.interval.t1, last.y1)
            before, *_ = refusing_derivatives(
                (before, bridge.spreads, read), _OF_DERIVATIVE
            )
        at_start = jnp.any(is_outside(before))
        is_within = jnp.any(state.has_crossed) & ~at_start
        within = Crossing(bridge, state.has_crossed, draws).point(is_within)
        start = Point(jnp.asarray(last.interval.t0), last.y0)
        end = Point(jnp.asarray(last.interval.t1), last.y1)
        hit = where(is_within, within, where(at_start, start, end))
        return Stop(
            has_stopped=state.has_stopped,
            t=hit.t,
            y=hit.y,
            cell=last.cell,
            num_cells=last.cell + (last.address.size_or_one() > 0),
        )

    def _draw(self, address: Address, draw: range, like: Array, law: Callable) -> Array:
        """Random numbers of this step's own, as many as `like` has."""
        seed = (self.seed[0][None], self.seed[1][None])
        source = Source(seed, jnp.arange(len(like), dtype=jnp.uint32))
        size = address.size_or_one()
        size = jnp.where(size > 0, size, 1)
        dtype = np.dtype(like.dtype)
        [values] = nodes.draw(source, size, address.index, draw, dtype, law)
        return values
