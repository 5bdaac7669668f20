"""The chance that a path has stayed inside, given the ends of its steps."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.loops import refusing_derivatives, with_derivative_of, without_derivatives
from .._sde.equation import Equation
from .._sde.interval import Interval
from .._util.special import root
from .._util.trees import where
from .._util.types import Scalar, Tree
from .bridge import Bridge, Taken
from .distances import Distances, Each, Response, Which, any_of, product_of
from .randomness import Reach
from .resolution import NEVER, is_unresolved
from .smoothing import Reading, for_kink, least_with_kink

# A path fails if steps that no bridge describes may have taken so much of its chance.
_MOST_DOUBT = 1e-3
# The spread on a date is at least this share of what it would be at the first state.
_LEAST_SPREAD = 1 / 8
_WITHOUT_NOISE = (
    "`survival` has a derivative only if Brownian noise moves each distance that is "
    "random; got one that randomness reaches only through jumps or through the drift. "
    "Its chance is 0 or 1 on each path, so autodiff would give 0. Take finite "
    "differences on the same keys, or smooth the condition in the payoff."
)
_WITHOUT_SLOPE = (
    "`survival` has a derivative only if each distance has a slope on both sides of its "
    "boundary; got one that is a step function or is clipped, as `jnp.maximum(y - 1, 0)` "
    "is. Write it plainly, as `y - 1`. It needs no guard, since a NaN is outside."
)


class SurvivalState(NamedTuple):
    settled: Array  # the chance, without the factors of the `latest` readings
    latest: Reading
    riskiest: Taken  # of the steps that ended inside
    risk: Array  # its chance of a dip, or -1 while no noise has moved a distance

    @property
    def chance(self) -> Array:
        return self.settled * product_of(self.latest.smoothed())

    @property
    def is_inside(self) -> Array:
        return self.settled * product_of(self.latest.factor) > 0


@dataclasses.dataclass(frozen=True)
class Survival:
    """`is_unbroken` says that each bridge starts where the last one ended."""

    distances: Distances
    reach: Reach
    is_unbroken: bool

    @property
    def refusal(self) -> str | None:
        """Why a derivative would be wrong, if it would."""
        lacks_noise = (self.reach.at_all & ~self.reach.by_noise).any()
        # On a date, the paths on both sides of the boundary give the derivative.
        is_smoothed = self.distances.switches and self.reach.at_all.any()
        if self.distances.is_clipped and (lacks_noise or is_smoothed):
            return _WITHOUT_SLOPE
        return _WITHOUT_NOISE if lacks_noise else None

    def initial_state(self, t: Scalar) -> SurvivalState:
        values = self.distances(t, self.distances.equation.y)
        zeros = jnp.zeros_like(values)
        # The start is not random, so nothing of it is smoothed.
        latest = Reading(factor=(values > 0).astype(values.dtype), c=zeros, a=zeros)
        if not self.is_unbroken:
            value = lax.stop_gradient(values)
            latest = latest._replace(value=value, spread=zeros, ends_bridge=zeros == 0)
        first = Taken.at(t, self.distances.equation.y)
        return SurvivalState(1 + zeros[0], latest, first, risk=zeros[0] - 1)

    def at_point(
        self, equation: Equation, interval: Interval, point: Tree, state: SurvivalState
    ) -> SurvivalState:
        distances = self.distances.on(equation)
        t, y = point
        y, is_defined = distances.where_defined(t, y)
        response = Response(distances, t, y)
        values = response.values
        # Without a floor, a variance at zero would leave no width to smooth over.
        least = Response(distances, t, lax.stop_gradient(equation.y)).volatilities()
        larger = jnp.maximum(response.volatilities(), _LEAST_SPREAD * least)
        spread = larger * root(interval.h).astype(values.dtype)
        has_spread = is_defined & (spread > 0) & jnp.isfinite(values)
        new = Reading(
            factor=(is_defined & (values > 0)).astype(values.dtype),
            c=jnp.where(has_spread, values, 0) / jnp.where(has_spread, spread, 1),
            a=jnp.zeros_like(values),
            value=lax.stop_gradient(values),
            spread=lax.stop_gradient(jnp.where(has_spread, spread, 0)),
            ends_bridge=jnp.zeros_like(has_spread),
        )

        # A reading that only repeats the last adds its test, and nothing to smooth.
        last = state.latest
        is_repeat = last.is_repeated_by(values, spread)
        is_smoothed = jnp.logical_or(last.ends_bridge, last.spread > 0)  # pyright: ignore
        merged = where(is_smoothed, last, new)._replace(factor=last.factor * new.factor)
        return state._replace(
            settled=state.settled * product_of(jnp.where(is_repeat, 1, last.smoothed())),
            latest=where(is_repeat, merged, new),
            risk=jnp.where(any_of(has_spread), jnp.maximum(state.risk, 0), state.risk),
        )

    def across(
        self, equation: Equation, interval: Interval, ends: Tree, state: SurvivalState
    ) -> SurvivalState:
        distances = self.distances.on(equation)
        y0, y1 = ends
        y1, is_defined = distances.where_defined(
            distances.inside(interval, interval.t1), y1
        )
        if not self.is_unbroken:
            t0 = distances.inside(interval, interval.t0)
            y0, is_first_defined = distances.where_defined(t0, y0)
            is_defined &= is_first_defined
        elif not distances.is_polynomial:
            y0 = where(state.is_inside, y0, lax.stop_gradient(equation.y))
        bridge = Bridge(distances, interval, y0, y1)
        scaled = bridge.ends(least_with_kink)
        stays = 1 - jnp.exp(-jnp.minimum(scaled.exponents(), NEVER))
        stays = jnp.where(bridge.is_outside | ~is_defined, 0, stays)
        stays = equation.reused(stays, interval)

        has_kinks = scaled.has_bridge & is_defined
        a, c = (jnp.where(has_kinks, x, 0) for x in (scaled.a, scaled.c))
        latest = Reading(factor=stays, c=c, a=jnp.maximum(a, 0))
        earlier = state.latest.factor
        if not self.is_unbroken:
            earlier, starts_with_kink = _before_bridge(state.latest, bridge)
            kink = jnp.where(starts_with_kink, jnp.maximum(c, 0) * for_kink(a), 0)
            latest = latest._replace(
                factor=stays + kink,
                value=lax.stop_gradient(bridge.after),
                spread=lax.stop_gradient(jnp.where(bridge.has_noise, bridge.spreads, 0)),
                ends_bridge=bridge.has_noise,
            )
        settled = state.settled * product_of(earlier)

        risk = jnp.where(settled * product_of(stays) > 0, 1 - product_of(stays), 0)
        risk = jnp.where(any_of(bridge.has_noise), risk, -1)
        step = Taken.of(interval, *ends), risk
        riskiest = where(risk > state.risk, step, (state.riskiest, state.risk))
        # Only a refusal needs the derivatives of this step, to see that one is asked for.
        if self.refusal is None:
            riskiest = lax.stop_gradient(riskiest)
        return SurvivalState(settled, latest, *riskiest)

    def is_unresolved(
        self,
        state: SurvivalState,
        chances: Array,
        *,
        num_steps: Array,
        equation_in: Callable[[Array], Equation],
    ) -> Array:
        """Whether the `chances` at the listed times are in doubt. The riskiest step
        answers for all, so that the others cost nothing."""
        step = state.riskiest
        distances = self.distances.on(equation_in(step.cell))

        def has_doubt() -> Array:
            bridge = Bridge(distances, step.interval, step.y0, step.y1)
            exponents = bridge.ends().exponents()
            most_lost = jnp.exp(-exponents) * num_steps.astype(exponents.dtype)
            return is_unresolved(bridge, exponents, among=most_lost > _MOST_DOUBT)

        has_lost = jnp.any((chances > 0) & (chances < 1 - _MOST_DOUBT))
        return has_lost & without_derivatives(has_doubt)

    def with_right_derivative(
        self,
        chances: Array,
        state: SurvivalState,
        equation_in: Callable[[Array], Equation],
    ) -> Array:
        """The `chances` at the listed times, whose derivative is right or is refused."""
        if self.refusal is not None:
            step = state.riskiest
            distances = self.distances.on(equation_in(step.cell))
            read = distances.arrays_read(step.interval.t1, step.y1)
            return refusing_derivatives((chances, read), self.refusal)[0]
        # The program does not show a zero in the diffusion, if that zero is traced.
        has_left = (chances[0] > 0) & (chances[-1] == 0)
        has_no_noise = has_left & (state.risk < 0) & bool(self.reach.by_noise.any())
        return with_derivative_of(chances, chances * jnp.where(has_no_noise, jnp.nan, 1))


def _before_bridge(last: Reading, bridge: Bridge) -> tuple[Each, Which]:
    """The factor of the `last` reading, and whether the bridge starts with a kink."""
    assert last.ends_bridge is not None
    continues = bridge.has_noise & last.is_repeated_by(bridge.before, bridge.spreads)
    # The bridge holds the same test, and a zero here would hide its kink.
    factor = jnp.where(last.ends_bridge | (bridge.before > 0), last.factor, 1)
    return jnp.where(continues, factor, last.smoothed()), ~(continues & last.ends_bridge)
