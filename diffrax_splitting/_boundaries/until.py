"""Stops a path where a signed distance reaches zero, also between the ends of a step.

A step only tests whether the path has crossed. Where and when it did is drawn once, after
the loop.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._brownian import nodes
from .._brownian.descent import CROSSING_DRAWS, Source
from .._brownian.normals import normal, uniform
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.step import Proposal, Step, Stop
from .._solvers.base import AbstractSplitting
from .._util import checks
from .._util.trees import where
from .._util.types import Field, Scalar, SolverState, Tree
from .base import AbstractWatcher, with_doubt
from .bridge import Bridge, Taken
from .distances import Which, any_of, is_outside, least
from .hit import Crossing, Draws, Point

_TEST, _TIME_NORMAL, _TIME_UNIFORM, _BRIDGE = (range(i, i + 1) for i in CROSSING_DRAWS)
_OF_DERIVATIVE = (
    "A derivative through `until` holds fixed whether each path hits, so it misses the "
    "change in the chance of a hit. For the derivative of a mean, pass the distance as "
    '`survival` instead, and multiply the payoff by `stats["survival"]`.'
)


class Watch(NamedTuple):
    inner: SolverState
    last: Taken  # If the path stopped between steps, this one has no length.
    has_stopped: Array
    has_crossed: Which  # within that step


class Until(AbstractWatcher):
    """Once a step has crossed, the path stays at that step's start."""

    solver: AbstractSplitting
    distance: Field
    seed: tuple[Array, Array]
    name: ClassVar = "until"

    @property
    def may_stop(self) -> bool:
        return True

    def initial_state(self, equation: Equation, interval: Interval) -> Watch:
        is_beyond = is_outside(self.distances(equation)(interval.t0, equation.y))
        return Watch(
            inner=self.solver.initial_state(equation, interval),
            last=Taken.at(interval.t0, equation.y),
            has_stopped=jnp.any(is_beyond),
            has_crossed=jnp.zeros_like(is_beyond),
        )

    def has_stopped(self, state: Watch) -> Array:
        return state.has_stopped

    def longest_step(self, equation: Equation, proposal: Proposal, state: Watch) -> Array:
        return self.limited(equation, proposal, state, ~state.has_stopped)

    def observed(
        self, equation: Equation, interval: Interval, t: Scalar, y: Tree, state: Watch
    ) -> Watch:
        here = Taken.at(t, y, interval.address)
        stops = ~state.has_stopped & self.distances(equation).any_is_outside(t, y)
        inner = self.solver.observed(equation, interval, t, y, state.inner)
        return state._replace(
            inner=where(state.has_stopped, state.inner, inner),
            last=where(stops, here, state.last),
            has_stopped=state.has_stopped | stops,
        )

    def advance(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        state: Watch,
    ) -> Step:
        step = self.solver.advance(equation, interval, increments, y0, state.inner)
        if interval.is_trial:
            return step._replace(state=state._replace(inner=step.state))

        taken = Taken.of(interval, y0, step.y)
        bridge = Bridge(
            self.distances(equation), *lax.stop_gradient((interval, y0, step.y))
        )
        assert interval.address is not None
        address = interval.address.index, interval.address.size_or_one()
        chances = jnp.exp(-bridge.exponents())
        has_dipped = self._draw(address, _TEST, chances, uniform) < chances
        has_crossed = (has_dipped | is_outside(bridge.after)).astype(chances.dtype)
        has_crossed = equation.reused(has_crossed, interval) > 0
        stops = any_of(has_crossed) | bridge.is_outside_at_an_end()

        result = step.result
        if result is not None:
            result = dfx.RESULTS.where(state.has_stopped, dfx.RESULTS.successful, result)
        watch = Watch(where(stops, state.inner, step.state), taken, stops, has_crossed)
        watch = where(state.has_stopped, state, watch)
        return Step(where(watch.has_stopped, y0, step.y), step.error, watch, result)

    def stop(self, state: Watch, equation_in: Callable[[Array], Equation]) -> Stop:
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
        t0, t1, _, _, size = last.place
        at_an_end = where(at_start, Point(t0, last.y0), Point(t1, last.y1))
        hit = where(is_within, within, at_an_end)
        if bridge.distances.may_feel_noise():
            hit = checks.warning_if_differentiated(hit, _OF_DERIVATIVE)
        return Stop(
            has_stopped=state.has_stopped,
            t=hit.t,
            y=hit.y,
            cell=last.cell,
            num_cells=last.cell + (size > 0),
        )

    def statistics(
        self, state: Watch, equation_in: Callable[[Array], Equation]
    ) -> dict[str, Array]:
        last = lax.stop_gradient(state.last)
        bridge = Bridge.across(self.distances(equation_in(last.cell)), last)
        only_dipped = jnp.any(state.has_crossed) & ~bridge.is_outside_at_an_end()
        first = least((~state.has_crossed).astype(bridge.before.dtype))
        statistics = self.solver.statistics(state.inner, equation_in)
        return with_doubt(statistics, only_dipped & bridge.is_unresolved(first))

    def _draw(
        self, address: tuple[Array, Array], draw: range, like: Array, law: Callable
    ) -> Array:
        """Random numbers of this step's own, as many as `like` has."""
        seed = (self.seed[0][None], self.seed[1][None])
        source = Source(seed, jnp.arange(len(like), dtype=jnp.uint32))
        index, size = address
        size = jnp.where(size > 0, size, 1)
        [values] = nodes.draw(source, size, index, draw, np.dtype(like.dtype), law)
        return values
