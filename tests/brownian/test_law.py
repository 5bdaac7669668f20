import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first, slow
from ..helpers import KEY, assert_mean

SIZE = 40_000
PATHS = {
    "grid": lambda: dsp.LevyGrid(-1.0, 2.0, 0.25, (SIZE,), KEY),
    "tree": lambda: dsp.LevyTree(-1.0, 2.0, None, (SIZE,), KEY),
    "capped": lambda: dsp.LevyTree(-1.0, 2.0, 0.2, (SIZE,), KEY),
}
INTERVALS = [(0.0, 0.25), (0.25, 0.5), (-0.3, 0.1), (0.1, 1.37), (0.5, 2.0), (-1.0, 2.0)]


def kernels(interval, t):
    """W, H and K are the integrals of these against dW, by their definitions."""
    x = (t - interval[0]) / (interval[1] - interval[0])
    return np.stack([np.ones_like(x), 1 / 2 - x, 1 / 12 - x * (1 - x) / 2])


def covariance(first, second):
    low, high = max(first[0], second[0]), min(first[1], second[1])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    t = low + (high - low) * (nodes + 1) / 2
    return kernels(first, t) * weights @ kernels(second, t).T * max(high - low, 0) / 2


def values(bm, s, t):
    inc = bm.evaluate(s, t, use_levy=True)
    return np.array([inc.W, inc.H, inc.K], float), np.asarray(inc.n, float)


def assert_standard(bm, s, t):
    (W, H, K), n = values(bm, s, t)
    z = np.stack([W, H * 12**0.5, K * 720**0.5], axis=1) / np.sqrt(float(t - s))
    assert_mean(z[:, :, None] * z[:, None, :], np.eye(3))
    assert set(n) == {-1, 1}
    assert_mean(n[:, None] * np.c_[np.ones(len(n)), z[:, :2], z[:, :2] ** 2], 0)
    # n = sign(15K/4 + X), and 15K/4 holds 15/16 of the variance of that sum.
    assert_mean(n * z[:, 2], np.sqrt(2 / np.pi * 15 / 16))
    assert all(scipy.stats.kstest(column, "norm").pvalue > 1e-5 for column in z.T)


@pytest.mark.slow
@exhaustive_after_first("kind", PATHS)
def test_joint_law_of_overlapping_intervals(kind):
    bm = PATHS[kind]()
    samples = [values(bm, *interval)[0].T for interval in INTERVALS]
    for first, a in zip(INTERVALS, samples, strict=True):
        assert_mean(a, 0)
        for second, b in zip(INTERVALS, samples, strict=True):
            assert_mean(a[:, :, None] * b[:, None, :], covariance(first, second))


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", PATHS)
def test_law_of_one_interval_however_short(kind):
    bm = PATHS[kind]()
    for s, t in [*INTERVALS, (0.31, 0.52), (0.3, 0.31), (0.5 - 1e-9, 0.5 + 2e-9)]:
        assert_standard(bm, s, t)


@pytest.mark.slow
def test_steps_shorter_than_tol_are_independent():
    bm = PATHS["capped"]()
    a, b = values(bm, 0.3, 0.31)[0], values(bm, 0.31, 0.32)[0]
    assert_mean(a.T[:, :, None] * b.T[:, None, :], 0)


@pytest.mark.slow
def test_no_interval_is_too_short_at_the_origin():
    assert_standard(dsp.LevyTree(0.0, 1.0, None, (SIZE,), KEY), 1e-30, 3e-30)


@pytest.mark.slow
@exhaustive_after_first(
    "dtype, horizon, h",
    [
        slow(np.float32, 1.0, 2.0**-10),
        (np.float32, 100.0, 0.01),
        (np.float64, 10_000.0, 0.001),
    ],
)
def test_short_intervals_far_from_the_origin(dtype, horizon, h):
    """The cases in which subtracting from the origin leaves K as noise or zero."""
    with jax.enable_x64(dtype is np.float64):
        s, t = dtype(0.75 * horizon), dtype(0.75 * horizon + h)
        assert_standard(dsp.LevyGrid(0.0, horizon, h, (SIZE,), KEY), s, t)
        for tol in (None, h / 2):
            assert_standard(dsp.LevyTree(0.0, horizon, tol, (SIZE,), KEY), s, t)


@pytest.mark.slow
@exhaustive_after_first(
    "t0, dt, steps", [(4096.0, 1e-4, 1000), (-3.0, 0.01, 1000), (0.0, 1e-14, 1000)]
)
def test_steps_from_any_origin_and_of_any_size(t0, dt, steps):
    times, t1 = t0 + dt * jnp.arange(steps + 1.0), t0 + dt * steps
    for bm in (
        dsp.LevyGrid(t0, t1, dt, (50,), KEY),
        dsp.LevyTree(t0, t1, dt, (50,), KEY),
    ):
        z = np.asarray(jax.vmap(bm.evaluate)(times[:-1], times[1:])) / np.sqrt(dt)
        assert_mean(z.ravel() ** 2, 1)
        assert_mean((z[1:] * z[:-1]).ravel(), 0)


def test_cells_beyond_a_32_bit_index():
    assert_standard(dsp.LevyGrid(0.0, np.inf, 1.0, (SIZE,), KEY), 1e11, 1e11 + 1)


def test_leaves_of_a_pytree_are_independent_and_keep_their_dtypes():
    shape = {
        "a": jax.ShapeDtypeStruct((SIZE,), jnp.float32),
        "b": (jax.ShapeDtypeStruct((SIZE, 2), jnp.float64),),
    }
    inc = dsp.LevyGrid(0, 1, 0.5, shape, KEY, dfx.SpaceTimeLevyArea).evaluate(
        0, 0.5, use_levy=True
    )
    assert type(inc) is dfx.SpaceTimeLevyArea
    assert jax.eval_shape(lambda: inc.H) == shape
    assert inc.dt == {"a": 0.5, "b": (0.5,)}
    W = np.c_[inc.W["a"], inc.W["b"][0]]
    assert_mean(W[:, :, None] * W[:, None, :], np.eye(3) / 2)
