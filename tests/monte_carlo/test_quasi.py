import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

import diffrax_splitting as dsp
from diffrax_splitting._monte_carlo import bridge, sobol

from ..cases import slow_after_first
from ..helpers import KEY, assert_close, assert_mean, final, keys

SPAN = {"t0": 0.0, "t1": 1.0}


@pytest.mark.slow
@pytest.mark.quick
def test_unscrambled_points_are_scipys():
    size = sobol.MAX_DIMENSIONS
    engine = scipy.stats.qmc.Sobol(size, scramble=False, bits=32)
    points = jax.jit(jax.vmap(lambda i: sobol.point(i, size, 32)))
    index = np.arange(64, dtype=np.uint32)
    assert np.array_equal(points(index), engine.random(64) * 2**32)
    # These need direction numbers beyond those that were read from SciPy.
    engine.fast_forward(3 * 2**19 - 64)
    assert np.array_equal(points(index + 3 * 2**19), engine.random(64) * 2**32)


def test_a_scramble_keeps_one_point_in_each_box():
    points = jax.vmap(lambda i: sobol.point(i, 2, 8))(jnp.arange(256, dtype=jnp.uint32))
    seeds = jr.bits(KEY, (2, 2), jnp.uint32)
    x, y = np.asarray(jax.vmap(lambda x: sobol.scramble(x, seeds))(points), np.int64).T
    for bits in range(9):
        assert len(set(zip(x >> 32 - bits, y >> 24 + bits, strict=True))) == 256


@slow_after_first("steps", [1, 12, 252])
def test_the_bridge_gives_independent_cells_and_the_whole_span_first(steps):
    cells = jax.jit(lambda x: bridge.cells(x, 1 / steps, steps))(jnp.eye(3 * steps))
    scaled = np.concatenate(cells) * np.repeat(np.sqrt([1, 12, 720]), steps)[:, None]
    assert_close(steps * scaled @ scaled.T, np.eye(3 * steps))
    whole = dsp.LevyGrid.from_increments(0, 1, cells.W, KEY, cells.H, cells.K)
    whole = whole.evaluate(
        0, 1, use_levy=True, levy_area=dsp.HighOrderStrang("cubic").minimal_levy_area
    )
    scaled = np.stack([whole.W, whole.H * 12**0.5, whole.K * 720**0.5])
    assert_close(scaled, np.eye(3, 3 * steps))


@pytest.mark.exhaustive
def test_over_repeated_runs_it_is_unbiased_and_its_error_bar_is_right():
    def payoff(bm, dt):
        W = bm.evaluate(0, 5 * dt)
        # The last two read pseudo-random noise: beyond the Sobol points, and in a step.
        rough = (
            bm.evaluate(11 * dt, 1) @ bm.evaluate(11 * dt, 1),
            bm.evaluate(0, dt / 2)[3] ** 2,
        )
        return jnp.array([jnp.cos(W[0] + W[1]), jnp.where(W[2] > 0.3, 1.0, 0), *rough])

    def run(key):
        return dsp.quasi_monte_carlo(payoff, key, 500, dt=1 / 12, shape=(20,), **SPAN)

    runs = jax.lax.map(run, keys(300))
    exact = [np.exp(-5 / 12), scipy.stats.norm.sf(0.3 / (5 / 12) ** 0.5), 20 / 12, 1 / 24]
    assert np.all(runs.num_paths == 512)
    assert_mean(runs.mean, exact)
    covered = abs(np.asarray(runs.mean) - exact) < 1.5 * runs.standard_error
    assert_mean(covered, 1 - 2 * scipy.stats.t.sf(1.5, 31))


