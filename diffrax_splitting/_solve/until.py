"""Stops a path where a signed distance reaches zero, also between the ends of a step.

Over a step, the distance is taken to be a Brownian bridge. A step only tests whether that
has crossed. Where and when it did is drawn once, after the loop. `docs/mathematics.md`
has the formulae.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._brownian import coordinates, nodes
from .._brownian.descent import CROSSING_DRAWS, Source
from .._brownian.normals import normal, seed_from_key, threefry, uniform
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.sharing import seeds_of
from .._sde.step import Step, Stop
from .._sde.structure import independent_diffusion
from .._solvers.base import AbstractSplitting
from .._solvers.wrappers import AbstractWrapper
from .._util import checks
from .._util.special import root
from .._util.trees import (
    add,
    difference,
    dot,
    matrix_times,
    size_of,
    where,
    where_finite,
)
from .._util.types import Field, Flag, Scalar, SolverState, Tree

_TEST, _TIME_NORMAL, _TIME_UNIFORM, _BRIDGE = (range(i, i + 1) for i in CROSSING_DRAWS)
_NEWTON_STEPS = 4


class LastStep(NamedTuple):
    """The last step that a path took. It stopped there if any distance `has_crossed`."""

    has_crossed: Array  # for each distance
    t0: Array
    h: Array
    index: Array  # and `size`: the step's address  # pyright: ignore[reportIncompatibleMethodOverride]
    size: Array
    y0: Tree
    y1: Tree  # If the path goes on, this is where `after_step` has left it.


class Watch(NamedTuple):
    inner: SolverState
    last: LastStep


class Until(AbstractWrapper):
    """Once the path has stopped, it stays at the start of its last step."""

    solver: AbstractSplitting
    distance: Field
    seed: tuple[Array, Array]

    @property
    def hooks(self) -> tuple[Field, ...]:
        return (*self.solver.hooks, self.distance)

    @property
    def may_stop(self) -> bool:
        return True

    def initial_state(self, equation: Equation, interval: Interval) -> Watch:
        y0 = equation.y
        zero = jnp.zeros_like(interval.t0)
        is_beyond = self._distances(equation, interval.t0, y0) <= 0
        last = LastStep(is_beyond, jnp.asarray(interval.t0), zero, zero, zero, y0, y0)
        return Watch(self.solver.initial_state(equation, interval), last)

    def renewed_state(
        self,
        equation: Equation,
        interval: Interval,
        y: Tree,
        state: Watch,
        is_stale: Flag,
    ) -> Watch:
        inner = self.solver.renewed_state(equation, interval, y, state.inner, is_stale)
        y1 = where(self.has_stopped(state), state.last.y1, y)
        return Watch(inner, state.last._replace(y1=y1))

    def has_stopped(self, state: Watch) -> Array:
        return jnp.any(state.last.has_crossed)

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
            return step._replace(state=Watch(step.state, state.last))
        assert interval.address is not None
        taken = LastStep(
            has_crossed=state.last.has_crossed,
            t0=jnp.asarray(interval.t0),
            h=jnp.asarray(interval.h),
            index=interval.address.index,
            size=interval.address.size_or_one(),
            y0=y0,
            y1=step.y,
        )
        taken = taken._replace(has_crossed=self._test(equation, interval, taken))
        had_stopped = self.has_stopped(state)
        has_stopped = had_stopped | jnp.any(taken.has_crossed)
        result = step.result
        if result is not None:
            result = dfx.RESULTS.where(had_stopped, dfx.RESULTS.successful, result)
        inner = where(has_stopped, state.inner, step.state)
        watch = Watch(inner, where(had_stopped, state.last, taken))
        return Step(where(has_stopped, y0, step.y), step.error, watch, result)

    def stop(self, state: Watch, equation_in: Callable[[Array], Equation]) -> Stop:
        last = state.last
        cell = jnp.floor(last.index * last.size).astype(jnp.int32)
        equation = equation_in(cell)
        t, y = self.hit(equation, last)
        return Stop(
            has_stopped=self.has_stopped(state),
            t=t,
            y=y,
            cell=cell,
            num_cells=cell + (last.size > 0),
            ends_beyond=self.ends_beyond(equation, last),
        )

    def longest_step(
        self, equation: Equation, t: Scalar, y: Tree, tolerance: Scalar
    ) -> Scalar:
        share = jnp.minimum(1 / 16, jnp.sqrt(tolerance))
        return share * jnp.maximum(self.time_scale(equation), t - equation.t)

    def hit(self, equation: Equation, last: LastStep) -> tuple[Array, Tree]:
        """The time of a path's hit, on the solver's clock, and its state there."""
        interval = Interval(last.t0, last.t0 + last.h, last.h)
        before = self._distances(equation, interval.start, last.y0)
        after = self._distances(equation, interval.end, last.y1)
        loadings = self._loadings(equation, interval.start, last.y0)
        variances = _variance_rates(loadings) * last.h
        shares = _first_crossing(
            before,
            after,
            variances,
            normal=self._draw(last, _TIME_NORMAL, before, normal),
            uniform=self._draw(last, _TIME_UNIFORM, before, uniform),
        )
        first = jnp.argmin(jnp.where(last.has_crossed, shares, jnp.inf))
        share = shares[first]
        t = last.t0 + share.astype(last.h.dtype) * last.h

        # The state is on a bridge too, and the noise moves it onto the boundary.
        diffusion = independent_diffusion(equation, interval.start, last.y0)
        spread = root(share * (1 - share) * last.h).astype(loadings.dtype)
        wiggle = diffusion(spread * self._draw(last, _BRIDGE, loadings[first], normal))
        chord = difference(last.y1, last.y0)
        y = checks.like_state(
            add(add(last.y0, share, chord), 1, wiggle), last.y0, "`until`"
        )
        direction = where(variances[first] > 0, diffusion(loadings[first]), chord)
        y = _on_boundary(lambda y: self._distances(equation, t, y)[first], y, direction)
        return t, where(before[first] > 0, y, last.y0)

    def ends_beyond(self, equation: Equation, last: LastStep) -> Array:
        """Whether a path that has not stopped was left on or beyond a boundary."""
        interval = Interval(last.t0, last.t0 + last.h, last.h)
        return jnp.any(self._distances(equation, interval.end, last.y1) <= 0)

    def time_scale(self, equation: Equation) -> Array:
        """About how long the noise or the drift takes to reach a boundary."""
        t = equation.t
        y = equation.y
        drift = equation.vf_prod(t, y, equation.drift_controls(1.0))
        distances, speeds = jax.jvp(
            functools.partial(self._distances, equation),
            (t, y),
            (jnp.ones_like(t), drift),
        )
        rates = _variance_rates(self._loadings(equation, t, y))
        # Where a distance has no derivative, as at a sphere's centre, any noise may move
        # it.
        diffusion = independent_diffusion(equation, t, y)
        moved = diffusion(jnp.ones(equation.num_motions, rates.dtype))
        rates = jnp.where(
            rates > 0, rates, jnp.where(abs(speeds) > 0, 0, dot(moved, moved))
        )
        scale = jnp.nanmin(jnp.fmin(distances**2 / rates, abs(distances / speeds)))
        return lax.stop_gradient(jnp.where(scale > 0, scale, jnp.inf)).astype(
            jnp.result_type(t)
        )

    def _distances(self, equation: Equation, t: Scalar, y: Tree) -> Array:
        value = self.distance(equation.direction * t, y, equation.args)
        leaves = jax.tree.leaves(value)
        is_numbers = all(map(eqx.is_array_like, leaves))
        if is_numbers and any(jnp.result_type(x) == jnp.bool_ for x in leaves):
            raise TypeError(
                "`until` must return a signed distance, which is positive while the path "
                "may go on; got a boolean. To stop once `y >= 1`, write "
                "`until=lambda t, y, args: 1 - y`."
            )
        if not is_numbers or not size_of(leaves) or any(map(jnp.iscomplexobj, leaves)):
            raise TypeError(
                "`until` must return a real number, or an array of them; got "
                f"{eqx.tree_pformat(value)}."
            )
        dtype = coordinates.dtype_of(y)
        return jnp.concatenate([jnp.ravel(jnp.asarray(x, dtype)) for x in leaves])

    def _loadings(self, equation: Equation, t: Scalar, y: Tree) -> Array:
        """Gᵀ∇d: how much each motion moves each distance, in a row for each distance."""
        y = lax.stop_gradient(y)
        distances, along = jax.linearize(lambda y: self._distances(equation, t, y), y)
        zero = jnp.zeros_like(distances, shape=(equation.num_motions,))
        if not zero.size:
            return jnp.zeros((len(distances), 0), distances.dtype)
        diffusion = independent_diffusion(equation, t, y)
        jacobian = jax.jacfwd if zero.size <= len(distances) else jax.jacrev
        return lax.stop_gradient(
            where_finite(jacobian(lambda w: along(diffusion(w)))(zero))
        )

    def _test(self, equation: Equation, interval: Interval, taken: LastStep) -> Array:
        before = self._distances(equation, interval.start, taken.y0)
        after = self._distances(equation, interval.end, taken.y1)
        rates = _variance_rates(self._loadings(equation, interval.start, taken.y0))
        variances = rates * taken.h.astype(rates.dtype)
        chance = jnp.exp(-2 * before * after / jnp.where(variances > 0, variances, 1))
        is_bridged = (variances > 0) & (
            self._draw(taken, _TEST, before, uniform) < chance
        )
        has_crossed = (before <= 0) | (after <= 0) | is_bridged
        return equation.reused(has_crossed.astype(before.dtype), interval) > 0

    def _draw(self, step: LastStep, draw: range, like: Array, law: Callable) -> Array:
        """Random numbers of this step's own, as many as `like` has."""
        seed = (self.seed[0][None], self.seed[1][None])
        source = Source(seed, jnp.arange(len(like), dtype=jnp.uint32))
        size = jnp.where(step.size > 0, step.size, 1)
        [values] = nodes.draw(source, size, step.index, draw, np.dtype(like.dtype), law)
        return values


