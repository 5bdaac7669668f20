"""The square-root process dy = (inflow - a y) dt + σ √y dW, of CIR and of Heston."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike

from .._backend.compiler import checkpoint
from .._util.special import phi, root
from .._util.trees import rows, where
from .._util.types import Tree


class Walk(NamedTuple):
    """Where a splitting path takes the process, and two integrals along the way."""

    y: Array
    area: Array  # ∫y dt
    kicks: Array  # ∫√y ∘ dW


class Flow(NamedTuple):
    """That of dy = (inflow - a y) dt, over some time."""

    decay: Array  # exp(-a t)
    memory: Array  # its integral
    build_up: Array  # and the integral of that

    @classmethod
    def over(cls, duration: ArrayLike, a: Array) -> "Flow":
        z = a * duration
        return cls(jnp.exp(-z), duration * phi(1, z), duration**2 * phi(2, z))

    def end(self, y: Array, inflow: Array) -> Array:
        """It stops at zero."""
        moved = y * self.decay + inflow * self.memory
        return jnp.where(moved < 0, 0, moved)

    def area(self, y: Array, inflow: Array) -> Array:
        """∫y dt."""
        return y * self.memory + inflow * self.build_up


class SquareRoot(NamedTuple):
    """`inflow` is the textbook's a b, so that a = 0 is no singularity."""

    a: Array
    inflow: Array
    sigma: Array

    def stratonovich_inflow(self) -> Array:
        inflow = self.inflow - self.sigma**2 / 4
        # On the boundary σ² = 4ab, rounding alone must not make it negative.
        rounding = jnp.where(self.beyond() | (inflow >= 0), 0, inflow)
        return inflow - lax.stop_gradient(rounding)

    def beyond(self) -> Array:
        """Whether σ² > 4ab, where the drift's flow can cross zero."""
        rounding = 8 * jnp.finfo(self.sigma.dtype).eps
        return self.sigma**2 > 4 * self.inflow * (1 + rounding)

    def near_zero(self, y: Array, h: Array) -> Array:
        """Where σ² > 4ab gives a splitting step over about 1e-6 chance of a flow below
        zero. Backwards in time `h` is negative, that flow points up, and none is near."""
        return self.beyond() & (y * jnp.exp(-self.a * h) < 9 * self.sigma**2 * h)

    def flows(self, shares: Sequence[float], h: Array) -> dict[float, Flow]:
        """Over each of these shares of `h`. They are worked out together, as one array,
        since the compiler makes a kernel of each exponential and each quotient."""
        distinct = sorted(set(shares) - {0})
        h, a = jnp.broadcast_arrays(h, self.a)
        column = jnp.array(distinct, h.dtype).reshape((-1,) + (1,) * h.ndim)
        together = Flow.over(column * h[None], a[None])
        return {share: rows(together, i) for i, share in enumerate(distinct)}

    def walk(
        self, shares: Sequence[float], noises: Sequence[Array], y: Array, h: Array
    ) -> Walk:
        """Follows the exact flows along a path on which drift and noise take turns."""
        inflow = self.stratonovich_inflow()
        flows = self.flows(shares, h)
        integral = 0 * y
        kicks = 0 * y
        for share, noise in zip(shares, noises, strict=True):
            if share:
                integral += flows[share].area(y, inflow)
                y = flows[share].end(y, inflow)
            else:
                kicks += noise * (root(y) + self.sigma / 4 * noise)
                y = diffuse(y, self.sigma, noise)
        return Walk(y, integral, kicks)

    def mended(
        self, walked: Tree, y: Array, h: Array, matched: Callable[[Array], Tree]
    ) -> Tree:
        """`walked`, but `matched(near)` where the step from `y` is `near_zero`."""

        def mend() -> Tree:
            near = self.near_zero(y, h)
            # Or a gradient would pass each of its many values out of the branch.
            return where(near, checkpoint(matched)(near), walked)

        return lax.cond(eqxi.unvmap_any(jnp.any(self.beyond())), mend, lambda: walked)

    def mean(self, y: Array, h: ArrayLike) -> Array:
        return Flow.over(h, self.a).end(y, self.inflow)

    def variance(self, y: Array, h: ArrayLike) -> Array:
        flow = Flow.over(h, self.a)
        level = y * flow.decay + self.inflow * flow.memory / 2
        return self.sigma**2 * flow.memory * level


def diffuse(y: Array, sigma: Array, noise: Array) -> Array:
    """The flow of dy = σ √y ∘ dW."""
    return (root(y) + sigma / 2 * noise) ** 2


class MatchedLaw(NamedTuple):
    """Andersen's quadratic-exponential law: not negative, with two given moments.

    It is `scale * (shift + Z)**2` where `quadratic` holds. Elsewhere it is zero, or
    with probability `mass` an exponential of mean `tail`.
    """

    quadratic: Array
    scale: Array
    shift: Array
    mass: Array
    tail: Array

    @classmethod
    def of_step(
        cls, process: SquareRoot, y: Array, h: Array, used: Array
    ) -> "MatchedLaw":
        mean = process.mean(y, h)
        variance = process.variance(y, h)
        # Harmless values stand in wherever a formula is unused, for finite gradients.
        alive = used & (mean > jnp.finfo(mean.dtype).tiny ** 0.25)
        safe_mean = jnp.where(alive, mean, 1)
        psi = jnp.where(alive, variance, 1) / safe_mean**2
        mean = jnp.where(alive, mean, 0)
        ratio = 2 / jnp.minimum(psi, 1.5)
        square = ratio - 1 + jnp.sqrt(ratio * (ratio - 1))
        mass = 2 / (jnp.maximum(psi, 1.5) + 1)
        return cls(psi <= 1.5, mean / (1 + square), jnp.sqrt(square), mass, mean / mass)

    def sample(self, normal: Array) -> Array:
        above = jnp.maximum(ndtr(-normal), jnp.finfo(normal.dtype).tiny)
        exponential = self.tail * jnp.maximum(jnp.log(self.mass / above), 0)
        quadratic = self.scale * (self.shift + normal) ** 2
        return jnp.where(self.quadratic, quadratic, exponential)

    def log_mgf(self, c: Array) -> tuple[Array, Array]:
        """log E exp(c y), and whether that is finite."""
        room = 1 - c * jnp.where(self.quadratic, 2 * self.scale, self.tail)
        safe = jnp.where(room > 0, room, 1)
        quadratic = c * self.scale * self.shift**2 / safe - jnp.log(safe) / 2
        exponential = jnp.log1p(self.mass * (1 / safe - 1))
        return jnp.where(self.quadratic, quadratic, exponential), ~(room <= 0)


def standardised(W: Array, h: Array) -> Array:
    return W / jnp.sqrt(jnp.where(h > 0, h, 1))


def is_at_zero(sigma: Array, y: Array, h: ArrayLike) -> Array:
    """Whether some factor is so near zero that it, and any error of a step of length
    `h`, is of order h."""
    return jnp.any(y < 1000 * sigma**2 * h)
