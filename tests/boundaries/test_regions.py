"""A hit depends on the region, and not on how its distance is spelled."""

import diffrax as dfx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import diffrax_splitting as dsp

from ..cases import slow, slow_after_first
from ..helpers import KEY, assert_close, assert_mean, ito, keys, reserved

WIENER = ito(lambda y: 0.0, lambda y: 1.0, noise="diagonal")
DRIFTING = dsp.SDE(lambda t, y, args: args["drift"], lambda t, y, args: args["sigma"])


def centred(y, args):
    """The interval becomes (-1, 1)."""
    return (y - args["centre"]) / args["radius"]


SPELLINGS = {
    "array": lambda x: jnp.array([1 - x, 1 + x]),
    "min": lambda x: jnp.minimum(1 - x, 1 + x),
    "abs": lambda x: 1 - abs(x),
    "square": lambda x: 1 - x**2,
    "logarithm": lambda x: jnp.log(2 - x**2),
    "tiny": lambda x: 1e-10 * (1 - abs(x)),
}
HOOKS = {
    name: lambda t, y, args, spelling=spelling: spelling(centred(y, args))
    for name, spelling in SPELLINGS.items()
}


@pytest.mark.usefixtures("optimised")
@slow_after_first("spelling", SPELLINGS)
@hypothesis.settings(max_examples=5, suppress_health_check=list(hypothesis.HealthCheck))
@hypothesis.given(
    centre=st.floats(-3, 3),
    radius=st.floats(0.2, 4),
    sigma=st.floats(0.3, 2),
    tilt=st.floats(0.1, 1),
    start=st.floats(-0.7, 0.7),
)
def test_an_interval_in_any_spelling(
    float32, spelling, centre, radius, sigma, tilt, start
):
    unit = (radius / sigma) ** 2  # of time
    drift = tilt * radius / unit
    args = {"centre": centre, "radius": radius, "sigma": sigma, "drift": drift}
    y0 = centre + start * radius
    options = {"args": args, "steps": 4096, "until": HOOKS[spelling]}
    solution = dsp.solve(DRIFTING, y0, [0, 30 * unit], keys(4000), **options)
    times = np.asarray(solution.stats["hit_time"]) / unit
    ends = np.asarray(centred(solution.ys[:, -1], args))

    upper = np.expm1(-2 * tilt * (1 + start)) / np.expm1(-4 * tilt)
    assert_close(abs(ends), 1, 1e-4)
    assert_mean(ends > 0, upper)
    assert_mean(times, (2 * upper - 1 - start) / tilt, allowance=30 / 4096)
    assert_mean(ends - tilt * times, start)


@pytest.mark.parametrize("options", [{"dt": 0.1}, slow({"rtol": 1e-2, "atol": 1e-2})])
def test_a_barrier_that_is_watched_on_dates(options):
    dates = np.array([0.25, 0.5, 0.75, 1])

    def on_dates(t, y, args):
        return jnp.where(jnp.any(t == dates), 0.5 - y, 1)

    ts = np.append(0, dates)
    times = dsp.solve(WIENER, 0.0, ts, keys(20_000), until=on_dates, **options).stats[
        "hit_time"
    ]
    assert set(times.tolist()) == {*dates, np.inf}
    law = multivariate_normal(cov=np.minimum.outer(dates, dates), seed=0)
    assert_mean(times == np.inf, law.cdf(np.full(4, 0.5)))


def test_a_window_that_closes_at_a_listed_time():
    def early(t, y, args):
        return jnp.where(t < 1, 1 - y, jnp.inf)

    times = dsp.solve(WIENER, 0.0, [0, 1, 2], keys(20_000), steps=2, until=early).stats[
        "hit_time"
    ]
    assert np.all((times < 1) | (times == np.inf))
    assert_mean(times < 1, 0.3173)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_steps_near_a_boundary_follow_the_tolerance():
    def exits(tolerance):
        options = {"rtol": tolerance, "atol": tolerance}
        until = HOOKS["square"]
        args = {"centre": 0.0, "radius": 1.0}
        return dsp.solve(
            WIENER, 0.01, [0, 1000], keys(8000), args=args, until=until, **options
        )

    loose, tight = exits(3e-2), exits(1e-3)
    for solution, tolerance in ((loose, 3e-2), (tight, 1e-3)):
        assert_close(abs(solution.ys[:, -1]), 1, 1e-6)
        assert_mean(solution.stats["hit_time"], 1 - 0.01**2, allowance=tolerance)
    assert tight.stats["num_steps"].mean() > 1.5 * loose.stats["num_steps"].mean()


def test_a_distance_that_is_not_a_number_is_outside():
    sinking = ito(lambda y: -1.0, lambda y: 0.1)
    options = {"dt": 0.05, "until": lambda t, y, args: jnp.log(y / 0.01)}
    solution = dsp.solve(sinking, 1.0, [0, 3], keys(4000), **options)
    assert_close(solution.ys[:, -1], 0.01, 1e-7)
    assert_mean(solution.stats["hit_time"], 0.99, allowance=0.05**2)


def test_noise_along_the_boundary_does_not_throw_the_state_off():
    sde = ito(lambda y: np.array([1.0, 0]), lambda y: np.array([0, 0.1]), noise="scalar")
    options = {"dt": 0.03, "until": lambda t, y, args: 1 - jnp.linalg.norm(y)}
    ends = dsp.solve(sde, np.zeros(2), [0, 2], keys(20_000), **options).ys[:, -1]
    assert_close(np.linalg.norm(ends, axis=1), 1, 1e-7)
    assert_mean(ends[:, 1] ** 2, 0.00995)


