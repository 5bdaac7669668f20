"""A path's values do not depend on the other paths of its batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._backend.tuning import CPU

from ..cases import exhaustive_after_first
from ..helpers import KEY, assert_close, keys

PATHS = CPU.narrowing_from  # The fewest at which the deepest finish apart from the rest.


def node(shape):
    def query(key, level, place):
        start = jnp.floor(place * 2**level)
        bm = dsp.LevyTree(0, 1, None, shape, key)
        x = bm.evaluate(start / 2**level, (start + 1) / 2**level, use_levy=True)
        return x.W, x.H, x.K

    return query


def depths(num_deep, seed=0):
    rng = np.random.default_rng(seed)
    levels = rng.integers(0, 4, PATHS).astype(float)
    deep = np.r_[PATHS - 1, rng.permutation(PATHS - 1)][:num_deep]
    levels[deep] = rng.integers(5, 30, num_deep)
    return levels, rng.uniform(size=PATHS)


@pytest.mark.slow
@pytest.mark.quick
@exhaustive_after_first("shape", [(), (3,), (200,)])
def test_a_few_deep_queries_among_shallow_ones(shape):
    together = jax.jit(jax.vmap(node(shape)))
    in_turn = jax.jit(lambda *xs: jax.lax.map(lambda x: node(shape)(*x), xs))
    for num_deep in (0, 1, PATHS // 8, PATHS // 8 + 1, PATHS):
        arguments = keys(PATHS), *depths(num_deep)
        assert_close(together(*arguments), in_turn(*arguments))


@pytest.mark.slow
def test_two_batch_axes_on_one_path():
    levels, places = np.stack([depths(5, seed) for seed in range(3)], axis=1)
    query = jax.tree_util.Partial(node(()), KEY)
    together = jax.vmap(jax.vmap(query))(levels, places)
    in_turn = jax.lax.map(lambda x: query(*x), (levels.ravel(), places.ravel()))
    assert_close(jax.tree.map(jnp.ravel, together), in_turn)
