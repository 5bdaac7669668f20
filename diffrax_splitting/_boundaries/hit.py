"""When and where a path hit a boundary, within the step in which it did."""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.compiler import on_every_device
from .._sde.fields import AbstractFieldWithEdge
from .._sde.interval import Interval
from .._util import checks
from .._util.special import root
from .._util.trees import add, difference, instances_in, where
from .._util.types import Tree
from .bridge import Bridge
from .distances import Each, Noise, Which, is_outside, least, picked

_NEWTON_STEPS = 4
# The noise of a step reaches no further than so many of its standard deviations.
_REACH = 8


class Draws(NamedTuple):
    of_time: Each  # normals
    of_root: Each  # uniforms
    of_state: Noise  # normals


class Point(NamedTuple):
    t: Array
    y: Tree


class Crossing:
    """A step in which the distances that are `has_crossed` reached zero."""

    def __init__(self, bridge: Bridge, has_crossed: Which, draws: Draws):
        self.bridge = bridge
        self.distances = bridge.distances
        spreads = bridge.spreads
        # An end that is not a number says only that it is outside.
        before = jnp.where(jnp.isfinite(bridge.before), bridge.before, 1)
        after = jnp.where(jnp.isfinite(bridge.after), bridge.after, -before)
        shares = _first_crossing(
            before, after, spreads, normal=draws.of_time, uniform=draws.of_root
        )
        self.first = least(jnp.where(has_crossed, shares, jnp.inf))
        self.share = picked(self.first, shares)
        # How much each distance changes over a step. It is the unit of all tests.
        self.scales = lax.stop_gradient(spreads + abs(after - before))
        self.slack = float(jnp.finfo(before.dtype).eps) ** 0.5

        # The state is on a bridge too.
        response = bridge.response
        noise = root(self.share * (1 - self.share)) * bridge.root_h * draws.of_state
        self.wiggle = response.diffusion(noise)
        unit = response.unit_loadings(self.first, bridge.volatilities)
        self.inwards = response.diffusion(bridge.root_h * unit)  # by one deviation

        # The first distance, as it would be if the boundary were flat.
        self.spread = picked(self.first, spreads)
        self.drop = picked(self.first, jnp.where(after < 0, before - after, 0))
        on_chord = before + self.share * (after - before)
        self.flat_distance = picked(self.first, on_chord + response(noise))

    def point(self, is_wanted: Array) -> Point:
        """On the boundary of the region, or just after a jump across it."""
        by_noise, is_sound = self._moved_by_noise()
        if self.distances.equation.signals:
            is_sound &= ~jnp.any(self.bridge.is_outside)
        return lax.cond(
            eqxi.unvmap_any(is_wanted & ~is_sound),
            lambda: where(is_sound, by_noise, self._by_bisection()),
            lambda: by_noise,
        )

    def _moved_by_noise(self) -> tuple[Point, Array]:
        """The bridge's state, moved onto the boundary in the way that the noise would.

        That has the exact law for a flat boundary. What a curved one leaves over is made
        up by the time and the noise together, each as far as it moves the distance. That
        may fail, and so this also says whether the point is on the region's boundary,
        and within reach.
        """
        has_noise = self.spread > 0
        spread = jnp.where(has_noise, self.spread, 1)
        size = jnp.hypot(self.drop, spread)

        def place(x: Array) -> tuple[Array, Array]:
            share = jnp.clip(self.share - x * self.drop / size, 0, 1)
            return share, x * spread / size - self.flat_distance / spread

        def distance(x: Array) -> Array:
            return picked(self.first, self.distances(*self._at(*place(x), height=1.0)))

        def newton(x: Array, _: None) -> tuple[Array, None]:
            value, slope = jax.jvp(distance, (x,), (jnp.ones_like(x),))
            is_usable = jnp.isfinite(value) & (abs(slope) > 0)
            change = jnp.where(is_usable, value, 0) / jnp.where(is_usable, slope, 1)
            return jnp.clip(x - change, -2 * _REACH, 2 * _REACH), None

        x, _ = lax.scan(newton, 0 * self.share, length=_NEWTON_STEPS)
        share, push = place(x)
        point = self._at(share, push, height=1.0)
        values = self.distances(*point)
        allowed = self.slack * self.scales
        is_placed = jnp.where(self.first, abs(values) <= allowed, values >= -allowed)
        return point, has_noise & jnp.all(is_placed) & (abs(push) < _REACH)

    def _by_bisection(self) -> Point:
        """A crossing on the way from the start, through the bridge's state, to the end.

        If that way stays inside, it searches outwards from the bridge's state.
        """
        is_early = self.distances.any_is_outside(*self._at(self.share, 0.0, height=1.0))
        is_late = ~is_early & jnp.any(is_outside(self.bridge.after))
        first_share = jnp.where(is_early, 0, self.share)
        last_share = jnp.where(is_late, 1, self.share)
        last_push = jnp.where(is_early | is_late, 0, -_REACH).astype(self.share.dtype)

        def along(x: Array) -> Point:
            share = first_share + x * (last_share - first_share)
            return self._on_the_way(share, x * last_push)

        x = _bisected(lambda x: self.distances.any_is_outside(*along(x)), 0 * self.share)
        values = self.distances(*along(x))
        nearest = least(jnp.where(is_outside(values), 0, 1).astype(values.dtype))
        x = _with_derivative_of_root(
            lambda x: picked(nearest, self.distances(*along(x))),
            x,
            is_root=abs(picked(nearest, values))
            <= self.slack * picked(nearest, self.scales),
        )
        # With no boundary in reach, the hit is an error of the step. It stays in place.
        is_found = is_early | is_late | jnp.any(is_outside(values))
        return along(jnp.where(is_found, x, 0))

    def _on_the_way(self, share: Array, push: Array) -> Point:
        """From the start, through the bridge's state, to the end."""
        rising = share / jnp.where(self.share > 0, self.share, 1)
        falling = (1 - share) / jnp.where(self.share < 1, 1 - self.share, 1)
        return self._at(
            share, push, height=jnp.where(share < self.share, rising, falling)
        )

    def _at(self, share: Array, push: Array | float, *, height: Array | float) -> Point:
        """Off the chord by a `height` of the wiggle, and so many deviations inwards."""
        y0 = self.bridge.y0
        y = add(add(y0, share, self.bridge.chord), height, self.wiggle)
        y = add(y, push, self.inwards)
        equation = self.distances.equation
        if equation.signals:
            y = add(y, 1, lax.stop_gradient(self._signals_off_the_chord(share)))
        y = checks.like_state(y, y0, "`until`")
        for field in instances_in(equation.wrapped, AbstractFieldWithEdge):
            y = field.clipped(y)
        interval = self.bridge.interval
        t = interval.t0 + share.astype(jnp.result_type(interval.h)) * interval.h
        # A barrier may switch at an end of the step.
        inside = self.distances.inside(interval, t)
        return Point(lax.stop_gradient(inside - t) + t, y)

    def _signals_off_the_chord(self, share: Array) -> Tree:
        """A signal that jumps does so at its own time, and not evenly over the step."""
        equation = self.distances.equation
        interval, y0 = lax.stop_gradient((self.bridge.interval, self.bridge.y0))
        t0, t1, h = map(jnp.asarray, (interval.t0, interval.t1, interval.h))
        share = lax.stop_gradient(share)

        def moved_by(t: Array) -> Tree:
            controls = equation.signal_controls(Interval(t0, t), equation.signals)
            y = y0
            for term in equation.with_flows(equation.signals):
                y = equation.flow(term, t0, y, controls.pop(term))
            return add(difference(y, y0), 1, equation.vf_prod(t0, y0, controls))

        t = jnp.where(share < 1, t0 + share.astype(h.dtype) * h, t1)
        return add(moved_by(t), -share, moved_by(t1))


