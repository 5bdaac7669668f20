"""The splitting of the Cox–Ingersoll–Ross model, with exact flows."""

import math
from collections.abc import Set
from typing import ClassVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import paths
from .._brownian.increments import LevyAreaWithSwing
from .._model_parts.parameters import cast, fit_to_state
from .._model_parts.square_root import MatchedLaw, SquareRoot, standardised
from .._model_parts.term_structure import Profile, profile
from .._protocol.stepper import Orders
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.noise import ONLY_W, Available
from .._sde.step import Step
from .._splitting.outline import noise_of_pieces, outline
from .._util.checks import Condition
from .._util.special import root
from .._util.trees import magnitude
from .._util.types import SplittingPath
from .engines.model_splitting import AbstractModelSplitting
from .engines.variants import HIGH_ORDER_STRANG, choose


def _tilted(inc: LevyAreaWithSwing, sigma: Profile) -> LevyAreaWithSwing:
    """Turns W towards ∫σ dW, which keeps both its law and strong order 1.5."""
    if sigma.tilt is None:
        return inc
    size = root(sigma.mean**2 + sigma.tilt**2)
    cos, sin = (x / jnp.where(size > 0, size, 1) for x in (sigma.mean, sigma.tilt))
    W = inc.W
    H = inc.H
    turned = cos * W - sin * math.sqrt(12) * H, cos * H + sin * W / math.sqrt(12)
    return eqx.tree_at(
        lambda x: (x.W, x.H), inc, tuple(x.reshape(inc.W.shape) for x in turned)
    )


def _unresolved(a: Profile, inflow: Profile, sigma: Profile, y: Array, h: Array) -> list:
    """Errors from taking a step with the averages of parameters that vary."""
    sizes = ((a.tilt, y * h), (inflow.tilt, h), (sigma.rest, root(y * abs(h))))
    return [x * size for x, size in sizes if x is not None]


class CIRSplitting(AbstractModelSplitting, dfx.AbstractAdaptiveSolver):
    """High order Strang splitting with exact flows, for `CIR(a, b, sigma).terms(bm)`.

    The solution is never negative, and a step costs a few square roots. For σ² ≤ 4ab it
    is the method of Foster, dos Reis and Strange (arXiv:2210.17543), Section 5.1: weak
    order 2 at least, and strong order 1.5 away from zero, less for paths that come near.
    For σ² > 4ab, a step that starts near zero instead draws from a law with the exact
    mean and variance (Andersen's QE scheme), so only weak convergence holds.
    Backwards in time it always follows the flows.

    Args:
        variant: As for `HighOrderStrang`. With "linear", the mean and variance of a step
            are right to O(h⁵).

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        dsp.solve(model, 1.0, [0, 1], key, dt=0.1, solver=dsp.CIRSplitting("cubic"))
        ```
    """

    model_name: ClassVar = "CIR"
    orders: ClassVar = Orders(ode=2, strong=1.5, error=2.0, ode_error=2.0)
    variant: str | None = eqx.field(default="linear", static=True)

    def __check_init__(self) -> None:
        self.noise_fields(ONLY_W)  # Checks the variant.

    def noise_fields(self, available: Available) -> Set[str]:
        return outline(choose(HIGH_ORDER_STRANG, self.variant, available)).reads

    def trusts_own_estimate(self, equation: Equation) -> bool:
        return True

    def initial_state(self, equation: Equation, interval: Interval) -> Array:
        message = "`y0` must be at least 0 for `CIR`; got a negative value or NaN."
        return self._checked_zero(equation, [Condition(equation.y >= 0, message)])

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        y0 = start.y
        drift = equation.drifts[0].field
        noise = equation.noises[0].field
        t0 = equation.direction * interval.t0
        length = equation.direction * interval.h
        parameters = (drift.a, drift.inflow, noise.sigma)
        profiles = [profile(parameter, t0, length) for parameter in parameters]
        a, inflow, sigma = jax.tree.map(lambda x: fit_to_state(x, y0), profiles)
        process = SquareRoot(a.mean, inflow.mean, sigma.root_mean_square())
        [inc], h = cast((increments, length), y0)
        inc = _tilted(inc, sigma)

        def along(path: SplittingPath) -> Array:
            return process.walk(outline(path).shares, noise_of_pieces(path, inc), y0, h).y

        def matched(near: Array) -> tuple[Array, Array]:
            law = MatchedLaw.of_step(process, y0, abs(h), near)
            # Rejecting by the noise would bias a weak scheme, so this estimate, the
            # drift that no flow can follow, ignores it.
            error = process.stratonovich_inflow() * h
            return law.sample(standardised(inc.W, abs(h))), error

        y1 = along(choose(HIGH_ORDER_STRANG, self.variant, equation.available))
        y1, error = process.mended((y1, y1 - along(paths.SO3)), y0, h, matched)
        error = magnitude(error, *_unresolved(a, inflow, sigma, y0, h))
        return Step(y1 + start.state, error, start.state)
