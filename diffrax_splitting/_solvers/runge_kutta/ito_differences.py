"""The noise of an Itô–Taylor step, with differences in place of derivatives.

No stage sees the step's noise. So each term is a fixed number times an iterated Itô
integral, and has mean zero whatever the diffusion is. The diffusion is evaluated once at
each stage, and then multiplies as many vectors as are needed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._sde.brackets import diffusion_at
from ..._sde.equation import Equation, Increments, flat_span
from ..._sde.interval import Interval
from ..._sde.structure import FEW_MOTIONS, patternless_signs
from ..._util.special import root
from ..._util.trees import add, magnitude, scaled, subtract, total, where_finite
from ..._util.types import Scalar, Tree

Diffused = Callable[[Array], Tree]  # the diffusion at one point, times a vector of noise


class ItoTerms(NamedTuple):
    frozen: Tree  # g W
    higher: Tree  # the terms of orders 1 and 1.5, where the noise allows
    shift: Tree  # how far the noise moves the second stage of the drift
    typical: Tree  # a displacement of that size, which does not depend on the noise
    error: Tree  # the size of the last terms taken, or of the first left out


def midpoint_height(W: Tree, H: Tree) -> Tree:
    """The noise for the stage of a midpoint rule. It has the mean square of the Brownian
    motion over the step, and its covariance with W, as weak order 2 needs."""
    return add(scaled(1 / 2, W), math.sqrt(3), H)


class ItoExpansion:
    """One step from `y`, which the drift alone would take to `drifted`."""

    def __init__(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y: Tree,
        drifted: Tree,
    ):
        self.equation = equation
        self.interval = interval
        self.y = y
        self.drifted = drifted
        self.W, self.H, _ = flat_span(increments)
        self.root_h = root(jnp.asarray(interval.h, self.W.dtype))

    def uncoupled(self) -> ItoTerms:
        """Strong order 1.5, from five stages that all the coordinates share."""
        y = self.y
        W = self.W
        H = self.H
        spread = jnp.broadcast_to(self.root_h, W.shape)
        g = self._diffusion(y)
        g_later = self._diffusion(self.drifted, self.interval.end)
        g_up = self._diffusion(add(y, 1, g(spread)))
        g_down = self._diffusion(subtract(y, g(spread)))
        g_again = self._diffusion(add(y, 1 / 2, subtract(g_up(spread), g_down(spread))))

        def higher(time: Array, double: Array, triple: Array) -> Tree:
            """For ∫t dW / h, ∫W dW / √h and ∫∫W dW dW / h."""
            stages = [
                (g_up, (time + double) / 2 + triple),
                (g_down, (time - double) / 2 + triple),
                (g_later, time),
                (g_again, triple),
            ]
            return where_finite(total([subtract(stage(w), g(w)) for stage, w in stages]))

        z = W / jnp.where(spread > 0, spread, 1)
        zero = jnp.zeros_like(spread)
        return ItoTerms(
            frozen=g(W),
            higher=higher(W / 2 - H, spread * (z * z - 1) / 2, W * (z * z - 3) / 6),
            shift=g(W / 2 + H),
            typical=g(spread / 3**0.5),
            error=magnitude(
                higher(spread / 3**0.5, zero, zero), higher(zero, zero, spread / 6**0.5)
            ),
        )

    def coupled(self) -> ItoTerms:
        """Weak order 2 for independent motions, from two stages along each column."""
        y = self.y
        W = self.W
        H = self.H
        root_h = self.root_h
        g = self._diffusion(y)
        g_later = self._diffusion(self.drifted, self.interval.end)
        lag = W / 2 - H
        per_root_h = 1 / jnp.where(root_h > 0, root_h, 1)

        probe = self._probe()

        def along(unit: Array) -> tuple[Tree, tuple[Tree, Tree]]:
            """What one column's stages add to the step, and to its error."""
            column = g(root_h * unit)
            g_up = self._diffusion(add(y, 1, column))
            g_down = self._diffusion(subtract(y, column))

            def of(lag: Array, iterated: Array) -> Tree:
                both = add(g_up((lag + iterated) / 2), 1, g_down((lag - iterated) / 2))
                return where_finite(subtract(both, g(lag)))

            W_r = jnp.sum(unit * W)
            H_r = jnp.sum(unit * H)
            # The factor gives the stand-in for the Lévy area its true variance.
            area = math.sqrt(3 / 2) * (H_r * W - W_r * H)
            iterated = ((W_r * W - root_h**2 * unit) / 2 + area) * per_root_h
            # The rest of that area is the first term left out. This one has its size.
            numbers = jnp.arange(W.size, dtype=W.dtype)
            typical_area = jnp.sign(numbers - jnp.sum(unit * numbers)) * root_h / 3
            return of(lag, iterated), (
                of(0 * probe, typical_area),
                of(probe / 3**0.5, 0 * probe),
            )

        units = np.eye(W.size, dtype=W.dtype)
        if W.size <= FEW_MOTIONS:
            sides, errors = total([along(jnp.asarray(unit)) for unit in units])
        else:
            sides, errors = jax.tree.map(
                lambda x: x.sum(axis=0), jax.vmap(along)(jnp.asarray(units))
            )

        def later(noise: Array) -> Tree:
            return where_finite(subtract(g_later(noise), g(noise)))

        return ItoTerms(
            frozen=g(W),
            higher=add(sides, 1, later(lag)),
            shift=g(W / 2 + H),
            typical=g(probe / 3**0.5),
            error=magnitude(later(probe / 3**0.5), *errors),
        )

    def frozen(self) -> ItoTerms:
        """The diffusion held at the first state, with its change in time."""
        g = self._diffusion(self.y)
        higher = jax.tree.map(jnp.zeros_like, self.y)
        if any(map(self.equation.changes_in_time, self.equation.noises)):
            lag = self.W / 2 - self.H
            higher = subtract(self._diffusion(self.y, self.interval.end)(lag), g(lag))
        return self._with(g, higher, height=self.W / 2 + self.H)

    def single(self) -> ItoTerms:
        """The diffusion evaluated just once, at the first state and the middle time."""
        g = self._diffusion(self.y, self.interval.at(1 / 2))
        higher = jax.tree.map(jnp.zeros_like, self.y)
        return self._with(g, higher, height=midpoint_height(self.W, self.H))

    def _diffusion(self, y: Tree, t: Scalar | None = None) -> Diffused:
        t = self.interval.start if t is None else t
        return diffusion_at(self.equation, self.equation.noises, t, y)

    def _probe(self) -> Array:
        """Noise of a typical size."""
        return self.root_h * patternless_signs(self.W.size).astype(self.W.dtype)

    def _with(self, g: Diffused, higher: Tree, *, height: Array) -> ItoTerms:
        probe = self._probe()
        return ItoTerms(
            frozen=g(self.W),
            higher=higher,
            shift=g(height),
            typical=g(probe / 3**0.5),
            error=self._left_out(g, probe) if self.interval.needs_error else None,
        )

    def _left_out(self, g: Diffused, probe: Array) -> Tree:
        g_later = self._diffusion(self.drifted, self.interval.end)
        error = where_finite(subtract(g_later(probe / 3**0.5), g(probe / 3**0.5)))
        if self.equation.is_additive:
            return error
        g_moved = self._diffusion(add(self.y, 1, g(probe)))
        milstein = subtract(g_moved(probe / 2**0.5), g(probe / 2**0.5))
        return magnitude(error, where_finite(milstein))
