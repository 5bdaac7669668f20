"""Prices and Greeks of barrier options by `survival`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import diffrax_splitting as dsp
from heston_option import exact_call

from ..cases import exhaustive_after_first
from ..helpers import KEY, assert_close, assert_mean, keys

# The spot, the volatility and the lower barrier. The strike is 100, with no interest.
POINT = np.array([100.0, 0.25, 85.0])
UPPER = 140.0
STOCK = dsp.SDE(lambda t, y, p: 0.0, lambda t, y, p: p[1] * y, calculus="ito")


def above(t, y, p):
    return jnp.log(y / p[2])


def between(t, y, p):
    return jnp.array([jnp.log(y / p[2]), jnp.log(UPPER / y)])


def call(spot, sigma, strike=100.0):
    d = jnp.log(spot / strike) / sigma + sigma / 2
    return spot * ndtr(d) - strike * ndtr(d - sigma)


def reflected(price, spot, barrier):
    return price(spot) - spot / barrier * price(barrier**2 / spot)


def down_and_out(p):
    return reflected(lambda spot: call(spot, p[1]), p[0], p[2])


def rebate(p):
    def digital(spot):
        return ndtr(jnp.log(spot / p[2]) / p[1] - p[1] / 2)

    return 1 - reflected(digital, p[0], p[2])


def double_knock_out(p):
    """By images in both barriers."""

    def capped(spot):
        beyond = ndtr(jnp.log(spot / UPPER) / p[1] - p[1] / 2)
        return call(spot, p[1]) - call(spot, p[1], UPPER) - (UPPER - 100) * beyond

    ratios = [(UPPER / p[2]) ** n for n in range(-3, 4)]
    return sum(reflected(lambda s, r=r: capped(s * r**2) / r, p[0], p[2]) for r in ratios)


def payoff(y):
    return jnp.maximum(y - 100, 0)


OPTIONS = {
    "knock-out": (above, lambda y, alive: payoff(y) * alive, down_and_out),
    "double": (between, lambda y, alive: payoff(y) * alive, double_knock_out),
    "knock-in": (
        above,
        lambda y, alive: payoff(y) * (1 - alive),
        lambda p: call(p[0], p[1]) - down_and_out(p),
    ),
    "rebate": (above, lambda y, alive: 1 - alive, rebate),
}


def sample_of(option, **options):
    distance, value, _ = OPTIONS[option]

    def sample(p, key):
        solution = dsp.solve(
            STOCK, p[0], [0, 1], key, args=p, survival=distance, **options
        )
        return value(solution.ys[-1], solution.stats["survival"][-1])

    return sample


def with_greeks(function, mode=jax.jacrev):
    def both(p, *rest):
        greeks, value = mode(lambda p: (function(p, *rest),) * 2, has_aux=True)(p)
        return jnp.append(value, greeks)

    return both


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("option", OPTIONS)
def test_a_price_its_delta_its_vega_and_its_slope_in_the_barrier(option, mode):
    samples = jax.vmap(with_greeks(sample_of(option, steps=8), mode), (None, 0))
    assert_mean(samples(POINT, keys(100_000)), with_greeks(OPTIONS[option][2])(POINT))


@pytest.mark.exhaustive
def test_tolerances_and_a_plain_distance_in_float32(float32):
    def sample(p, key):
        options = {
            "rtol": 1e-3,
            "atol": 0,
            "survival": lambda t, y, p: 1e-10 * (y - p[2]),
        }
        solution = dsp.solve(STOCK, p[0], [0, 1], key, args=p, **options)
        return payoff(solution.ys[-1]) * solution.stats["survival"][-1]

    samples = jax.vmap(with_greeks(sample, jax.jacfwd), (None, 0))(POINT, keys(20_000))
    assert_mean(samples, with_greeks(down_and_out)(POINT))


@pytest.mark.slow
@exhaustive_after_first("mode", [jax.jacfwd, jax.jacrev])
def test_hestons_model_without_correlation(mode):
    model = dsp.Heston(1.5, 0.04, 0.3, 0.0)

    def sample(p, key):
        options = {"steps": 16, "survival": lambda t, y, args: jnp.log(y[0] / p[2])}
        solution = dsp.solve(model, (p[0], p[1] ** 2), [0, 1], key, **options)
        return payoff(solution.ys[0][-1]) * solution.stats["survival"][-1]

    def exact(p):
        return reflected(lambda s: exact_call(s, 100.0, model, p[1] ** 2), p[0], p[2])

    samples = jax.vmap(with_greeks(sample, mode), (None, 0))(POINT, keys(100_000))
    with jax.numpy_dtype_promotion("standard"):
        assert_mean(samples, with_greeks(exact)(POINT))


@pytest.mark.slow
@pytest.mark.parametrize(
    "quasi", [False, pytest.param(True, marks=pytest.mark.exhaustive)]
)
def test_multilevel_reaches_the_price(quasi):
    def price(bm, dt):
        options = {"args": POINT, "dt": dt, "survival": lambda t, y, p: y - p[2]}
        solution = dsp.solve(STOCK, 100.0, [0, 1], bm, **options)
        return payoff(solution.ys[-1]) * solution.stats["survival"][-1]

    estimate = dsp.multilevel_monte_carlo(price, KEY, 0.05, t0=0, t1=1, quasi=quasi)
    assert estimate.converged and abs(estimate.mean - down_and_out(POINT)) < 3 * 0.05


@pytest.mark.quick
def test_it_is_the_product_over_the_steps_and_sees_the_hooks():
    sde = dsp.SDE(lambda t, y, args: 0.0, lambda t, y, args: 0.5)
    ts = np.array([0, 0.5, 0.5, 1, 2])
    solution = dsp.solve(
        sde,
        1.0,
        ts,
        KEY,
        steps=3,
        survival=lambda t, y, args: y,
        after_step=lambda t, y, args: jnp.where(t == 2, -1, y),
    )
    ys = np.asarray(solution.ys)[[0, 1, 3]]
    assert ys.min() > 0
    first, second = np.cumprod(-np.expm1(-2 * ys[1:] * ys[:-1] / (0.25 * 0.5)))
    assert_close(solution.stats["survival"], np.array([1, first, first, second, 0]))


def test_a_boolean_is_refused():
    with pytest.raises(TypeError, match="`survival` must return a signed distance"):
        dsp.solve(
            STOCK, 1.0, [0, 1], KEY, args=POINT, steps=1, survival=lambda t, y, p: y > 0
        )
