"""The distances over one step, each taken to be a Brownian bridge between its ends.

`docs/mathematics.md` has the formulae.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._sde.interval import Address, Interval
from .._util.special import root
from .._util.trees import add, difference
from .._util.types import Scalar, Tree
from .distances import (
    Distances,
    Each,
    Response,
    Which,
    count_of,
    is_outside,
    least,
    least_of,
)

# Distances that the noise moves with at least this correlation count as one boundary.
_TWINS = 0.5
# Beyond this exponent, the chance of a dip is below 1e-5.
FAR = 12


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


class Ends(NamedTuple):
    """Each distance at the two ends of a step, in units of its spread σ√h. Both are 1 if
    it has no bridge: if no noise moves it, or a twin answers for it."""

    a: Each
    c: Each
    has_bridge: Which

    def exponents(self) -> Each:
        """Each distance reaches zero with the chance exp(-exponent), and they may be
        taken as independent."""
        # `jnp.maximum` would halve the derivative at zero.
        a, c = (jnp.where(x > 0, x, 0) for x in (self.a, self.c))
        return jnp.where(self.has_bridge, 2 * a * c, jnp.inf)


class Bridge:
    def __init__(self, distances: Distances, interval: Interval, y0: Tree, y1: Tree):
        self.distances = distances
        self.interval = interval
        self.y0 = y0
        self.y1 = y1
        # Just inside the step, so that a barrier may switch on or off at its ends.
        self.before = distances(distances.inside(interval, interval.t0), y0)
        self.after = distances(distances.inside(interval, interval.t1), y1)
        self.chord = difference(y1, y0)
        self.middle = interval.at(1 / 2), add(y0, 1 / 2, self.chord)
        self.response = Response(distances, *self.middle)
        self.volatilities = self.response.volatilities()
        self.root_h = root(interval.h).astype(self.before.dtype)
        self.spreads = self.volatilities * self.root_h
        self.is_outside = is_outside(self.before) | is_outside(self.after)
        self.has_noise = (
            (self.spreads > 0) & jnp.isfinite(self.before) & jnp.isfinite(self.after)
        )

    def ends(self, least_of_twins: Callable[[Each], Array] = least_of) -> Ends:
        """Near twins would be counted twice, so the nearest answers for them all.

        It takes their least `a` and their least `c`, as `least_of_twins` finds them.
        """
        # Harmless values stand in, for finite gradients.
        a, c = (
            jnp.where(self.has_noise, x, 1) / jnp.where(self.has_noise, self.spreads, 1)
            for x in (self.before, self.after)
        )
        apart = Ends(a, c, self.has_noise)
        if len(a) == 1:
            return apart
        exponents = apart.exponents()

        def with_twins_as_one() -> Ends:
            nearest = least(exponents)
            is_twin = is_crowded & self.has_noise & (nearest | self._moves_with(nearest))
            least_a, least_c = (
                least_of_twins(jnp.where(is_twin, x, jnp.inf)) for x in (a, c)
            )
            return Ends(
                a=jnp.where(is_twin, jnp.where(nearest, least_a, 1), a),
                c=jnp.where(is_twin, jnp.where(nearest, least_c, 1), c),
                has_bridge=jnp.where(is_twin, nearest, self.has_noise),
            )

        # That matters only if several distances are near at once.
        is_crowded = count_of(exponents < FAR) > 1
        return lax.cond(eqxi.unvmap_any(is_crowded), with_twins_as_one, lambda: apart)

    def _moves_with(self, which: Which) -> Which:
        moves = self.response(self.response.unit_loadings(which, self.volatilities))
        return lax.stop_gradient(moves) > _TWINS * self.volatilities