def crossing_seed(
    source: Array | dfx.AbstractBrownianPath, t0: Scalar
) -> tuple[Array, Array]:
    """The seed of the random numbers that `until` draws."""
    if not isinstance(source, dfx.AbstractBrownianPath):
        return seed_from_key(source)
    seeds = seeds_of(source)
    if not seeds:
        raise TypeError(
            "`until` draws random numbers from the key of the Brownian path; got a "
            f"{type(source).__name__}, which has none. Pass a key, or a `LevyTree`."
        )
    # Legs of one path must not share their numbers, so the start goes into the seed.
    start = lax.bitcast_convert_type(
        lax.stop_gradient(jnp.asarray(t0, jnp.float32)), jnp.uint32
    )
    return threefry((seeds[0][0], seeds[0][-1]), (start, start))


def _variance_rates(loadings: Array) -> Array:
    return matrix_times(loadings**2, jnp.ones(loadings.shape[1], loadings.dtype))


def _first_crossing(
    before: Array, after: Array, variances: Array, *, normal: Array, uniform: Array
) -> Array:
    """The share of a step at which each bridge first reaches zero, given that it does.

    That is X / (1 + X) for an inverse Gaussian X, drawn as Michael, Schucany and Haas
    (1976) do. It is written in 1 / X, which stays finite with no noise or an end on the
    boundary.
    """
    is_inside = before > 0
    before = jnp.where(is_inside, before, 1)
    ratio = abs(after) / before
    spread = variances.astype(before.dtype) * normal**2 / (2 * before**2)
    larger = ratio + spread + root(spread * (spread + 2 * ratio))
    smaller = ratio**2 / jnp.where(larger > 0, larger, 1)
    inverse = jnp.where(uniform * (larger + ratio) <= larger, larger, smaller)
    return jnp.where(is_inside, 1 / (1 + inverse), 0)


def _on_boundary(distance: Callable[[Tree], Array], y: Tree, direction: Tree) -> Tree:
    """Newton's method for a zero of `distance`, from `y` along `direction`."""

    def improve(y: Tree, _: None) -> tuple[Tree, None]:
        value, slope = jax.jvp(distance, (y,), (direction,))
        is_usable = jnp.isfinite(value) & (abs(slope) > 0)
        change = jnp.where(is_usable, value, 0) / jnp.where(is_usable, slope, 1)
        return checks.like_state(add(y, -change, direction), y, "`until`"), None

    return lax.scan(improve, y, length=_NEWTON_STEPS)[0]
