"""A splitting of the Heston model whose discounted price is a martingale."""

import operator
from collections.abc import Set
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ... import paths
from ..._backend.compiler import checkpoint
from ..._brownian.increments import LevyAreaWithSwing
from ..._dense.inside import Start
from ..._model_parts.pairs import pack, unpack
from ..._model_parts.parameters import cast
from ..._model_parts.square_root import Flow, MatchedLaw, SquareRoot, standardised
from ..._model_parts.term_structure import Parameter, derived, profile
from ..._protocol.stepper import Orders, draw
from ..._sde.equation import Equation, Increments
from ..._sde.interval import Interval
from ..._sde.noise import Available
from ..._sde.step import Step
from ..._splitting.outline import noise_of_pieces, outline
from ..._util import checks
from ..._util.special import root
from ..._util.trees import matrix_times
from ..._util.types import Scalar, Tree
from ..engines.model_splitting import AbstractModelSplitting

STATE_NAMES = "(price, variance)"


def _averaged(
    equation: Equation, start: Scalar, length: Scalar
) -> tuple[SquareRoot, Array, Array]:
    """The variance, ρ and μ of the constant model that has the step's mean generator."""
    drift = equation.drifts[0].field
    noise = equation.noises[0].field

    def mean(parameter: Parameter) -> Array:
        return profile(parameter, start, length).mean

    sigma = profile(noise.sigma, start, length).root_mean_square()
    covariance = derived(operator.mul, noise.rho, noise.sigma)
    if callable(noise.sigma):
        rho = mean(covariance) / jnp.where(sigma > 0, sigma, 1)
    else:
        rho = mean(noise.rho)
    inflow = mean(derived(operator.mul, drift.kappa, drift.theta))
    return SquareRoot(mean(drift.kappa), inflow, sigma), rho, mean(drift.mu)


class _VarianceStep(NamedTuple):
    """What one step of the variance means for the price."""

    variance: Array
    integral: Array  # ∫v dt
    exponent: Array  # ρ ∫√v dW₁ - ρ²/2 ∫v dt, shifted so that its exponential has mean 1
    has_mean: Array


def _log_mean(process: SquareRoot, rho: Array, v: Array, h: Array) -> tuple[Array, Array]:
    """log E exp(exponent) for a walk along HS1 from `v`, and whether that is finite.

    The two noises are independent, of variance h / 2, and the exponent is quadratic in
    each. So its log-mean is offset + slope * v, built up from the last piece.
    """
    inflow = process.stratonovich_inflow()
    sigma = process.sigma
    shares = outline(paths.HS1).shares
    flows = process.flows(shares, h)
    offset = slope = jnp.zeros_like(h)
    has_mean = jnp.array(True)
    for share in reversed(shares):
        if share:
            flow = flows[share]
            offset += inflow * (slope * flow.memory - rho**2 / 2 * flow.build_up)
            slope = slope * flow.decay - rho**2 / 2 * flow.memory
        else:
            linear = rho + slope * sigma
            room = 1 - linear * sigma * h / 4
            has_mean &= room > 0
            room = jnp.where(room > 0, room, 1)
            offset = offset - jnp.log(room) / 2
            slope = slope + linear**2 * h / 4 / room
    return offset + slope * v, has_mean


def _split(
    process: SquareRoot, rho: Array, v0: Array, h: Array, noises: list[Array]
) -> _VarianceStep:
    """Walks HS1. With a negative `h` it undoes the forward step that ends at `v0`."""
    v, integral, kicks = process.walk(outline(paths.HS1).shares, noises, v0, h)
    log_mean, has_mean = _log_mean(process, rho, jnp.where(h < 0, v, v0), abs(h))
    exponent = rho * kicks - rho**2 / 2 * integral - jnp.sign(h) * log_mean
    return _VarianceStep(v, integral, exponent, has_mean)


def _match(
    process: SquareRoot, rho: Array, v: Array, h: Array, W: Array, used: Array
) -> _VarianceStep:
    """Andersen's step. The SDE of v gives ∫√v dW₁ from the change in v."""
    law = MatchedLaw.of_step(process, v, h, used)
    following = law.sample(standardised(W, h))
    surprise = following - process.mean(v, h)
    integral = Flow.over(h, process.a).area(v, process.inflow) + h / 2 * surprise
    sigma = jnp.where(used, process.sigma, 1)
    slope = rho / sigma * (1 + process.a * h / 2) - rho**2 * h / 4
    log_mean, has_mean = law.log_mgf(slope)
    return _VarianceStep(following, integral, slope * following - log_mean, has_mean)


