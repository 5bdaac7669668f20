"""The shortcuts that adaptive steps take give the path's own increments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._brownian import nodes

from ..helpers import KEY, assert_close


@pytest.mark.quick
def test_the_parts_of_a_node_are_the_paths_own_in_both_directions():
    bm, (low, high) = dsp.LevyGrid(0, 6, 3, (2,), KEY), jnp.array([4.5, 4.875])

    @jax.jit
    def by_halving(direction):
        parts = nodes.parts(bm, nodes.between(bm, low, high), [2, 16], direction)
        return jax.vmap(lambda x: nodes.increment(bm, x, True))(parts)

    edges = [np.linspace(low, high, n + 1) for n in (2, 16)]
    query = jax.jit(jax.vmap(lambda s, t: bm.evaluate(s, t, use_levy=True)))
    for direction in (1, -1):
        starts = np.concatenate([x[:-1][::direction] for x in edges])
        ends = np.concatenate([x[1:][::direction] for x in edges])
        assert_close(by_halving(jnp.array(direction)), query(starts, ends))
