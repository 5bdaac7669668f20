"""The distances over one step, each taken to be a Brownian bridge between its ends.

`docs/mathematics.md` has the formulae.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._sde.interval import Interval
from .._util.special import root
from .._util.trees import add, difference, dot
from .._util.types import Tree
from .distances import (
    Distances,
    Each,
    Response,
    Which,
    any_of,
    is_outside,
    least,
    least_of,
    picked,
)

# Distances that the noise moves with at least this correlation count as one boundary.
_TWINS = 0.5
# The noise vanishes on a boundary if it is below this share of the step's own.
_VANISHING = 0.03


class Taken(NamedTuple):
    """A step that has been taken."""

    t0: Array
    t1: Array
    h: Array
    y0: Tree
    y1: Tree
    index: Array  # and `size`: its address  # pyright: ignore[reportIncompatibleMethodOverride]
    size: Array

    @classmethod
    def of(cls, interval: Interval, y0: Tree, y1: Tree) -> "Taken":
        assert interval.address is not None
        t0, t1, h = map(jnp.asarray, (interval.t0, interval.t1, interval.h))
        address = interval.address
        return cls(t0, t1, h, y0, y1, address.index, address.size_or_one())

    @classmethod
    def before_any(cls, interval: Interval, y0: Tree) -> "Taken":
        t0 = jnp.asarray(interval.t0)
        zero = jnp.zeros_like(t0)
        return cls(t0, t0, zero, y0, y0, zero, zero)

    @property
    def interval(self) -> Interval:
        return Interval(self.t0, self.t1, self.h)

    @property
    def cell(self) -> Array:
        return jnp.floor(self.index * self.size).astype(jnp.int32)


class Bridge:
    def __init__(self, distances: Distances, step: Taken):
        self.distances = distances
        self.step = step
        interval = step.interval
        # Just inside the step, so that a barrier may switch on or off at its ends.
        self.before = distances(interval.start, step.y0)
        self.after = distances(interval.end, step.y1)
        self.chord = difference(step.y1, step.y0)
        self.middle = interval.at(1 / 2), add(step.y0, 1 / 2, self.chord)
        self.response = Response(distances, *self.middle)
        self.volatilities = self.response.volatilities()
        self.root_h = root(step.h).astype(self.before.dtype)

    def is_outside_at_an_end(self) -> Array:
        """The end is tested at exactly its time too, for barriers on dates."""
        is_beyond = any_of(is_outside(self.before) | is_outside(self.after))
        return is_beyond | self.distances.any_is_outside(self.step.t1, self.step.y1)

    def exponents(self) -> Each:
        """Each distance dips below zero between its ends with the chance exp(-exponent),
        and they may be taken as independent."""
        spreads = self.volatilities * self.root_h
        ends = (self.before, self.after)
        may_dip = spreads > 0
        for end in ends:
            may_dip &= (end > 0) & (end < jnp.inf)
        # In units of the spread, so that the scale of a distance drops out. Harmless
        # values stand in elsewhere, for finite gradients.
        a, c = (jnp.where(may_dip, x, 1) / jnp.where(may_dip, spreads, 1) for x in ends)
        exponents = jnp.where(may_dip, 2 * a * c, jnp.inf)
        if len(exponents) == 1:
            return exponents

        # Near twins would be counted twice. So the nearest of them answers for them all.
        nearest = least(exponents)
        is_twin = may_dip & (nearest | self._moves_with(nearest))
        least_a, least_c = (
            least_of(jnp.where(is_twin, x, picked(nearest, x))) for x in (a, c)
        )
        of_twins = jnp.where(nearest, 2 * least_a * least_c, jnp.inf)
        return jnp.where(is_twin, of_twins, exponents)

    def is_unresolved(self, which: Which) -> Array:
        """Whether no bridge describes this distance over the step.

        That is so if the drift undoes the noise within the step, and if the noise
        vanishes on the boundary.
        """
        t, y = self.middle

        def distance(y: Tree) -> Array:
            return picked(which, self.distances(t, y))

        volatility = picked(which, self.volatilities)
        loadings = self.response.loadings(which)
        kick = self.response.diffusion(self.root_h * loadings / volatility)
        drifts = [self.distances.drift(t, x, self.step.h) for x in (add(y, 1, kick), y)]
        _, damping = jax.jvp(distance, (y,), (difference(*drifts),))
        is_stiff = abs(damping) > volatility * self.root_h
        if self.distances.equation.is_additive:
            return is_stiff

        value, gradient = jax.value_and_grad(distance)(y)
        on_boundary = add(y, -value / dot(gradient, gradient), gradient)
        on_boundary = jax.tree.map(lambda x, old: x.astype(old.dtype), on_boundary, y)
        there = Response(self.distances, t, on_boundary).loadings(which)
        return is_stiff | (jnp.linalg.norm(there) < _VANISHING * volatility)

    def _moves_with(self, which: Which) -> Which:
        covariances = self.response(self.response.loadings(which))
        bound = _TWINS * self.volatilities * picked(which, self.volatilities)
        return lax.stop_gradient(covariances) > bound
