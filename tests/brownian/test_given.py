"""`LevyGrid.from_increments`."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import (
    KEY,
    NONLINEAR,
    RUNTIME_ERROR,
    assert_close,
    assert_mean,
    final,
    keys,
)

GIVEN = dsp.LevyGrid.from_increments


def cells(bm, count):
    ts = jnp.linspace(bm.t0, bm.t1, count + 1)
    return jax.vmap(lambda s, t: bm.evaluate(s, t, use_levy=True))(ts[:-1], ts[1:])


@pytest.mark.repeats
@pytest.mark.quick
@pytest.mark.parametrize("names", ["W", "WH", "WHK"])
def test_given_its_own_cells_a_grid_is_itself_on_any_interval(names):
    shape = {
        "a": jax.ShapeDtypeStruct((2,), float),
        "b": jax.ShapeDtypeStruct((), complex),
    }
    bm = dsp.LevyGrid(1.0, 3.0, 0.05, shape, KEY)
    own = {name: jax.tree.map(np.asarray, getattr(cells(bm, 40), name)) for name in names}
    given = GIVEN(1.0, 3.0, key=KEY, **own)
    query = jax.jit(lambda bm, s, t: bm.evaluate(s, t, use_levy=True))
    for s, t in [
        (1.1, 1.15),
        (1.1, 1.125),
        (2.97, 3.0),
        (1.33, 1.71),
        (2.9, 1.2),
        (2.0, 2.0),
    ]:
        assert_close(query(given, s, t), query(bm, s, t))


def test_the_conditional_law_is_a_brownian_bridge():
    W, ts = np.array([0.7, -0.2]), np.array([0.1, 0.4, 0.5, 0.8])
    ys = jax.vmap(lambda key: jax.vmap(GIVEN(0, 1, W, key).evaluate)(ts))(keys(20_000))
    mean = np.interp(ts, [0, 0.5, 1], [0, 0.7, 0.5])
    assert_close(ys[:, 2], 0.7)
    free = np.delete(np.asarray(ys) - mean, 2, axis=1)
    assert_mean(free, 0)
    covariance = [[0.08, 0.02, 0], [0.02, 0.08, 0], [0, 0, 0.12]]
    assert_mean(free[:, :, None] * free[:, None], covariance)


def test_derivatives_in_the_noise_with_steps_finer_than_the_cells():
    def solve(values, adjoint=dfx.RecursiveCheckpointAdjoint()):  # noqa: B008
        bm = GIVEN(0, 1, values[0], KEY, values[1], values[2])
        return final(NONLINEAR(bm), dsp.HighOrderStrang(), 1.0, 1 / 8, adjoint=adjoint)

    values = np.random.default_rng(0).normal(size=(3, 3)) * [[0.5], [0.1], [0.02]]
    nudges = 1e-6 * np.eye(9).reshape(9, 3, 3)
    up, down = jax.vmap(solve)(
        np.concatenate([values + nudges, values - nudges])
    ).reshape(2, 3, 3)
    assert_close(jax.grad(solve)(values), (up - down) / 2e-6, 1e-6)
    assert_close(jax.jacfwd(solve)(values, dfx.ForwardMode()), (up - down) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    "W, H, message",
    [
        (np.arange(3), None, "`W` must have a floating-point dtype; got int"),
        (np.array([1, np.nan]), None, "`W` must be finite"),
        (np.ones(2), np.array([1, np.inf]), "`H` must be finite"),
        (
            np.ones((3, 2)),
            np.ones(3),
            r"`H` must have the shape of `W`, \(3, 2\); got \(3,\)",
        ),
        ((np.ones(3), np.ones(4)), None, "same number of cells"),
        ([0.1, 0.2], None, "first axis.*jnp.asarray"),
        (np.ones(0), None, "one cell or more"),
    ],
)
def test_bad_values(W, H, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GIVEN(0, 1, W, KEY, H)


def test_a_traced_nan():
    with pytest.raises(RUNTIME_ERROR, match="`W` must be finite"):
        jax.jit(lambda W: GIVEN(0, 1, W, KEY).evaluate(0, 1))(jnp.array([jnp.nan]))
