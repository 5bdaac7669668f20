"""Gives the chance of survival the derivatives that its jumps and kinks would lose.

A distance is read at the ends of steps, after jumps and on dates. Where one reading is
zero, the chance jumps if no bridge ends there, has a kink if one does, and is smooth if
two do. The terms that are added here have the value zero. "The derivatives of survival"
in `docs/mathematics.md` has the formulae.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .distances import Each, Which, least, least_of

# Of the kernel, in units of a step's spread. The bias is of its fourth power.
_RADIUS = 0.8


def _within(c: Array) -> Array:
    return jnp.where(abs(c) < _RADIUS, c / _RADIUS, jnp.sign(lax.stop_gradient(c)))


def _kernel(c: Array) -> Array:
    """Its integral is 1, and its second moment is 0."""
    square = _within(c) ** 2
    return 105 / 64 / _RADIUS * (1 - square) ** 2 * (1 - 3 * square)


def for_jump(c: Array) -> Array:
    """What a step from 0 to 1 at c = 0 adds to the derivatives of a mean."""
    u = _within(c)
    square = u**2
    integral = u * (105 - square * (175 - square * (147 - 45 * square))) / 64
    return integral - lax.stop_gradient(integral)


def for_kink(c: Array) -> Array:
    """The same for a slope that grows by 2 at c = 0. Its first derivative is zero too."""
    still = lax.stop_gradient(c)
    return _kernel(still) * (c - still) ** 2


def least_with_kink(values: Each) -> Array:
    """The least of some values, of which others than twins are infinite."""
    lowest = least_of(values)
    gap = least_of(jnp.where(least(values), jnp.inf, values)) - lowest
    return lowest - for_kink(jnp.where(gap < _RADIUS, gap, _RADIUS)) / 2


class Reading(NamedTuple):
    """The latest reading of each distance, while another bridge may yet start from it."""

    factor: Each  # of the chance, which is zero if this reading is outside
    c: Each  # in units of the spread
    a: Each  # The other end of a bridge that ends here, or else zero.
    # These are kept only where one bridge need not start where the last one ended.
    value: Each | None = None
    spread: Each | None = None  # zero if no noise moves it
    ends_bridge: Which | None = None

    def smoothed(self) -> Each:
        """The factor, if no bridge starts from this reading."""
        factor = self.factor + self.a * for_kink(self.c)
        if self.spread is None or self.ends_bridge is None:
            return factor
        jumps = ~self.ends_bridge & (self.spread > 0)
        return factor + jnp.where(jumps, for_jump(self.c), 0)

    def is_repeated_by(self, value: Each, spread: Each) -> Which:
        assert self.value is not None and self.spread is not None
        return abs(value - self.value) <= jnp.maximum(spread, self.spread) / 100
