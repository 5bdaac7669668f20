"""A hit depends on the region, and not on how its distance is spelled."""

import diffrax as dfx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import slow_after_first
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


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("spelling", SPELLINGS)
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


@pytest.mark.slow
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


@slow_after_first(
    "distance", [lambda y: 4 - y[0] ** 2 - y[1] ** 2, lambda y: 2 - jnp.linalg.norm(y)]
)
def test_noise_along_the_boundary_does_not_throw_the_state_off(distance):
    sde = ito(lambda y: np.array([1.0, 0]), lambda y: np.array([0, 0.04]), noise="scalar")
    options = {"dt": 0.09, "until": lambda t, y, args: distance(y)}
    ends = dsp.solve(sde, np.zeros(2), [0, 3], keys(20_000), **options).ys[:, -1]
    assert_close(np.linalg.norm(ends, axis=1), 2, 1e-7)
    assert_mean(ends[:, 1] ** 2, 2 * 0.04**2)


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


def test_memory_is_linear_in_the_distances():
    def stop(y0):
        options = {"steps": 4, "until": lambda t, y, args: 5 - y}
        return dsp.solve(WIENER, y0, [0, 1], KEY, **options).stats

    assert reserved(stop, np.zeros(10**5)) < 100 * 8 * 10**5


@pytest.mark.parametrize("hook", ["until", "survival"])
def test_a_distance_with_no_forward_derivative_is_refused(hook):
    @jax.custom_vjp
    def reverse_only(y):
        return 1 - y

    reverse_only.defvjp(lambda y: (1 - y, None), lambda _, cotangent: (-cotangent,))

    def outside_jax(y):
        return jax.pure_callback(np.cos, y, y)

    for distance, name in ((reverse_only, "custom_vjp"), (outside_jax, "pure_callback")):
        options = {hook: lambda t, y, args, distance=distance: distance(y)}
        with pytest.raises(TypeError, match=f"`{hook}`.*`{name}`.*custom_jvp"):
            dsp.solve(WIENER, 0.0, [0, 1], KEY, steps=1, **options)
