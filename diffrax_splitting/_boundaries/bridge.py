"""The distances over one step, each taken to be a Brownian bridge between its ends.

`docs/mathematics.md` has the formulae.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._sde.interval import Address, Interval
from .._util.special import root
from .._util.trees import add, difference, dot
from .._util.types import Scalar, Tree
from .distances import (
    Distances,
    Each,
    Response,
    Which,
    any_of,
    count_of,
    is_outside,
    least,
    least_of,
    picked,
)

# Distances that the noise moves with at least this correlation count as one boundary.
_TWINS = 0.5
# Beyond this exponent, the chance of a dip is below 1e-5.
_FAR = 12
# The noise vanishes on a boundary if it is below this share of the step's own.
_VANISHING = 0.03


class Taken(NamedTuple):
    """A step that has been taken."""

    # t0, t1, h, and the index and size of its address. A loop then keeps one array.
    place: Float[Array, " 5"]
    y0: Tree
    y1: Tree

    @classmethod
    def of(cls, interval: Interval, y0: Tree, y1: Tree) -> "Taken":
        address = interval.address
        assert address is not None
        times = interval.t0, interval.t1, interval.h
        return cls(jnp.stack([*times, address.index, address.size_or_one()]), y0, y1)

    @classmethod
    def at(cls, t: Scalar, y: Tree, address: Address | None = None) -> "Taken":
        """One of no length. With no `address`, it comes before the first step."""
        zero = jnp.zeros_like(t)
        return cls.of(Interval(t, t, zero, address or Address(zero, zero)), y, y)

    @property
    def interval(self) -> Interval:
        t0, t1, h, index, size = self.place
        return Interval(t0, t1, h, Address(index, size))

    @property
    def address(self) -> Address:
        address = self.interval.address
        assert address is not None
        return address

    @property
    def cell(self) -> Array:
        address = self.address
        return jnp.floor(address.index * address.size_or_one()).astype(jnp.int32)


class Bridge:
    def __init__(self, distances: Distances, interval: Interval, y0: Tree, y1: Tree):
        self.distances = distances
        self.interval = interval
        self.y0 = y0
        self.y1 = y1
        # Just inside the step, so that a barrier may switch on or off at its ends.
        self.before = distances(interval.start, y0)
        self.after = distances(interval.end, y1)
        self.chord = difference(y1, y0)
        self.middle = interval.at(1 / 2), add(y0, 1 / 2, self.chord)
        self.response = Response(distances, *self.middle)
        self.volatilities = self.response.volatilities()
        self.root_h = root(interval.h).astype(self.before.dtype)

    @classmethod
    def across(cls, distances: Distances, step: Taken) -> "Bridge":
        return cls(distances, step.interval, step.y0, step.y1)

    def is_outside_at_an_end(self) -> Array:
        """The end is tested at exactly its time too, for barriers on dates."""
        is_beyond = any_of(is_outside(self.before) | is_outside(self.after))
        return is_beyond | self.distances.any_is_outside(self.interval.t1, self.y1)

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

        def with_twins_as_one() -> Each:
            nearest = least(exponents)
            is_twin = may_dip & (nearest | self._moves_with(nearest))
            least_a, least_c = (
                least_of(jnp.where(is_twin, x, picked(nearest, x))) for x in (a, c)
            )
            of_twins = jnp.where(nearest, 2 * least_a * least_c, jnp.inf)
            return jnp.where(is_twin, of_twins, exponents)

        # Near twins would be counted twice, so the nearest answers for them all. That
        # matters only if several distances are near at once.
        is_crowded = count_of(exponents < _FAR) > 1
        return lax.cond(
            eqxi.unvmap_any(is_crowded),
            lambda: jnp.where(is_crowded, with_twins_as_one(), exponents),
            lambda: exponents,
        )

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
        drifts = [
            self.distances.drift(t, x, self.interval.h) for x in (add(y, 1, kick), y)
        ]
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
