"""An exponential shifted ODE method, for stiff linear modes with additive noise."""

import functools
import math
from collections.abc import Callable, Sequence, Set
from typing import ClassVar, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import paths
from .._brownian.increments import SCALES
from .._pieces.outline import noise_of_pieces
from .._solvers.base import AbstractSplitting, Orders, backsolve_error, require_additive
from .._special import phi, root
from .._stepping.compiler import settled
from .._stepping.engine import Clock, Step, switches
from .._stepping.ode import magnitude
from .._terms.equation import Equation, Increments, Part
from .._terms.linear import LinearDrift
from .._types import Flag, Scalar, Tree
from .decay import kept_noise

# The correlation of the middle piece C̃ of `SO2_cubic` with the scaled W, H and K.
_CORRELATIONS = (0.86386, 0.0, -0.39904)


def linear_parts(equation: Equation) -> list[Part]:
    return [part for part in equation.drifts if isinstance(part.field, LinearDrift)]


def _stiffness(z: Array) -> Array:
    """From 0 for a mode that a step resolves, smoothly to 1 for one that it does not."""
    x = jnp.clip((z.real - 0.5) / 1.5, 0, 1)
    return x * x * (3 - 2 * x)


def _dot(weights: Sequence, values: Sequence) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, weights, values))


class _Modes(NamedTuple):
    """One array of the state over a step. The second stage is at the share `c`."""

    z: Array
    c: Array
    y: Array
    end: Array  # the noise that is kept
    offsets: tuple[Array, Array]  # the noise in each stage

    @classmethod
    def of(
        cls, z: Array, c: Array, y: Array, early: Sequence, late: Sequence
    ) -> "_Modes":
        """`early` and `late` are σ at each end, times the scaled W, H, K and C̃."""
        c, r, stiff = c.astype(z.real.dtype), jnp.maximum(z.real, -1), _stiffness(z)
        # A mode remembers the noise, on average, from this share of the step.
        when = phi(2, 2 * r) / phi(1, 2 * r)
        *noises, bend = (a + when * (b - a) for a, b in zip(early, late, strict=True))
        at_end, mean = kept_noise(z)
        end = _dot(at_end, noises) - phi(1, z) * SCALES[1] * (late[1] - early[1])

        # The stages overweight the start of a stiff mode. Their centre takes the excess
        # back from the next step's start, so that a slow state sees the right integral.
        second, safe = 1 / (2 * c), jnp.maximum(r, 0.5)
        excess = 1 - second + second * jnp.exp(-c * safe) - phi(1, safe)
        excess *= stiff / -jnp.expm1(-safe)
        centre = [a - excess * b for a, b in zip(mean, at_end, strict=True)]
        # Their spread gives them the mode's variance, so that it sees the right square.
        variance = _dot(centre, list(map(jnp.conj, centre))).real
        along = stiff / jnp.sqrt(jnp.where(stiff > 0, variance, 1))
        overlap = 2 * (1 - stiff) * along * _dot(_CORRELATIONS, centre).real
        size = root(
            (phi(1, 2 * c * r) / 2 - variance) / ((1 - stiff) ** 2 + stiff**2 + overlap)
        )
        centre = _dot(centre, noises)
        spread, skew = size * ((1 - stiff) * bend + along * centre), jnp.sqrt(2 * c - 1)
        return cls(z, c, y, end, (centre - spread / skew, centre + spread * skew))

    def first_stage(self) -> Array:
        return self.y + self.offsets[0]

    def second_stage(self, first: Array) -> Array:
        z = self.c * self.z
        return jnp.exp(-z) * self.y + self.c * phi(1, z) * first + self.offsets[1]

    def bend(self, first: Array, second: Array) -> Array:
        return phi(2, self.z) / self.c * (second - first)

    def last(self, first: Array, bend: Array) -> Array:
        return jnp.exp(-self.z) * self.y + phi(1, self.z) * first + bend + self.end


class ExponentialSplitting(
    AbstractSplitting, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver
):
    """For stiff SDEs and SPDEs: dy = (rates · y + f(t, y)) dt + σ(t) dW.

    Give the first part as `linear_drift(rates)`, beside any other drifts and additive
    noises. With f constant a step has the exact mean and variance however stiff the
    rates, so the step need only resolve f. Where |rate| h is small it tends to
    `ShiftedRalston`, of strong order 1.5. Stiff modes are right in law, not path by path.
    A step takes two evaluations of f, adaptive or not, and reads W, H and K.
    """

    orders: ClassVar = Orders(ode=2, strong=1.5, error=1.5, ode_error=2.0)

    def _reads(self, available: Set[str]) -> Set[str]:
        return {"W", "H", "K"}

    def _check(self, equation: Equation) -> None:
        if equation.is_adjoint:
            raise backsolve_error(self)
        require_additive(self, equation)

    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: None,
        made_jump: Flag,
    ) -> Step:
        modes = _modes(equation, increments, clock, y0)
        controls = equation.drift_controls(clock.h)
        for part in linear_parts(equation):
            del controls[part]

        def each(formula: Callable[..., Array], *trees: Tree) -> Tree:
            values = map(formula, modes, *map(jax.tree.leaves, trees))
            return jax.tree.structure(y0).unflatten(values)

        first = equation.slope(clock.t0, each(_Modes.first_stage), controls)
        stage = each(_Modes.second_stage, first)
        bend = each(
            _Modes.bend, first, equation.slope(clock.at(modes[0].c), stage, controls)
        )
        error = magnitude(bend, *switches(equation, increments, clock, y0))
        return Step(settled(each(_Modes.last, first, bend), clock.t0), error)


def _modes(
    equation: Equation, increments: Increments, clock: Clock, y: Tree
) -> list[_Modes]:
    ys = jax.tree.leaves(y)
    zs = [jnp.zeros((), x.real.dtype) for x in ys]
    for part in linear_parts(equation):
        rates = jax.tree.leaves(part.field.rates_for(y))
        h = jnp.asarray(equation.direction * clock.h)
        zs = [
            z - rate * h.astype(z.real.dtype) for z, rate in zip(zs, rates, strict=True)
        ]
    # Ralston's stages are the more accurate, but only Heun's can both be typical states
    # of a stiff mode.
    c = (2 + jnp.max(jnp.stack([jnp.max(_stiffness(z), initial=0) for z in zs]))) / 3

    def scaled(inc: Tree) -> list[Tree]:
        fields = (inc.W, inc.H, inc.K, noise_of_pieces(paths.SO2_cubic, inc)[1])
        pairs = zip(fields, (*SCALES, math.sqrt(2)), strict=True)
        return [jax.tree.map(lambda x, scale=scale: x / scale, x) for x, scale in pairs]

    noises = {part: scaled(inc) for part, inc in increments.items()}

    def products(t: Scalar) -> list[tuple[Array, ...]]:
        trees = [
            equation.slope(t, y, {part: x[i] for part, x in noises.items()})
            for i in range(4)
        ]
        return list(zip(*map(jax.tree.leaves, trees), strict=True))

    early = products(clock.t0)
    late = products(clock.t1) if any(map(equation.changes_in_time, noises)) else early
    return list(map(_Modes.of, zs, [c] * len(zs), ys, early, late))