@pytest.mark.slow
def test_the_state_at_a_hit_is_inside_the_models_domain():
    heston = dsp.Heston(1.5, 0.04, 0.8, -0.7)
    options = {"steps": 12, "until": lambda t, y, args: 120 - y[0]}
    solution = dsp.solve(heston, (100, 0.04), [0, 1], keys(20_000), **options)
    prices, variances = (x[:, -1] for x in solution.ys)
    assert variances.min() >= 0
    assert_close(prices[solution.stats["hit_time"] < 1], 120, 1e-7)


@pytest.mark.exhaustive
def test_correlated_assets_are_not_counted_twice():
    correlation = 0.9 + 0.1 * np.eye(10)
    sde = ito(lambda y: 0.0, lambda y: 0.2 * y, noise="diagonal", correlation=correlation)
    y0 = np.full(10, 100.0)
    options = {"steps": 12, "until": lambda t, y, args: y - 80}
    solution = dsp.solve(sde, y0, [0, 1], keys(20_000), **options)
    has_hit = np.asarray(solution.stats["hit_time"] < 1)
    assert_close(solution.ys[has_hit, -1].min(axis=1), 80, 1e-7)

    # Exact steps, with the barrier moved by Broadie, Glasserman and Kou's correction.
    rng = np.random.default_rng(0)
    logs = np.zeros((20_000, 10))
    lowest = np.zeros(20_000)
    for _ in range(256):
        noise = 0.9**0.5 * rng.normal(size=(20_000, 1))
        noise = noise + 0.1**0.5 * rng.normal(size=logs.shape)
        logs += 0.2 * noise / 16 - 0.02 / 256
        lowest = np.minimum(lowest, logs.min(axis=1))
    assert_mean(has_hit.astype(float) - (lowest < np.log(0.8) + 0.5826 * 0.2 / 16), 0)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_polygon_is_left_as_its_circle_is():
    angles = 2 * np.pi * np.arange(64) / 64
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    options = {"dt": 0.01, "until": lambda t, y, args: 1 - normals @ y}
    solution = dsp.solve(WIENER, np.zeros(2), [0, 10], keys(20_000), **options)
    assert_close((solution.ys[:, -1] @ normals.T).max(axis=1), 1, 1e-7)
    assert_mean(solution.stats["hit_time"], 1 / 2, allowance=0.005)


def test_a_jump_across_the_boundary_keeps_its_overshoot():
    def terms(bm):
        jump = dfx.ControlTerm(
            lambda t, y, args: 1.0,
            lambda s, t: jnp.where((s < 0.4) & (t >= 0.4), -3.0, 0),
        )
        return dfx.MultiTerm(ito(lambda y: 0.0, lambda y: 0.0).terms(bm), jump)

    options = {"shape": (), "steps": 4, "until": lambda t, y, args: y}
    solution = dsp.solve(terms, 1.0, [0, 1], KEY, **options)
    assert_close((solution.ys[-1], solution.stats["hit_time"]), (-2, 0.4))


STIFF = dsp.SDE(dsp.linear_drift(-1000.0), lambda t, y, args: 2000**0.5)


@slow_after_first("hook", ["until", "survival"])
def test_a_step_that_no_bridge_describes_warns(hook):
    with pytest.warns(RuntimeWarning, match="dt=0.01 do not resolve.*stiff"):
        dsp.solve(STIFF, 0.0, [0, 1], keys(50), dt=0.01, **{hook: lambda t, y, a: 6 - y})
    options = {"dt": 0.05, hook: lambda t, y, args: y}
    with pytest.warns(RuntimeWarning, match="noise vanishes on the boundary"):
        dsp.solve(dsp.CIR(1, 1, 1.3), 1.0, [0, 5], keys(50), **options)


@pytest.mark.slow
def test_tolerances_resolve_a_stiff_mode_near_a_boundary():
    options = {"rtol": 1e-3, "atol": 1e-3, "until": lambda t, y, args: 6 - y}
    solution = dsp.solve(STIFF, 0.0, [0, 1], keys(200), **options)
    assert np.all(solution.stats["hit_time"] == np.inf)  # The chance is 4e-5.


def test_memory_is_linear_in_the_distances():
    def stop(y0):
        options = {"steps": 4, "until": lambda t, y, args: 5 - y}
        return dsp.solve(WIENER, y0, [0, 1], KEY, **options).stats

    assert reserved(stop, np.zeros(10**5)) < 100 * 8 * 10**5


@pytest.mark.quick
def test_a_derivative_warns_only_if_noise_moves_the_distance():
    sde = ito(lambda y: jnp.ones(2), lambda y: jnp.array([0, 1.0]), noise="scalar")

    def payoff(start, strike, entry):
        options = {"steps": 2, "until": lambda t, y, args: 1 - y[entry]}
        options["save"] = lambda t, y, args: y.sum() - strike
        return dsp.solve(sde, jnp.full(2, start), [0, 2], KEY, **options).ys[-1]

    with pytest.warns(UserWarning, match="through `until`.*`survival`"):
        jax.jit(jax.grad(payoff), static_argnums=2).trace(0.0, 0.0, 1)
    jax.jit(jax.grad(payoff), static_argnums=2).trace(0.0, 0.0, 0)
    jax.jit(jax.grad(payoff, 1), static_argnums=2).trace(0.0, 0.0, 1)