def _first_crossing(
    before: Each, after: Each, spreads: Each, *, normal: Each, uniform: Each
) -> Each:
    """The share of a step at which each bridge first reaches zero, given that it does.

    That is X / (1 + X) for an inverse Gaussian X, drawn as Michael, Schucany and Haas
    (1976) do. It is written in 1 / X, which stays finite with no noise or an end on the
    boundary.
    """
    is_inside = before > 0
    before = jnp.where(is_inside, before, 1)
    ratio = abs(after) / before
    spread = (spreads / before * normal) ** 2 / 2
    larger = ratio + spread + root(spread * (spread + 2 * ratio))
    smaller = ratio**2 / jnp.where(larger > 0, larger, 1)
    inverse = jnp.where(uniform * (larger + ratio) <= larger, larger, smaller)
    return jnp.where(is_inside, 1 / (1 + inverse), 0)


def _bisected(is_beyond: Callable[[Array], Array], zero: Array) -> Array:
    """A place in [0, 1] that is beyond, within rounding of one that is not; or else 1.

    `optimistix.Bisection` would do, but its loop cannot be typed inside `shard_map`.
    """

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, beyond = bracket
        middle = (inside + beyond) / 2
        return where(is_beyond(middle), (inside, middle), (middle, beyond))

    first = on_every_device(lax.stop_gradient((zero, zero + 1)))
    return lax.fori_loop(0, jnp.finfo(zero.dtype).nmant, halve, first)[1]


def _with_derivative_of_root(
    function: Callable[[Array], Array], x: Array, *, is_root: Array
) -> Array:
    """`x`, which moves so as to keep `function` at zero, if it `is_root`."""
    x = lax.stop_gradient(x)
    value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
    is_usable = is_root & (abs(slope) > 0)
    value = jnp.where(is_usable, value, 0)
    slope = lax.stop_gradient(jnp.where(is_usable, slope, 1))
    return x - (value - lax.stop_gradient(value)) / slope