@pytest.mark.exhaustive
def test_a_heston_call_needs_far_fewer_paths():
    model = dsp.Heston(1.5, 0.04, 0.3, -0.7, 0.03)

    def payoff(bm, dt):
        price, _ = final(model.terms(bm), dsp.HestonSplitting(), (100.0, 0.04), dt)
        call = np.exp(-0.03).item() * jnp.maximum(price - 100, 0)
        return {"call": call, "square": call**2, "price": price}

    estimate = dsp.quasi_monte_carlo(payoff, KEY, 2**18, dt=1 / 16, shape=(2,), **SPAN)
    mean, error = estimate.mean, estimate.standard_error
    assert abs(mean["price"] - 100 * np.exp(0.03)) < 4.5 * error["price"]
    assert abs(mean["call"] - 9.19332) < 4.5 * error["call"] + 2e-3  # The step's bias.
    assert (mean["square"] - mean["call"] ** 2) / 2**18 > 100 * error["call"] ** 2


@pytest.mark.slow
def test_under_jit_vmap_and_grad_in_float32(float32):
    def mean(scale):
        def payoff(bm, dt):
            return jnp.cos(scale * bm.evaluate(0, 1))

        return dsp.quasi_monte_carlo(payoff, KEY, 2**14, dt=0.3, **SPAN).mean

    scales = np.array([0.5, 1.0], np.float32)
    assert_close(
        jax.jit(jax.vmap(jax.grad(mean)))(scales),
        -scales * np.exp(-(scales**2) / 2),
        2e-3,
    )


@pytest.mark.slow
def test_a_target_is_met_over_repeated_runs_of_a_rare_event():
    def run(key):
        options = {"dt": 1.0, "target_error": 2e-5, "batch_size": 1024} | SPAN
        return dsp.quasi_monte_carlo(
            lambda bm, dt: bm.evaluate(0, 1) > 3.5, key, 2**24, **options
        )

    runs = jax.lax.map(run, keys(20))
    errors = (runs.mean - scipy.stats.norm.sf(3.5)) / 2e-5
    assert runs.num_paths.max() < 2**20 and np.sum(errors**2) < scipy.stats.chi2.isf(
        1e-3, 20
    )


def test_progress_and_non_finite_samples(capsys):
    def payoff(bm, dt):
        return jnp.log(bm.evaluate(0, 1))

    options = {
        "dt": 1.0,
        "progress": True,
        "drop_nonfinite": True,
        "batch_size": 256,
    } | SPAN
    with pytest.warns(RuntimeWarning, match="512 of 1024 samples are not finite"):
        estimate = dsp.quasi_monte_carlo(payoff, KEY, 1024, **options)
    assert (
        abs(estimate.mean + (np.euler_gamma + np.log(2)) / 2)
        < 4.5 * estimate.standard_error
    )
    assert "1024/1024" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change, message",
    [
        ({"payoff": lambda key: 0}, r"`payoff\(bm, dt\)`"),
        ({"dt": 0.0}, "`dt` must be positive"),
        ({"t1": np.inf}, "`t1` must be finite"),
        ({"num_scrambles": 1}, "`num_scrambles` must be at least 2"),
        ({"num_paths": 2**31 + 1}, "`num_paths` may be"),
    ],
)
def test_bad_arguments(untyped, change, message):
    good = {"payoff": lambda bm, dt: dt, "key": KEY, "num_paths": 64, "dt": 0.5} | SPAN
    with pytest.raises((TypeError, ValueError), match=message):
        dsp.quasi_monte_carlo(**good | change)


def test_the_error_bar_covers_jumps_and_heavy_tails():
    def payoff(bm, dt):
        W = bm.given.W[0, 0]
        return jnp.array([W > 0.4877, jnp.exp(2 * W)], float)

    def run(key):
        return dsp.quasi_monte_carlo(payoff, key, 2**13, t0=0, t1=1, dt=1)

    runs = jax.lax.map(run, jax.random.split(KEY, 400))
    errors = abs(runs.mean - np.array([[scipy.stats.norm.sf(0.4877), np.exp(2)]]))
    assert np.all(runs.standard_error > 0)
    # 95%, less three standard errors of that share.
    assert np.all(np.mean(errors < 1.96 * runs.standard_error, axis=0) > 0.917)
