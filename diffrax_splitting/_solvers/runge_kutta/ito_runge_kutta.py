"""A Runge–Kutta method in Itô's sense, which takes no derivative."""

from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp

from ..._protocol.method import AbstractMethod
from ..._protocol.stepper import Orders
from ..._sde.equation import Equation, Increments
from ..._sde.interval import Interval
from ..._sde.ito import correction_of, undoing_drift
from ..._sde.noise import Available
from ..._sde.step import Step
from ..._sde.structure import has_few_independent_motions, is_uncoupled
from ..._util import checks
from ..._util.pickling import with_defaults
from ..._util.trees import add, magnitude, subtract, total, where_finite
from ..._util.types import Scalar, Tree
from ..engines.discontinuities import switches_in_time
from .ito_differences import ItoExpansion, ItoTerms

_VARIANTS = (None, "weak2", "frozen")


class ItoRungeKutta(AbstractMethod, dfx.AbstractItoSolver, dfx.AbstractAdaptiveSolver):
    """The solver for any Itô SDE, whether its diffusion is smooth, steep or has jumps.

    Every term of its noise has mean zero whatever the diffusion, so the law is right
    wherever Euler's is. A step takes 2 drift evaluations, reads W and H, and ignores
    flows. Its orders and its cost depend on the noise:

    - Additive, scalar and uncoupled diagonal noise have strong order 1.5 and weak order
      2, from at most 5 diffusion evaluations.
    - Coupled noise with m ≤ 4 motions has weak order 2, from 2m + 2 evaluations.
    - Otherwise the diffusion is frozen over the step. That has Euler's orders and a
      smaller error. It takes one evaluation, or two if the diffusion reads the time.

    Its error estimate does not see the step's noise, so adaptive steps add no bias.
    Diffrax refuses it under `BacksolveAdjoint`.

    Args:
        variant: "weak2" asks for weak order 2 with any number of motions, which must be
            independent. "frozen" asks for a single diffusion evaluation with any noise,
            and also takes a Brownian path that has no H.
        reversible: Whether a backward solve undoes the forward one. That takes the
            derivative of the diffusion, backwards only. Otherwise a backward solve reads
            Itô's sense along its own direction, as `diffrax.Euler` does.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.ItoRungeKutta())
        ```
    """

    orders: ClassVar = Orders(ode=2, strong=1.5, error=1.5, ode_error=2.0)
    variant: str | None = eqx.field(default=None, static=True)
    reversible: bool = eqx.field(default=False, static=True, kw_only=True)

    __setstate__ = with_defaults

    def __check_init__(self) -> None:
        if self.variant not in _VARIANTS:
            raise ValueError(
                f"Unknown variant {self.variant!r}. Use 'weak2', 'frozen', or None for "
                "the one that suits the noise."
            )

    def strong_order(self, terms: dfx.AbstractTerm) -> float:
        return 0.5 if self.variant == "frozen" else super().strong_order(terms)

    def noise_fields(self, available: Available) -> Set[str]:
        return (
            {"W"} | ({"H"} & available.fields) if self.variant == "frozen" else {"W", "H"}
        )

    def trusts_own_estimate(self, equation: Equation) -> bool:
        # Without Milstein's term, steps that are chosen by their noise change the limit.
        has_milstein = self.variant != "frozen" and is_uncoupled(equation)
        return not (equation.is_additive or has_milstein)

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        y0 = start.y
        first = self._drift(equation, interval, interval.start, y0)
        drifted = add(y0, 1, first)
        noise = self._noise(equation, interval, increments, y0, drifted)

        def ralston(shift: Tree) -> Tree:
            stage = add(add(y0, 3 / 4, first), 3 / 2, shift)
            second = self._drift(equation, interval, interval.at(3 / 4), stage)
            return add(first, 2 / 3, where_finite(subtract(second, first)))

        def midpoint(shift: Tree) -> Tree:
            """The first evaluation only places the second. So a running cost, such as
            that of `with_kl`, is computed just once."""
            stage = add(add(y0, 1 / 2, first), 1, shift)
            return self._drift(equation, interval, interval.at(1 / 2), stage)

        drift = midpoint if self.variant == "frozen" else ralston
        change = total([drift(noise.shift), noise.frozen, noise.higher])
        y1 = add(y0, 1, change)
        if not interval.needs_error:
            return Step(y1)
        curvature = subtract(drift(noise.typical), first)
        switches = switches_in_time(equation, interval, [], y0)
        return Step(y1, magnitude(curvature, noise.error, *switches))

    def _drift(self, equation: Equation, interval: Interval, t: Scalar, y: Tree) -> Tree:
        drift = equation.vf_prod(t, y, equation.drift_controls(interval.h))
        is_forward = isinstance(equation.direction, int) and equation.direction > 0
        if is_forward or not self.reversible or equation.is_additive:
            return drift
        # With a traced direction a warning would also come forwards, where it is false.
        correction = correction_of(
            equation, assume_smooth=checks.is_traced(equation.direction)
        )
        return add(drift, 1, undoing_drift(equation, correction, interval.h, t, y))

    def _noise(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        y0: Tree,
        drifted: Tree,
    ) -> ItoTerms:
        if not increments:
            zeros = jax.tree.map(jnp.zeros_like, y0)
            return ItoTerms(zeros, higher=zeros, shift=zeros, typical=zeros, error=zeros)
        expansion = ItoExpansion(equation, interval, increments, y0, drifted)
        if self.variant == "frozen":
            return expansion.single()
        if equation.is_additive:
            return expansion.frozen()
        if is_uncoupled(equation):
            return expansion.uncoupled()
        if self.variant == "weak2" or has_few_independent_motions(equation):
            return expansion.coupled()
        return expansion.frozen()
