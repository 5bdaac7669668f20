"""The interval of one step."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util.pickling import with_defaults
from .._util.types import Scalar

# Fields are read this many roundings inside a step.
_INSET = 4
# A step that is so many times as long as the last can take nothing over from it.
ABRUPT_GROWTH = 4


class Address(NamedTuple):
    """A step's place in the schedule of `solve`: `[index, index + 1] * size`, in cells
    that are counted in the order of the solve. A whole cell has no `size`."""

    index: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    size: Array | None = None

    def size_or_one(self) -> Array:
        return jnp.ones_like(self.index) if self.size is None else self.size


class Interval(eqx.Module):
    """The times of a step. They increase, so they are negated in a backward solve.

    Attributes:
        t0: The start.
        t1: The end.
        length: The length, if it is known more exactly than `t1 - t0`.
        address: Where the step lies in the schedule of `solve`.
        has_poles: Whether a field has one at the start, and at the end.
        needs_error: Whether to trace an error estimate.
    """

    t0: Scalar
    t1: Scalar
    length: Scalar | None = None
    address: Address | None = None
    has_poles: tuple[Array, Array] | None = None
    needs_error: bool = eqx.field(default=True, static=True)

    __setstate__ = with_defaults

    @property
    def h(self) -> Scalar:
        return self.t1 - self.t0 if self.length is None else self.length

    @property
    def start(self) -> Scalar:
        """The first time at which a field is read."""
        return self.at(0)

    @property
    def end(self) -> Scalar:
        """The last time at which a field is read."""
        return self.at(1)

    def at(self, share: Scalar) -> Scalar:
        """The time at which to read a field, this share of the way through the step.

        It stays a few roundings inside. So a field that switches at either end gives
        this step's own value, whether the switch was written with < or with ≤. An end
        at which a field has a pole is read in the middle instead.
        """
        if isinstance(share, float | int) and 1e-6 < share < 1 - 1e-6:
            return self.t0 + share * self.h
        if isinstance(share, float | int) and abs(share) <= 1e-6:
            return self._unless_pole(0, self.t0 + self._inset())
        if isinstance(share, float | int) and abs(share - 1) <= 1e-6:
            return self._unless_pole(1, self.t1 - self._inset())
        inside = jnp.where(abs(share) <= 1e-6, self.start, self.t0 + share * self.h)
        return jnp.where(abs(share - 1) <= 1e-6, self.end, inside)

    def part(self, number: Array, count: int) -> "Interval":
        """One of `count` equal parts. The last ends at exactly `t1`."""
        number = number.astype(jnp.result_type(self.t1))
        length = self.h / count
        address = self.address
        if address is not None:
            address = Address(
                address.index * count + number, address.size_or_one() / count
            )
        return dataclasses.replace(
            self,
            t0=self.t0 + number * length,
            t1=jnp.where(number + 1 < count, self.t0 + (number + 1) * length, self.t1),
            length=length,
            address=address,
        )

    def parts(self, count: int) -> "Interval":
        """All of `count` equal parts, on a first axis."""
        return jax.vmap(lambda number: self.part(number, count))(jnp.arange(count))

    def _unless_pole(self, side: int, t: Scalar) -> Scalar:
        if self.has_poles is None:
            return t
        return jnp.where(self.has_poles[side], self.at(1 / 2), t)

    def _inset(self) -> Array:
        t0, t1 = lax.stop_gradient((jnp.asarray(self.t0), jnp.asarray(self.t1)))
        return _inset(t0, t1)


@jax.jit  # Traced once, and not at each stage.
def _inset(t0: Array, t1: Array) -> Array:
    rounding = jnp.finfo(jnp.result_type(t0, t1)).eps * jnp.maximum(abs(t0), abs(t1))
    return jnp.minimum(_INSET * rounding, (t1 - t0) / 2)