def _variance_step(
    process: SquareRoot, rho: Array, v: Array, h: Array, inc: LevyAreaWithSwing
) -> _VarianceStep:
    split = _split(process, rho, v, h, [x[1] for x in noise_of_pieces(paths.HS1, inc)])
    return process.mended(
        split, v, h, lambda near: _match(process, rho, v, abs(h), inc.W[1], near)
    )


@checkpoint  # Its many cheap values take longer to store, and to compile, than to redo.
def _joint_step(
    model: tuple[SquareRoot, Array, Array],
    price: Array,
    v: Array,
    h: Array,
    inc: LevyAreaWithSwing,
) -> tuple[Array, _VarianceStep]:
    """The next price, and the step of the variance that it follows."""
    process, rho, mu = model
    step = _variance_step(process, rho, v, h, inc)
    own_variance = (1 - rho**2) * jnp.maximum(jnp.sign(h) * step.integral, 0)
    own = root(own_variance) * standardised(inc.W[0], abs(h))
    own -= jnp.sign(h) * own_variance / 2
    return price * jnp.exp(mu * h + step.exponent + own), step


class HestonSplitting(AbstractModelSplitting):
    """A splitting for `Heston(...).terms(bm)`, with `y0 = (price, variance)`.

    Prices stay positive, variances are never negative, and the mean of the price is
    exactly the forward at any step size. The variance takes the step of
    `CIRSplitting("linear")` (Foster, dos Reis and Strange, arXiv:2210.17543), and the log
    price follows from it. The weak order is 2 for σ² ≤ 4κθ; beyond that, steps near zero
    are Andersen's QE with his martingale correction. The noise does not commute, so the
    strong order is 0.5. It reads W and H.

    Example:
        ```python
        model = dsp.Heston(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
        dsp.solve(model, (100, 0.04), [0, 1], key, dt=0.1, solver=dsp.HestonSplitting())
        ```
    """

    model_name: ClassVar = "Heston"
    orders: ClassVar = Orders(ode=2, strong=0.5)

    def noise_fields(self, available: Available) -> Set[str]:
        return {"W", "H"}

    def initial_state(self, equation: Equation, interval: Interval) -> Array:
        price, variance = unpack(equation.y, STATE_NAMES)
        of_price = "The price in `y0` must be positive; got 0 or less, or NaN."
        of_variance = "The variance in `y0` must be at least 0; got less, or NaN."
        conditions = [
            checks.Condition(price > 0, of_price),
            checks.Condition(variance >= 0, of_variance),
        ]
        return self._checked_zero(equation, conditions)

    def _over(
        self, equation: Equation, interval: Interval, increments: Increments, like: Array
    ) -> tuple[tuple[SquareRoot, Array, Array], LevyAreaWithSwing, Array]:
        """The model, the noise and the signed length of a step."""
        start = equation.direction * interval.t0
        h = equation.direction * interval.h
        [inc] = increments
        return cast((_averaged(equation, start, h), inc, h), like)

    @jax.numpy_dtype_promotion("standard")
    def value_inside(self, start: Start, interval: Interval, t: Scalar) -> Tree:
        """Andersen's step is right at each time but not jointly, which would inflate the
        realised variance. So there the log price is a bridge across the step."""
        price, variance = unpack(super().value_inside(start, interval, t), STATE_NAMES)
        equation = self.prepare(Equation(start.terms, interval.t0, start.y, start.args))
        first, v = unpack(start.y, STATE_NAMES)
        whole = draw(self, equation, interval)
        part = draw(self, equation, Interval(interval.t0, t))
        (process, rho, mu), inc, h = self._over(equation, interval, whole, first)

        def bridged(near: Array) -> Array:
            (_, _, mu_so_far), early, tau = self._over(
                equation, Interval(interval.t0, t), part, first
            )
            end = self.take_step(
                equation, interval, whole, Step(start.y, state=start.state)
            )
            last, _ = unpack(end.y, STATE_NAMES)
            integral = _variance_step(process, rho, v, h, inc).integral
            share = tau / h
            wiggle = matrix_times(
                jnp.stack([root(1 - rho**2), rho]), early.W - share * inc.W
            )
            line = share * (jnp.log(last / first) - mu * h) + mu_so_far * tau
            return first * jnp.exp(line + root(integral / h) * wiggle)

        return pack(start.y, process.mended(price, v, h, bridged), variance)

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        price, v = unpack(start.y, STATE_NAMES)
        model, inc, h = self._over(equation, interval, increments, price)
        price, step = _joint_step(model, price, v, h, inc)
        state = checks.require(
            start.state,
            equation.is_verified or step.has_mean,
            "The step is too long for this positive `rho` and `sigma`: the price would "
            "have an infinite mean. Use a smaller `dt0`.",
        )
        return Step(pack(start.y, price, step.variance + state), None, state)
