"""The law of the hitting time, against closed forms."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import diffrax_splitting as dsp

from ..cases import slow
from ..helpers import KEY, assert_close, assert_mean, ito, keys, sde

DRIFTING = dsp.SDE(lambda t, y, args: 0.3, lambda t, y, args: 1.0)
WIENER = dsp.SDE(lambda t, y, args: 0.0, lambda t, y, args: 1.0)


def below_one(t, y, args):
    return 1 - y


def assert_law(hit_times, times, level, drift, sigma=1.0):
    """That of the time at which `drift * t + sigma * W` first reaches `level`."""
    t, spread = np.asarray(times), sigma * np.sqrt(times)
    mirrored = np.exp(2 * drift * level / sigma**2) * norm.cdf(
        (-level - drift * t) / spread
    )
    assert_mean(
        np.asarray(hit_times)[:, None] <= t,
        norm.cdf((drift * t - level) / spread) + mirrored,
    )


@pytest.mark.quick
@pytest.mark.default_flags
@pytest.mark.parametrize(
    "stepping",
    [
        {"steps": 1},
        {"rtol": 1e-2, "atol": 1e-2},
        slow({"dt": 0.1}),
        slow({"steps": 2, "solver": dfx.Euler()}),
    ],
    ids=["one step", "tolerances", "dt", "Euler"],
)
def test_a_flat_boundary_is_exact_at_any_step(stepping):
    solution = dsp.solve(DRIFTING, 0.0, [0, 3], keys(20_000), until=below_one, **stepping)
    hit_times = solution.stats["hit_time"]
    assert_law(hit_times, [0.3, 1, 2, 3], 1, 0.3)
    assert_close(solution.ys[hit_times < np.inf, 1], 1)
    assert np.all(solution.ys[hit_times == np.inf, 1] < 1)
    assert np.all(solution.result == dfx.RESULTS.successful)


@pytest.mark.slow
def test_a_moving_boundary_backwards_in_float32(float32):
    solution = dsp.solve(
        WIENER,
        0.0,
        [0, -1, -3],
        keys(20_000),
        steps=3,
        until=lambda t, y, args: 1 + t / 2 - y,
    )
    assert_law(abs(solution.stats["hit_time"]), [0.3, 1, 3], 1, 0.5)
    assert solution.stats["hit_time"].min() < 0
    assert solution.ys.dtype == solution.stats["hit_time"].dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("stepping", [{"dt": 0.05}, slow({"rtol": 1e-3, "atol": 1e-3})])
def test_two_boundaries(stepping):
    def inside(t, y, args):
        return jnp.array([1 - y, y + 0.5])

    solution = dsp.solve(DRIFTING, 0.0, [0, 100], keys(20_000), until=inside, **stepping)
    upper = np.expm1(-0.6 * 0.5) / np.expm1(-0.6 * 1.5)
    assert_mean(solution.ys[:, 1] > 0, upper)
    assert_mean(solution.stats["hit_time"], (upper - 0.5 * (1 - upper)) / 0.3)
    assert solution.stats["num_steps"].mean() < 100


@pytest.mark.slow
def test_geometric_brownian_motion():
    gbm = ito(lambda y: 0.1 * y, lambda y: 0.5 * y)
    solution = dsp.solve(
        gbm, 50.0, [0, 1], keys(20_000), steps=64, until=lambda t, y, args: y - 45
    )
    assert_law(
        solution.stats["hit_time"], [0.1, 0.5, 1], np.log(50 / 45), 0.125 - 0.1, 0.5
    )


@pytest.mark.slow
def test_correlated_noise_and_the_state_at_the_hit():
    fields = (lambda t, y, args: np.array([1.0, 0])), (lambda t, y, args: 1.0)
    pair = dsp.SDE(*fields, noise="diagonal", correlation=[[1, 0.5], [0.5, 1]])
    solution = dsp.solve(
        pair,
        np.zeros(2),
        [0, 60],
        keys(20_000),
        steps=1,
        until=lambda t, y, args: 1 - y.sum(),
    )
    assert_law(solution.stats["hit_time"], [0.3, 1, 3], 1, 1, np.sqrt(3))
    # W₁ - W₂ has variance t and is independent of the sum, so Wald's identity holds.
    across = solution.ys[:, 1, 0] - solution.ys[:, 1, 1] - solution.stats["hit_time"]
    assert_mean(across**2 - solution.stats["hit_time"], 0)


def test_two_terms_on_one_path_add_their_noise():
    def twice(bm):
        return dfx.MultiTerm(WIENER.terms(bm), dfx.ControlTerm(WIENER.diffusion, bm))

    solution = dsp.solve(
        twice, 0.0, [0, 1], keys(8000), steps=1, shape=(), until=below_one
    )
    assert_law(solution.stats["hit_time"], [0.3, 1], 1, 0, 2)


@pytest.mark.quick
def test_an_entry_with_no_noise_a_start_beyond_and_the_order_of_the_hooks():
    ramp = sde(
        lambda t, y, args: jnp.array([1.0, 0]), lambda t, y, args: jnp.array([0, 1.0])
    )

    def solve(start):
        return dsp.solve(
            ramp,
            jnp.array([start, 0]),
            [0, 0.5, 2],
            KEY,
            shape=(),
            dt=0.5,
            until=lambda t, y, args: 1 - y[0],
            after_step=lambda t, y, args: y.at[0].add(0.125),
            save=lambda t, y, args: y[0],
        )

    solution = jax.vmap(solve)(np.array([0.0, 0.4, 1.0, 2.0]))
    assert_close(solution.stats["hit_time"], np.array([0.875, 0.5, 0, 0]))
    assert_close(
        solution.ys, np.array([[0, 0.625, 1], [0.4, 1.025, 1.025], [1, 1, 1], [2, 2, 2]])
    )


@pytest.mark.parametrize(
    "stepping",
    [{"dt": 0.3}, slow({"rtol": 1e-2, "atol": 1e-2})],
    ids=["dt", "tolerances"],
)
def test_a_dose_at_the_last_time_can_be_a_hit(stepping):
    still = dsp.SDE(lambda t, y, args: 0.0, lambda t, y, args: 0.0)

    def solve(dose):
        return dsp.solve(
            still,
            0.0,
            [0, 1, 2],
            KEY,
            until=below_one,
            after_step=lambda t, y, args: y + jnp.where(t == 2, dose, 0),
            **stepping,
        )

    solution = jax.vmap(solve)(np.array([0.5, 1.0, 1.5]))
    assert solution.stats["hit_time"].tolist() == [np.inf, 2, 2]
    assert_close(solution.ys[:, -1], np.array([0.5, 1.0, 1.5]))


@pytest.mark.slow
def test_a_key_gives_one_hit_in_any_batch():
    def hit_times(key, ts=(0, 10)):
        return dsp.solve(DRIFTING, 0.0, ts, key, dt=0.05, until=below_one).stats[
            "hit_time"
        ]

    batch = hit_times(keys(1000))
    assert_close(hit_times(keys(1000)[:3]), batch[:3], allow_infinity=True)
    assert_close(
        jax.jit(hit_times)(keys(1000)[5], np.array([0, 10.0])),
        batch[5],
        allow_infinity=True,
    )


@pytest.mark.slow
def test_paths_that_share_lanes_keep_their_own_starts_and_spans():
    """Without noise, a path from y reaches 1 at the time 1 - y."""
    ramp = dsp.SDE(lambda t, y, args: 1.0, lambda t, y, args: 0.0, noise="scalar")

    def hit_time(start, end):
        y0 = jnp.full(32, start)  # A large state has few lanes.
        solution = dsp.solve(ramp, y0, [0, end], KEY, dt=0.1, until=below_one)
        return solution.stats["hit_time"]

    starts = 1 - np.random.default_rng(0).exponential(10, (2, 150))
    ends = np.linspace(5, 50, 150)
    times = jax.vmap(jax.vmap(hit_time), (0, None))(starts, ends)
    expected = np.where(1 - starts <= ends, 1 - starts, np.inf)
    assert_close(times, expected, allow_infinity=True)


def test_the_gradient_of_a_crossing_without_noise():
    def hit_time(speed):
        ramp = dsp.SDE(lambda t, y, args: speed, lambda t, y, args: 0.0)
        return dsp.solve(ramp, 0.0, [0, 2], KEY, dt=0.3, until=below_one).stats[
            "hit_time"
        ]

    assert_close(jax.value_and_grad(hit_time)(2.0), (1 / 2, -1 / 4))


@pytest.mark.slow
def test_the_escape_from_a_double_well():
    well = dsp.SDE(lambda t, y, args: y - y**3, lambda t, y, args: 0.2**0.5)
    solution = dsp.solve(
        well, -1.0, [0, 2000], keys(8000), dt=0.05, until=lambda t, y, args: -y
    )
    assert_mean(solution.stats["hit_time"], 30.82)


@pytest.mark.slow
def test_a_field_that_draws_from_an_rbg_key_keeps_its_draw():
    """What such a key draws under `vmap` depends on the order of the batch."""
    sde = dsp.SDE(lambda t, y, key: 1 + jax.random.uniform(key), lambda t, y, key: 0.0)

    def solve(key):
        options = {"args": key, "dt": 0.01, "until": lambda t, y, args: 3 - y}
        solution = dsp.solve(sde, 0.0, [0, 0.1, 4], KEY, **options)
        return solution.ys[1] / 0.1, 3 / solution.stats["hit_time"]

    first_speed, mean_speed = jax.vmap(solve)(
        jax.random.split(jax.random.key(0, impl="rbg"), 3000)
    )
    assert_close(mean_speed, first_speed, 1e-9)
