import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.special
import scipy.stats

import diffrax_splitting as dsp
from diffrax_splitting._brownian.descent import Source
from diffrax_splitting._brownian.normals import normal, quantile, seed_from_key, threefry

from ..helpers import KEY, assert_close, assert_mean

pytestmark = pytest.mark.quick


# The known-answer vectors of Random123 for Threefry-2x32 with 20 rounds.
@pytest.mark.parametrize(
    "counter, key, expected",
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(counter, key, expected):
    words = threefry(tuple(map(np.uint32, key)), tuple(map(np.uint32, counter)))
    assert tuple(map(int, words)) == expected


@pytest.mark.parametrize("dtype, tolerance", [(jnp.float64, 1e-14), (jnp.float32, 2e-6)])
def test_quantile_matches_scipy_into_the_far_tail(dtype, tolerance):
    ranks = np.geomspace(1, 2.0**62 - 2.0**10, 4000).astype(np.uint64) - np.uint64(1)
    ranks = np.append(ranks, np.linspace(0, 2.0**62 - 2.0**10, 4000).astype(np.uint64))
    high, low = (ranks >> 31).astype(np.uint32), (ranks % 2**31).astype(np.uint32)
    expected = -scipy.special.ndtri((ranks + 0.5) / 2.0**63)
    assert expected.max() > 9
    assert_close(quantile((high, low), dtype), expected, tolerance)
    assert_close(quantile((high | np.uint32(2**31), low), dtype), -expected, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_moments_distribution_and_tails(dtype):
    counter = (jnp.arange(4_000_000, dtype=jnp.uint32), np.uint32(0))
    z = np.asarray(normal(seed_from_key(KEY), counter, dtype), float)
    for power in range(1, 7):
        assert_mean(z**power, scipy.stats.norm.moment(power))
    assert scipy.stats.kstest(z, "norm").pvalue > 1e-4
    for level in (2, 3, 4, 4.5):
        for side in (z > level, z < -level):
            chance = scipy.stats.norm.sf(level)
            assert scipy.stats.binomtest(side.sum(), z.size, chance).pvalue > 1e-5


@jax.numpy_rank_promotion("allow")
def test_draws_are_independent_across_every_part_of_the_address():
    """Neighbouring keys, cells, levels, coordinates and draws, and far indices."""
    size = 20_000
    seeds = jax.vmap(lambda i: seed_from_key(jr.key(i)))(jnp.arange(size + 1))
    columns = []
    for offset in (0, 1):
        seed = tuple(word[None, offset : offset + size] for word in seeds)
        source = Source(seed, jnp.arange(2, dtype=jnp.uint32)[:, None])
        for length, index in [(1, 0), (1, 1), (0.5, 0), (0.5, 1), (0.25, 0), (1, 2**32)]:
            node = jnp.full((1, 1), float(length)), jnp.full((1, 1), float(index))
            columns.append(source.draw(*node, range(12), jnp.float64).reshape(-1, size))
    z = np.concatenate(columns)
    for values in (z, z**2):
        correlations = np.corrcoef(values)[np.triu_indices(len(z), 1)]
        bound = scipy.stats.norm.isf(1e-5 / correlations.size)
        assert np.abs(correlations).max() * np.sqrt(size) < bound


@pytest.mark.slow
def test_one_long_path_has_no_serial_correlation():
    bm = dsp.LevyGrid(0.0, np.inf, 1.0, (), KEY, dfx.BrownianIncrement)
    W = np.asarray(jax.vmap(lambda t: bm.evaluate(t, t + 1))(jnp.arange(2.0**20)))
    for lag in (1, 2, 3, 16, 256, 2**16):
        assert_mean(W[lag:] * W[:-lag], 0)
        assert_mean((W[lag:] * W[:-lag]) ** 2, 1)
