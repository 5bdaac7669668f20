"""`LevyGrid.from_times`, and given increments on uneven cells."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import KEY, RUNTIME_ERROR, assert_close, assert_mean, keys

TS = np.array([1.0, 1.1, 1.7, 1.75, 3.0])
query = jax.jit(lambda bm, s, t: bm.evaluate(s, t, use_levy=True))


@pytest.mark.quick
def test_the_stream_is_a_unit_grids_with_each_cell_scaled():
    unit, bm = dsp.LevyGrid(0, 4, 1, (2,), KEY), dsp.LevyGrid.from_times(TS, (2,), KEY)
    for i, width in enumerate(np.diff(TS)):
        for low, high in [(0.0, 1.0), (0.25, 0.875)]:
            ours = query(bm, TS[i] + low * width, TS[i] + high * width)
            cell = query(unit, i + low, i + high)
            assert_close(
                (ours.W, ours.H, ours.K),
                [width**0.5 * x for x in (cell.W, cell.H, cell.K)],
            )
            assert_close(ours.n, cell.n)


@pytest.mark.slow
def test_repeats_and_the_order_of_the_times_change_nothing():
    plain = dsp.LevyGrid.from_times(np.r_[TS, 3, 3], (2,), KEY)
    for ts in (np.r_[1, 1, TS], np.r_[TS[:3], 1.7, 1.7, TS[3:]], np.r_[3, TS[::-1], 1]):
        bm = dsp.LevyGrid.from_times(ts, (2,), KEY)
        for s, t in [(1.0, 3.0), (1.7, 1.75), (2.9, 1.03), (3.0, 3.0)]:
            assert_close(query(bm, s, t), query(plain, s, t))


@pytest.mark.exhaustive
def test_any_intervals_have_the_joint_law_of_brownian_motion():
    ends = np.array([[1.03, 1.72], [1.2, 1.5], [1.4, 2.9]])

    def sample(key):
        inc = jax.vmap(dsp.LevyGrid.from_times(TS, (), key).evaluate, (0, 0, None, None))
        inc = inc(*ends.T, True, True)
        return jnp.concatenate([inc.W, inc.H, inc.K])

    t = np.linspace(1, 3, 200_001)[:-1] + 5e-6
    x = (t - ends[:, :1]) / np.diff(ends)
    inside = (x > 0) & (x < 1)
    kernels = np.vstack([inside * k for k in (1, 1 / 2 - x, 1 / 12 - x * (1 - x) / 2)])
    values = np.asarray(jax.vmap(sample)(keys(10_000)))
    assert_mean(values[:, :, None] * values[:, None], 1e-5 * kernels @ kernels.T)


@pytest.mark.exhaustive
def test_given_its_own_uneven_cells_a_grid_is_itself():
    bm = dsp.LevyGrid.from_times(TS, (2,), KEY)
    W = jnp.stack([query(bm, s, t).W for s, t in zip(TS, TS[1:], strict=False)])
    given = dsp.LevyGrid.from_increments(1, 3, W, KEY, ts=TS)
    for s, t in [(1.1, 1.7), (1.2, 1.5), (2.9, 1.03)]:
        assert_close(query(given, s, t), query(bm, s, t), 1e-7)


def test_errors():
    with pytest.raises(ValueError, match="the 4 ends of the 3 cells"):
        dsp.LevyGrid.from_increments(1, 3, jnp.ones(3), KEY, ts=TS)
    with pytest.raises(ValueError, match="increasing from `t0` to `t1`"):
        dsp.LevyGrid.from_increments(0, 3, jnp.ones(4), KEY, ts=TS)
    with pytest.raises(RUNTIME_ERROR, match="outside its range"):
        dsp.LevyGrid.from_times(TS, (), KEY, dfx.BrownianIncrement).evaluate(0.5, 2.0)
