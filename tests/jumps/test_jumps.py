"""Jump diffusions, against known values."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm, poisson

import calibrate_bates
import diffrax_splitting as dsp

from ..brownian.test_stream import block as threefry_block
from ..cases import slow, slow_after_first
from ..helpers import KEY, assert_close, assert_mean, ito, keys

STILL = ito(lambda y: 0.0, lambda y: 0.0)
DECAY = ito(lambda y: -2 * y, lambda y: 0.0)
EXACT_DECAY = dsp.SDE(dsp.linear_drift(-2.0), STILL.diffusion)


def constant(rate):
    return lambda t, y, args: rate


def add_one(t, y, args, key):
    return y + 1


def ends(sde, y0, jumps, count=20_000, t1=1.0, **options):
    return dsp.solve(sde, y0, [0, t1], keys(count), jumps=jumps, **options).ys[:, -1]


def black_scholes(forward, variance):
    d = np.log(forward / 100) / variance**0.5 + variance**0.5 / 2
    return forward * norm.cdf(d) - 100 * norm.cdf(d - variance**0.5)


def merton(rate, mean):
    """With no interest, and a drift that does not compensate."""
    n = np.arange(40)
    forwards = 100 * np.exp(n * (mean + 0.3**2 / 2))
    return poisson.pmf(n, rate) @ black_scholes(forwards, 0.2**2 + n * 0.3**2)


def mertons_payoff(p, key, **options):
    def effect(t, y, p, key):
        return y * jnp.exp(p[1] + 0.3 * jr.normal(key, dtype=y.dtype))

    jumps = dsp.Jumps(lambda t, y, p: p[0], effect, weighted=True)
    stock = ito(lambda y: 0.0, lambda y: 0.2 * y)
    solution = dsp.solve(stock, 100.0, [0, 1], key, args=p, jumps=jumps, **options)
    return jnp.maximum(solution.ys[..., -1] - 100, 0) * solution.stats["weight"]


@pytest.mark.quick
@pytest.mark.default_flags
@pytest.mark.parametrize(
    "options",
    [{"steps": 2}, slow({"dt": 0.3}), slow({"rtol": 0.01, "atol": 0, "dt": 1})],
)
def test_mertons_price_in_float32(float32, options):
    samples = mertons_payoff(np.array([1.5, -0.1]), keys(50_000), **options)
    assert samples.dtype == np.float32
    assert_mean(samples, merton(1.5, -0.1))


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_derivatives_in_the_rate_and_in_the_size(mode):
    """The rate is high, so that some half steps hold many jumps."""
    gradient = mode(lambda p, key: mertons_payoff(p, key, steps=2))
    samples = jax.vmap(gradient, (None, 0))(np.array([3.0, -0.1]), keys(50_000))
    slopes = [
        (merton(3 + a, -0.1 + b) - merton(3 - a, -0.1 - b)) / 2e-5
        for a, b in 1e-5 * np.eye(2)
    ]
    assert_mean(samples, slopes)


def test_kous_price():
    def effect(t, y, args, key):
        is_up, size = jr.uniform(key) < 0.4, jr.exponential(jr.fold_in(key, 1))
        return y + jnp.where(is_up, size / 10, -size / 5)

    def exponent(z):
        return 0.16**2 * z**2 / 2 + 0.4 * 10 / (10 - z) + 0.6 * 5 / (5 + z) - 1

    # E min(S, K) by Lewis's integral, for S and K of 100.
    least = quad(lambda u: np.exp(exponent(0.5 + 1j * u)).real / (u**2 + 0.25), 0, 200)[0]
    price = 100 * (np.exp(exponent(1)) - least / np.pi)
    logs = ends(
        ito(lambda y: 0.0, lambda y: 0.16),
        0.0,
        dsp.Jumps(constant(1.0), effect),
        100_000,
        steps=1,
    )
    assert_mean(np.maximum(100 * np.exp(logs) - 100, 0), price)


@pytest.mark.slow
def test_batess_price_keeps_hestons_solver():
    bates = calibrate_bates.Bates(0.04, 1.5, 0.04, 0.8, -0.7, 1.0, -0.1, 0.15)
    y0 = (100.0, bates.v0)
    solution = dsp.solve(
        bates.heston(), y0, [0, 1], keys(200_000), steps=16, jumps=bates.jumps()
    )
    prices, variances = solution.ys
    assert solution.stats["solver"] == "HestonSplitting" and variances.min() >= 0
    with jax.numpy_dtype_promotion("standard"):
        assert_mean(np.maximum(prices[:, -1] - 100, 0), bates.exact_call(100.0, 1.0))


def excited(base, key, steps):
    jumps = dsp.Jumps(lambda t, y, base: base + y, add_one, weighted=True)
    solution = dsp.solve(
        EXACT_DECAY, 0.0, [0, 2], key, args=base, jumps=jumps, steps=steps
    )
    return solution.ys[..., -1] * solution.stats["weight"]


@pytest.mark.slow
def test_a_self_exciting_process_needs_few_steps():
    assert_mean(excited(1.0, keys(200_000), 2), -np.expm1(-2))


def test_jumps_decay_under_a_stiff_drift_at_any_step(float32):
    sde = dsp.SDE(dsp.linear_drift(-200.0), STILL.diffusion)
    values = ends(sde, 0.0, dsp.Jumps(constant(10.0), add_one), 50_000, steps=12)
    assert_mean(np.stack([values, (values - 0.05) ** 2], 1), [0.05, 0.025])


def test_a_rate_that_is_linear_in_time_needs_one_step(float32):
    jumps = dsp.Jumps(lambda t, y, args: 1000 * t, add_one)
    assert_mean(ends(STILL, 0.0, jumps, 1000, steps=1), 500)


@pytest.mark.slow
def test_an_effect_is_not_differentiated_where_it_cannot_happen():
    def effect(t, y, power, key):
        return y * jnp.exp(power * jnp.log(y))

    jumps = dsp.Jumps(lambda t, y, power: jnp.where(y > 0, 2.0, 0), effect)

    def end(power, start):
        options = {"args": power, "steps": 2, "jumps": jumps}
        return dsp.solve(STILL, start, [0, 1], KEY, **options).ys[-1]

    together = jax.grad(lambda p: jax.vmap(end, (None, 0))(p, np.array([0, 2.0])).sum())
    alone = jax.jacfwd(end)(0.1, 2.0)
    assert alone > 0
    assert_close(together(0.1), alone)


@pytest.mark.slow
def test_the_derivative_in_a_rate_that_reads_the_state():
    samples = jax.vmap(jax.grad(excited), (None, 0, None))(1.0, keys(5000), 16)
    assert_mean(samples, -np.expm1(-2))


def test_births_need_no_steps():
    counts = ends(STILL, 1.0, dsp.Jumps(lambda t, y, args: y, add_one), t1=3.0, steps=1)
    assert_mean(np.stack([counts, counts == 1], 1), [np.exp(3), np.exp(-3)])


@pytest.mark.quick
def test_a_regime_that_switches_by_two_kinds():
    def switch(source, rate):
        return dsp.Jumps(
            lambda t, y, args: jnp.where(y["regime"] == source, rate, 0),
            lambda t, y, args, key: y | {"regime": 1 - source},
        )

    sde = ito(
        lambda y: {"regime": 0.0, "x": y["regime"] * y["x"]},
        lambda y: 0.0,
        noise="scalar",
    )
    jumps = [switch(0, 2.0), switch(1, 0.5)]
    ys = dsp.solve(
        sde, {"regime": 0, "x": 1}, [0, 1], keys(20_000), steps=16, jumps=jumps
    ).ys
    generator = np.array([[-2, 2], [0.5, -0.5]])
    assert_mean(ys["regime"][:, -1], expm(generator)[0, 1])
    assert_mean(ys["x"][:, -1], expm(generator + np.diag([0, 1]))[0].sum())


CLAIMS = dsp.Jumps(constant(1.0), lambda t, y, args, key: y - jr.exponential(key))


@pytest.mark.exhaustive
def test_the_chance_of_ruin_and_the_deficit():
    premiums = ito(lambda y: 2.0, lambda y: 0.0)
    options = {"dt": 0.1, "jumps": CLAIMS}
    stopped = dsp.solve(
        premiums, 1.0, [0, 40], keys(20_000), until=lambda t, y, a: y, **options
    )
    is_ruined = np.asarray(stopped.stats["hit_time"] < np.inf)
    assert_mean(is_ruined, np.exp(-1 / 2) / 2)
    assert_mean(stopped.ys[is_ruined, -1], -1)
    weighted = dsp.solve(
        premiums, 1.0, [0, 40], keys(20_000), survival=lambda t, y, a: y, **options
    )
    assert_close(weighted.stats["survival"][:, -1], 1.0 - is_ruined)


@pytest.mark.slow
def test_a_stopped_martingale_with_noise_and_claims():
    surplus = ito(lambda y: 1.0, lambda y: 0.2)
    assert_mean(ends(surplus, 1.0, CLAIMS, t1=5.0, dt=0.1, until=lambda t, y, a: y), 1)


@pytest.mark.slow
def test_a_boundary_sees_a_jump_that_the_next_one_undoes():
    flips = dsp.Jumps(constant(4.0), lambda t, y, args, key: -y)
    options = {"steps": 1, "jumps": flips, "until": lambda t, y, args: y}
    solution = dsp.solve(STILL, 1.0, [0, 10], keys(2000), **options)
    assert_close(solution.ys[:, -1], -1)
    assert np.all(solution.stats["num_jumps"] == 1)
    assert_mean(solution.stats["hit_time"], 1 / 4)


@pytest.mark.quick
def test_a_key_gives_the_jumps_of_the_stream_whatever_the_steps():
    """Each jump adds its time and a number from its key. The motion stays as it was."""
    seed = threefry_block(jr.key_data(KEY), (0x4C657679, 0x70617468))

    def block(draw, kind, number):
        return threefry_block(
            (seed[0] ^ 0xFFE00000, seed[1]), (number, draw << 28 | kind)
        )

    def stream(kind, rate):
        waits = [-np.log((block(0, kind, k)[0] % 2**31 + 0.5) / 2**31) for k in range(30)]
        times = np.cumsum(waits) / rate
        words = [np.array(block(1, kind, k), np.uint32) for k in range(sum(times < 1))]
        return times[times < 1].sum() + sum(
            jr.uniform(jr.wrap_key_data(x)) for x in words
        )

    def effect(t, y, args, key):
        return y + t + jr.uniform(key)

    jumps = [dsp.Jumps(constant(rate), effect) for rate in (6.0, 3.0)]
    expected = stream(0, 6.0) + stream(1, 3.0)
    assert_close(expected, 6.032792, 1e-7)
    wiener = ito(lambda y: 0.0, lambda y: 1.0)
    for steps in (1, 7):
        with_jumps, without = (
            dsp.solve(wiener, 0.0, [0, 1], KEY, steps=steps, jumps=x).ys[-1]
            for x in (jumps, None)
        )
        assert_close(with_jumps - without, expected)


@slow_after_first("solver", [dsp.ShiftedMidpoint(), dfx.Tsit5()], ids=str)
@pytest.mark.filterwarnings("ignore:.*is not marked as converging")
def test_what_a_solver_carries_is_renewed_after_a_jump(solver):
    jumps = dsp.Jumps(constant(3.0), lambda t, y, args, key: 0 * y)
    values = ends(DECAY, 1.0, jumps, 50, steps=8, solver=solver)
    assert np.all((values == 0) | (abs(values - np.exp(-2)) < 0.02)) and values.min() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "quasi", [False, pytest.param(True, marks=pytest.mark.exhaustive)]
)
def test_the_levels_of_an_estimate_share_their_jumps(quasi):
    def payoff(bm, dt):
        jumps = dsp.Jumps(constant(3.0), add_one)
        return dsp.solve(DECAY, 0.0, [0, 1], bm, dt=dt, jumps=jumps).ys[-1]

    estimate = dsp.multilevel_monte_carlo(payoff, KEY, 0.01, t0=0, t1=1, quasi=quasi)
    assert abs(estimate.mean + 1.5 * np.expm1(-2)) < 0.03
    assert np.all(estimate.level_variances[1:] < 0.1)


def test_a_bad_rate_or_an_explosion_fails_that_path():
    jumps = dsp.Jumps(lambda t, y, scale: scale * y**2, add_one)
    solve = jax.vmap(
        lambda x: dsp.solve(STILL, 1.0, [0, 1], KEY, steps=2, args=x, jumps=jumps)
    )
    solution = solve(np.array([0.0, -1, np.nan, 100]))
    kinds = dfx.RESULTS
    for i, kind in enumerate(
        (kinds.successful, kinds.nonfinite, kinds.nonfinite, kinds.max_steps_reached)
    ):
        assert (solution.result == kind)[i]
    assert np.isnan(solution.ys[:, -1]).tolist() == [False, True, True, True]


@pytest.mark.quick
def test_a_derivative_in_the_rate_needs_the_weight_and_tolerances_need_a_dt():
    def end(p, **options):
        jumps = dsp.Jumps(lambda t, y, p: p[0], lambda t, y, p, key: y + p[1])
        return dsp.solve(STILL, 0.0, [0, 1], KEY, args=p, jumps=jumps, **options).ys[-1]

    with pytest.raises(ValueError, match="reaches the rate.*weighted=True"):
        jax.eval_shape(jax.grad(lambda rate: end((rate, 1.0), steps=2)), 1.0)
    jax.eval_shape(jax.grad(lambda size: end((1.0, size), steps=2)), 1.0)
    with pytest.warns(UserWarning, match="timing of `jumps`.*`dt`"):
        jax.eval_shape(lambda: end((1.0, 1.0), rtol=0.1, atol=0.1))


@pytest.mark.parametrize(
    "jumps, ts, message",
    [
        (lambda: dsp.Jumps(2.0, add_one), [0, 1], "`rate` must be a function.*constant"),
        (
            lambda: dsp.Jumps(constant(1), constant(1)),
            [0, 1],
            "`effect` must be a function",
        ),
        (
            lambda: dsp.Jumps(constant(np.ones(2)), add_one),
            [0, 1],
            "one real number.*list.*draws which",
        ),
        (
            lambda: dsp.Jumps(constant(1), lambda *_: np.ones(2)),
            [0, 1],
            r"shape \(\); got \(2,\)",
        ),
        (lambda: dsp.Jumps(constant(1), add_one), [1, 0], "times that increase"),
        (lambda: add_one, [0, 1], "`jumps` must be a `Jumps"),
    ],
)
def test_errors(untyped, jumps, ts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsp.solve(STILL, 0.0, ts, KEY, steps=1, jumps=jumps())


def test_a_count_that_float32_cannot_step_is_refused(float32):
    jumps = dsp.Jumps(constant(1.0), lambda t, y, args, key: y - 1)
    with pytest.raises(ValueError, match="count 60000000.*float64"):
        dsp.solve(STILL, np.int32(60_000_000), [0, 1], KEY, steps=1, jumps=jumps)


def test_many_kinds_warn_before_they_compile():
    """The suite turns the warning into an error, so nothing compiles."""
    kinds = [dsp.Jumps(constant(1.0), add_one)] * 100
    with pytest.raises(UserWarning, match="100 kinds.*draws which"):
        dsp.solve(STILL, 0.0, [0, 1], KEY, steps=1, jumps=kinds)


def test_too_many_jumps_in_a_step_ask_for_more_steps():
    jumps = dsp.Jumps(constant(1e5), add_one)
    with pytest.warns(RuntimeWarning, match="jumps in half a step. Take more steps"):
        dsp.solve(STILL, 0.0, [0, 1], KEY, steps=1, jumps=jumps)
