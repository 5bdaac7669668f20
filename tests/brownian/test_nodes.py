"""The shortcuts that adaptive steps take give the path's own increments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._brownian import nodes
from diffrax_splitting._brownian.increments import joined
from diffrax_splitting._util.trees import rows

from ..helpers import KEY, assert_close


@pytest.mark.quick
@pytest.mark.parametrize("count", [2, 16])
def test_the_parts_of_a_node_are_the_paths_own(count):
    bm, (low, high) = dsp.LevyGrid(0, 6, 3, (2,), KEY), jnp.array([4.5, 4.875])

    @jax.jit
    def by_halving():
        parts = nodes.parts(bm, nodes.between(bm, low, high), count)
        return jax.vmap(lambda x: nodes.increment(bm, x, True))(parts)

    edges = np.linspace(low, high, count + 1)
    query = jax.jit(jax.vmap(lambda s, t: bm.evaluate(s, t, use_levy=True)))
    found = by_halving()
    assert_close(found, query(edges[:-1], edges[1:]))
    doubled = joined(rows(found, slice(0, None, 2)), rows(found, slice(1, None, 2)))
    assert_close(doubled, query(edges[:-1:2], edges[2::2]))
