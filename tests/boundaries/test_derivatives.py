"""The derivative of a mean across a boundary is right, or is refused."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.special import ndtr
from jax.scipy.stats import norm, poisson

import diffrax_splitting as dsp
from heston_option import exact_call

from ..cases import exhaustive_after_first, slow_after_first
from ..helpers import KEY, assert_close, assert_mean, ito, keys

pytestmark = pytest.mark.usefixtures("optimised")
# The parameters `p` are the spot and the volatility.
POINT = np.array([100.0, 0.2])
STOCK = dsp.SDE(lambda t, y, p: 0.0, lambda t, y, p: p[1] * y, calculus="ito")
WIENER = ito(lambda y: 0.0, lambda y: 1.0, noise="diagonal")
MODES = [jax.jacfwd, jax.jacrev]


def assert_derivatives(sample, exact, point, mode, *, order, count=400_000):
    """Within 1%, beyond the sampling error."""
    for _ in range(order):
        sample, exact = mode(sample), jax.jacfwd(exact)
    samples = jax.jit(jax.vmap(sample, (None, 0)))(point, keys(count))
    with jax.numpy_dtype_promotion("standard"):
        expected = np.asarray(exact(point))
    assert_mean(samples, expected, allowance=abs(expected) / 100)


def at_expiry(t, y, args):
    return jnp.where(t == 1, jnp.log(y / 100), 1)


def in_the_money(spot, variance):
    return ndtr(jnp.log(spot / 100) / variance**0.5 - variance**0.5 / 2)


def chance(sde, y0, key, distance, ts=(0, 1), steps=4, **options):
    solution = dsp.solve(sde, y0, ts, key, steps=steps, survival=distance, **options)
    return solution.stats["survival"][-1]


@slow_after_first("mode", MODES)
def test_a_digitals_delta_and_vega(mode):
    def sample(p, key):
        return chance(STOCK, p[0], key, at_expiry, args=p)

    assert_derivatives(
        sample, lambda p: in_the_money(p[0], p[1] ** 2), POINT, mode, order=1
    )


@pytest.mark.slow
@exhaustive_after_first("mode", MODES)
def test_a_calls_gamma(mode):
    def sample(spot, key):
        options = {"args": POINT, "steps": 4, "survival": at_expiry}
        solution = dsp.solve(STOCK, spot, [0, 1], key, **options)
        return (solution.ys[-1] - 100) * solution.stats["survival"][-1]

    def exact(spot):
        d = jnp.log(spot / 100) / 0.2
        return spot * ndtr(d + 0.1) - 100 * ndtr(d - 0.1)

    assert_derivatives(sample, exact, 100.0, mode, order=2)


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES[::-1])
def test_a_one_touchs_gamma(mode):
    def sample(x, key):
        return chance(WIENER, x, key, lambda t, y, args: y)

    assert_derivatives(sample, lambda x: 2 * ndtr(x) - 1, 1.0, mode, order=2)


def knock_out_on_dates(p):
    """Steps the density of the log price over twelve months, by the midpoint rule."""
    x = jnp.log(90.0) + (jnp.arange(1500) + 0.5) / 1000
    spread = p[1] / 12**0.5

    def moved(start):
        return norm.pdf(x[:, None], start - spread**2 / 2, spread) / 1000

    masses = moved(jnp.log(p[:1])[None])[:, 0]
    step = moved(x[None])
    for _ in range(11):
        masses = step @ masses
    return masses @ jnp.maximum(jnp.exp(x) - 100, 0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_a_knock_out_on_monthly_dates(mode):
    ts = np.linspace(0, 1, 13)

    def monthly(t, y, p):
        return jnp.where(jnp.isclose(t, ts[1:]).any(), y - 90, 1)

    def sample(p, key):
        solution = dsp.solve(STOCK, p[0], ts, key, args=p, steps=12, survival=monthly)
        return jnp.maximum(solution.ys[-1] - 100, 0) * solution.stats["survival"][-1]

    assert_derivatives(sample, knock_out_on_dates, POINT, mode, order=1, count=200_000)


@pytest.mark.slow
@exhaustive_after_first("order", [2, 1])
def test_a_window_that_opens_and_closes(order):
    def sample(x, key):
        def window(t, y, args):
            return jnp.where((t >= 0.5) & (t <= 1), y, 1)

        return chance(WIENER, x, key, window, ts=(0, 0.5, 1, 1.5), steps=6)

    def exact(x):
        y = (jnp.arange(8000) + 0.5) / 1000
        return norm.pdf(y, x, 0.5**0.5) @ (2 * ndtr(y / 0.5**0.5) - 1) / 1000

    assert_derivatives(sample, exact, 1.0, jax.jacfwd, order=order)


@pytest.mark.slow
@exhaustive_after_first("order", [2, 1])
def test_a_digital_with_jumps_beside_the_noise(order):
    jumps = dsp.Jumps(lambda t, y, args: 1.5, lambda t, y, args, key: y + jr.normal(key))

    def sample(x, key):
        return chance(
            WIENER, x, key, lambda t, y, a: jnp.where(t == 1, y, 1), jumps=jumps
        )

    def exact(x):
        counts = jnp.arange(30.0)
        return poisson.pmf(counts, 1.5) @ ndtr(x / jnp.sqrt(1 + counts))

    assert_derivatives(sample, exact, 1.0, jax.jacfwd, order=order, count=200_000)


@pytest.mark.slow
def test_two_distances_on_independent_noise():
    def sample(x, key):
        return chance(WIENER, x, key, lambda t, y, args: y)

    def exact(x):
        return jnp.prod(2 * ndtr(x) - 1)

    assert_derivatives(sample, exact, np.array([1, 0.7]), jax.jacfwd, order=2)


@pytest.mark.slow
def test_a_digitals_delta_under_hestons_model():
    model = dsp.Heston(1.5, 0.04, 0.3, -0.7)

    def sample(spot, key):
        return chance(
            model, (spot, 0.04), key, lambda t, y, a: at_expiry(t, y[0], a), steps=8
        )

    def exact(spot):
        return -jax.grad(lambda strike: exact_call(spot, strike, model, 0.04))(100.0)

    assert_derivatives(sample, exact, 100.0, jax.jacfwd, order=1)


@pytest.mark.slow
def test_a_distance_that_is_not_a_number_outside_has_a_finite_gradient():
    def mean(x):
        options = {"steps": 16, "survival": lambda t, y, args: jnp.sqrt(y) - 0.5}
        solution = dsp.solve(WIENER, x, [0, 1], keys(1000), **options)
        return solution.stats["survival"][:, -1].mean()

    assert_close(jax.grad(mean)(1.5), jax.jacfwd(mean)(1.5), 1e-9)


@pytest.mark.slow
def test_a_noise_that_is_zero_only_by_its_value_gives_no_false_derivative():
    sde = dsp.SDE(lambda t, y, args: 0.0, lambda t, y, sigma: sigma)
    claims = dsp.Jumps(lambda *_: 1.0, lambda t, y, args, key: y - jr.exponential(key))

    def mean(x):
        options = {"args": jnp.zeros(()), "steps": 2, "jumps": claims}
        solution = dsp.solve(
            sde, x, [0, 1], keys(100), survival=lambda t, y, a: y, **options
        )
        return solution.stats["survival"][:, -1].mean()

    assert 0 < mean(1.0) < 1 and np.isnan(jax.jacfwd(mean)(1.0))


# The state is a clock, a position and a velocity. Only the last has noise.
CHAIN = ito(
    lambda y: jnp.array([1, y[2], 0]), lambda y: jnp.array([0, 0, 1.0]), noise="scalar"
)
STILL = ito(lambda y: 1.0, lambda y: 0.0)
FALLS = dsp.Jumps(lambda *_: 1.0, lambda t, y, args, key: y - 1)


def trace_gradient(sde, hook, entry, *, argnums=0, **options):
    def payoff(start, strike):
        solution = dsp.solve(
            sde,
            jnp.full(3, start),
            [0, 2],
            KEY,
            steps=2,
            save=lambda t, y, args: y.sum() - strike,
            **{hook: lambda t, y, args: 1 - y[entry]},
            **options,
        )
        return solution.ys[-1] * solution.stats.get("survival", jnp.ones(1))[-1]

    return jax.eval_shape(jax.grad(payoff, argnums), 0.0, 0.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    "hook, sde, entry, options",
    [
        ("until", CHAIN, 2, {}),
        ("until", CHAIN, 1, {}),
        ("until", STILL, 0, {"jumps": FALLS}),
        ("survival", CHAIN, 1, {}),
        ("survival", STILL, 0, {"jumps": FALLS}),
    ],
)
def test_a_derivative_that_would_be_wrong_is_refused(hook, sde, entry, options):
    remedy = "`survival` instead" if hook == "until" else "finite differences"
    for _ in range(2):  # A cached trace must refuse too.
        with pytest.raises(ValueError, match=f"`{hook}`.*{remedy}"):
            trace_gradient(sde, hook, entry, **options)


@pytest.mark.parametrize("hook", ["until", "survival"])
@pytest.mark.parametrize("argnums", [0, 1], ids=["start", "level"])
def test_a_step_function_does_not_hide_a_derivative_from_the_refusal(hook, argnums):
    def payoff(start, level):
        distance = {hook: lambda t, y, args: jnp.where(y < level, 1.0, -1.0)}
        stats = dsp.solve(WIENER, start, [0, 1], KEY, steps=2, **distance).stats
        return stats["hit_time" if hook == "until" else "survival"].sum()

    with pytest.raises(ValueError, match=f"`{hook}`"):
        jax.eval_shape(jax.grad(payoff, argnums), 0.0, 1.0)


def trace_digital(distance):
    def on_a_date(t, y, args):
        return jnp.where(t == 1, distance(y), 1)

    def chance(start):
        solution = dsp.solve(WIENER, start, [0, 1], KEY, steps=2, survival=on_a_date)
        return solution.stats["survival"][-1]

    return jax.eval_shape(jax.grad(chance), 1.0)


@slow_after_first(
    "distance",
    [
        lambda y: jnp.maximum(y - 1, 0),
        lambda y: jax.nn.relu(y - 1) / 2,
        lambda y: jnp.clip(y, 0.9, 1.1) - 1,
        lambda y: jnp.where(y > 1, y - 1, -1),
    ],
)
def test_a_clipped_distance_on_a_date_has_no_derivative(distance):
    with pytest.raises(ValueError, match="clipped.*Write it plainly"):
        trace_digital(distance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "distance",
    [
        lambda y: jnp.log(jnp.maximum(y, 1e-9)),
        lambda y: jnp.minimum(y - 1, 2 - y),
        lambda y: jax.nn.logsumexp(jnp.array([y - 1, -y])),
    ],
)
def test_a_guard_or_a_corner_is_no_clip(distance):
    assert trace_digital(distance).shape == ()


@pytest.mark.parametrize("hook", ["until", "survival"])
def test_a_derivative_that_meets_no_random_decision_is_allowed(hook):
    assert trace_gradient(CHAIN, hook, 0).shape == ()
    assert trace_gradient(CHAIN, hook, 1, argnums=1).shape == ()
