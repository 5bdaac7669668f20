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

from .._brownian import nodes
from .._brownian.descent import CROSSING_DRAWS, Source
from .._brownian.normals import normal, uniform
from .._sde.equation import Equation
from .._sde.interval import Address, Interval
from .._util import checks
from .._util.trees import where
from .._util.types import Field, Scalar, Tree
from .bridge import Bridge, Taken
from .distances import Distances, Which, any_of, is_outside, least
from .hit import Crossing, Draws, Point

_TEST, _TIME_NORMAL, _TIME_UNIFORM, _BRIDGE = (range(i, i + 1) for i in CROSSING_DRAWS)
_OF_DERIVATIVE = (
    "A derivative through `until` holds fixed whether each path hits, so it misses the "
    "change in the chance of a hit. For the derivative of a mean, pass the distance as "
    '`survival` instead, and multiply the payoff by `stats["survival"]`.'
)


class UntilState(NamedTuple):
    last: Taken  # If the path stopped between steps, this one has no length.
    has_stopped: Array
    has_crossed: Which  # within that step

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
    distance: Field
    seed: tuple[Array, Array]

    def distances(self, equation: Equation) -> Distances:
        return Distances("until", self.distance, equation)

    def initial_state(self, equation: Equation, t: Scalar) -> UntilState:
        is_beyond = is_outside(self.distances(equation)(t, equation.y))
        return UntilState(
            last=Taken.at(t, equation.y),
            has_stopped=jnp.any(is_beyond),
            has_crossed=jnp.zeros_like(is_beyond),
        )

    def at_point(self, equation: Equation, here: Taken, state: UntilState) -> UntilState:
        """`here` is a step of no length."""
        stops = self.distances(equation).any_is_outside(here.interval.t0, here.y0)
        return state._replace(last=where(stops, here, state.last), has_stopped=stops)

    def across(
        self, equation: Equation, interval: Interval, ends: Tree, state: UntilState
    ) -> UntilState:
        bridge = Bridge(self.distances(equation), *lax.stop_gradient((interval, *ends)))
        assert interval.address is not None
        chances = jnp.exp(-bridge.exponents())
        has_dipped = self._draw(interval.address, _TEST, chances, uniform) < chances
        has_crossed = (has_dipped | is_outside(bridge.after)).astype(chances.dtype)
        has_crossed = equation.reused(has_crossed, interval) > 0
        stops = any_of(has_crossed) | bridge.is_outside_at_an_end()
        following = UntilState(Taken.of(interval, *ends), stops, has_crossed)
        return where(state.has_stopped, state, following)

    def stop(self, state: UntilState, equation_in: Callable[[Array], Equation]) -> Stop:
        last = state.last
        bridge = Bridge.across(self.distances(equation_in(last.cell)), last)
        draws = Draws(
            of_time=self._draw(last.address, _TIME_NORMAL, bridge.before, normal),
            of_root=self._draw(last.address, _TIME_UNIFORM, bridge.before, uniform),
            of_state=self._draw(last.address, _BRIDGE, bridge.response.no_noise, normal),
        )
        at_start = jnp.any(is_outside(bridge.before))
        is_within = jnp.any(state.has_crossed) & ~at_start
        within = Crossing(bridge, state.has_crossed, draws).point(is_within)
        start = Point(jnp.asarray(last.interval.t0), last.y0)
        end = Point(jnp.asarray(last.interval.t1), last.y1)
        hit = where(is_within, within, where(at_start, start, end))
        if bridge.distances.may_feel_noise():
            hit = checks.warning_if_differentiated(hit, _OF_DERIVATIVE)
        return Stop(
            has_stopped=state.has_stopped,
            t=hit.t,
            y=hit.y,
            cell=last.cell,
            num_cells=last.cell + (last.address.size_or_one() > 0),
        )

    def is_unresolved(
        self, state: UntilState, equation_in: Callable[[Array], Equation]
    ) -> Array:
        last = lax.stop_gradient(state.last)
        bridge = Bridge.across(self.distances(equation_in(last.cell)), last)
        only_dipped = jnp.any(state.has_crossed) & ~bridge.is_outside_at_an_end()
        first = least((~state.has_crossed).astype(bridge.before.dtype))
        return only_dipped & bridge.is_unresolved(first)

    def _draw(self, address: Address, draw: range, like: Array, law: Callable) -> Array:
        """Random numbers of this step's own, as many as `like` has."""
        seed = (self.seed[0][None], self.seed[1][None])
        source = Source(seed, jnp.arange(len(like), dtype=jnp.uint32))
        size = address.size_or_one()
        size = jnp.where(size > 0, size, 1)
        dtype = np.dtype(like.dtype)
        [values] = nodes.draw(source, size, address.index, draw, dtype, law)
        return values
