"""The dyadic steps of a solve: the nodes of a tree over its time span."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._checks import require
from .._types import Scalar


class Lattice(NamedTuple):
    """Steps of `(end - start) / 2**level` that begin on a multiple of their length."""

    start: Array
    end: Array
    level: Array  # of the step under way
    coarsest: Array
    finest: Array
    resolution: Array  # the finest level that the time dtype supports

    @classmethod
    def over(
        cls, t0: Scalar, t1: Scalar, dtmin: Scalar | None, dtmax: Scalar | None
    ) -> "Lattice":
        start, end = jnp.asarray(t0), jnp.asarray(t1)
        end = require(
            end,
            jnp.isfinite(end),
            "Dyadic steps divide up the time span, so `t1` must be finite; got "
            "infinity. Pass a finite bound, or use `diffrax.PIDController`.",
        )
        # Diffrax stretches a step that ends within 100 ulps of `t1`, so stay above that.
        ulp = jnp.finfo(start.dtype).eps * jnp.maximum(abs(start), abs(end))
        ratio = lax.stop_gradient((end - start) / (256 * ulp))
        resolution = jnp.floor(jnp.log2(jnp.where(ratio > 1, ratio, 1))).astype(int)
        zero = jnp.zeros_like(resolution)
        lattice = cls(start, end, zero, zero, resolution, resolution)
        if dtmax is not None:
            lattice = lattice._replace(coarsest=lattice.level_below(dtmax))
        if dtmin is not None:
            level = lattice.level_below(dtmin)
            level -= (lattice.step(level) < 0.999 * dtmin).astype(level.dtype)
            lattice = lattice._replace(finest=jnp.maximum(level, lattice.coarsest))
        return lattice

    def step(self, level: Array) -> Array:
        return (self.end - self.start) / (1 << level).astype(self.start.dtype)

    def level_below(self, length: Scalar) -> Array:
        """The level of the longest step up to `length`, within the limits."""
        length = jnp.asarray(length, self.start.dtype)
        ratio = lax.stop_gradient((self.end - self.start) / length)
        # The margin keeps rounding from halving a length that is already dyadic.
        level = jnp.ceil(jnp.log2(ratio) - 1e-4)
        level = jnp.where(length > 0, jnp.clip(level, 0, 64), 64)
        return jnp.clip(level.astype(int), self.coarsest, self.finest)

    def advance(self, t: Scalar, wanted: Array) -> tuple[Array, "Lattice"]:
        """The end of the step from `t`, at the level nearest `wanted` that aligns."""
        dtype, tick = self.start.dtype, self.step(self.resolution)
        ticks = jnp.where(tick > 0, jnp.round((t - self.start) / tick), 0).astype(int)
        aligned = self.resolution - lax.population_count((ticks & -ticks) - 1)
        # Another controller may have clipped the last step off the lattice. The next
        # then finishes that node, rather than shrinking until it aligns.
        level = jnp.maximum(wanted, jnp.minimum(aligned, self.level))
        level = jnp.clip(level, self.coarsest, self.finest)
        shift = self.resolution - level
        ticks = ((ticks >> shift) + 1) << shift
        following = self.start + ticks.astype(dtype) * tick
        following = jnp.where(ticks == 1 << self.resolution, self.end, following)
        return following, self._replace(level=level)

    def covering(
        self, t0: Scalar, t1: Scalar, dtmin: Scalar | None, dtmax: Scalar | None
    ) -> "Lattice":
        """A lattice that holds the step under way.

        A resumed solve brings the lattice of an earlier span. Doubling that span keeps
        its nodes. If it is empty, or lies ahead, a new one starts here.
        """
        span, reach = self.end - self.start, t0 - self.start
        # In a batch, a solve that has finished idles at the end with empty steps.
        outside = ((reach < 0) | (self.end <= t0)) & (t1 > t0)

        def grow() -> "Lattice":
            length = jnp.where(span > 0, self.step(self.level), t1 - t0)
            onward = (span > 0) & (reach >= 0)
            _, doublings = jnp.frexp(reach / jnp.where(onward, span, 1))
            start = jnp.where(onward, self.start, t0)
            wider = jnp.where(
                onward, jnp.ldexp(span, doublings), jnp.maximum(span, length)
            )
            grown = Lattice.over(start, start + wider, dtmin, dtmax)
            grown = grown._replace(level=grown.level_below(length))
            return jax.tree.map(lambda a, b: jnp.where(outside, a, b), grown, self)

        return lax.cond(eqxi.unvmap_any(outside), grow, lambda: self)

    def is_overshot(self, t0: Scalar, t1: Scalar) -> Array:
        """Whether a step is longer than was planned. Diffrax picks the first step of a
        resumed solve without asking, so that one may be."""
        return self.step(self.level) + self.step(self.resolution) < t1 - t0
