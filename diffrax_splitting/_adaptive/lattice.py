"""The dyadic steps of a solve: the nodes of a tree over its time span.

Sizes and positions are shares of the span. A size is a power of two, so sums and
quotients of them are exact.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._brownian.positions import count_up_to, power_of_two_below
from .._util.checks import require
from .._util.types import Flag, Scalar

# Keeps rounding from halving a length that is already dyadic.
_MARGIN = 1e-4


def lowest_bit(x: Array) -> Array:
    """The largest power of two that divides `x`, or 1 for 0."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}"))
    cleared = lax.bitcast_convert_type(bits & (bits - 1), x.dtype)
    return jnp.where(x == 0, 1, jnp.where(x == power_of_two_below(x), x, x - cleared))


def size_up_to(share: Array) -> Array:
    """The largest power of two up to `share` and 1, or 0 if `share` is not positive."""
    share = jnp.minimum(share * (1 + _MARGIN), 1)
    return power_of_two_below(jnp.where(share > 0, share, 0))


def next_size(
    wanted: Array, position: Array, *, least: Array, unfinished: Array | float = 0.0
) -> Array:
    """The size of the step from `position`: the nearest to `wanted` that aligns.

    Another controller may have clipped the last step short. The next then finishes that
    node, of the size `unfinished`, rather than shrinking until it aligns.
    """
    aligned = jnp.maximum(lowest_bit(position), unfinished)
    return jnp.minimum(jnp.maximum(wanted, least), aligned)


class Lattice(NamedTuple):
    """Steps of `(end - start) / 2**k` that begin on a multiple of their length."""

    start: Array
    end: Array
    size: Array  # of the step under way

    @classmethod
    def over(cls, t0: Scalar, t1: Scalar) -> "Lattice":
        start = jnp.asarray(t0)
        end = jnp.asarray(t1)
        end = require(
            end,
            jnp.isfinite(end),
            "Dyadic steps divide up the time span, so `t1` must be finite; got "
            "infinity. Pass a finite bound, or use `diffrax.PIDController`.",
        )
        return cls(start, end, jnp.ones_like(start))

    def in_gap(self, stops: Array, t: Scalar) -> "Lattice":
        """The lattice over the gap between `stops` that follows `t`."""
        i = jnp.clip(count_up_to(stops, t), 1, len(stops) - 1)
        return Lattice(stops[i - 1], stops[i], self.size)

    def share(self, length: Scalar) -> Array:
        span = self.end - self.start
        length = jnp.asarray(length, span.dtype)
        return lax.stop_gradient(length * (1 / jnp.where(span > 0, span, 1)))

    def length(self, size: Array) -> Array:
        return lax.stop_gradient(size * (self.end - self.start))

    def below(self, length: Scalar) -> Array:
        """The size of the longest step up to `length`; 0 if that is not positive."""
        return size_up_to(self.share(length))

    def above(self, length: Scalar) -> Array:
        """The size of the shortest step from `length` on."""
        return self.below(2 * (1 - 3 * _MARGIN) * length)

    def floor(self, t: Scalar) -> Array:
        """The smallest size that times near `t` can hold.

        Diffrax stretches a step that ends within 100 ulps of `t1`, so this is longer.
        """
        eps = jnp.finfo(self.start.dtype).eps
        scale = jnp.maximum(abs(self.start), lax.stop_gradient(abs(t)))
        scale = lax.stop_gradient(jnp.maximum(scale, self.length(jnp.sqrt(eps))))
        size = self.above(104 * eps * power_of_two_below(scale))
        return jnp.where(self.end > self.start, size, 1)

    def coarse_floor(self, t: Scalar) -> Array:
        """A size that is safely above the floor near `t`."""
        return 4 * self.floor(t)

    def advance(self, t: Scalar, wanted: Array, least: Array) -> tuple[Array, "Lattice"]:
        """The end of the step from `t`, of the size nearest `wanted` that aligns."""
        tick = self.floor(t) / 4
        position = jnp.round(self.share(t - self.start) / tick) * tick
        unfinished = jnp.maximum(self.size, least)
        size = next_size(wanted, position, least=least, unfinished=unfinished)
        position = (jnp.floor(position / size) + 1) * size
        following = self.start + position * (self.end - self.start)
        return jnp.where(position == 1, self.end, following), self._replace(size=size)

    def covering(self, t0: Scalar, t1: Scalar) -> "Lattice":
        """A lattice that holds the step under way.

        A resumed solve brings the lattice of an earlier span. Doubling that span keeps
        its nodes. If it is empty, or lies ahead, a new one starts here.
        """
        span = self.end - self.start
        reach = t0 - self.start
        # In a batch, a solve that has finished idles at the end with empty steps.
        outside = ((reach < 0) | (self.end <= t0)) & (t1 > t0)

        def grow() -> "Lattice":
            length = jnp.where(span > 0, self.length(self.size), t1 - t0)
            onward = (span > 0) & (reach >= 0)
            doubled = 2 * power_of_two_below(jnp.maximum(self.share(reach), 1)) * span
            start = jnp.where(onward, self.start, t0)
            end = start + jnp.where(onward, doubled, jnp.maximum(span, length))
            grown = Lattice(start, end, self.size)
            grown = grown._replace(size=grown.below(length))
            return jax.tree.map(lambda a, b: jnp.where(outside, a, b), grown, self)

        return lax.cond(eqxi.unvmap_any(outside), grow, lambda: self)

    def is_overshot(self, t0: Scalar, t1: Scalar) -> Flag:
        """Whether a step is longer than was planned. Diffrax picks the first step of a
        resumed solve without asking, so that one may be."""
        return self.size + self.floor(t1) < self.share(t1 - t0)
