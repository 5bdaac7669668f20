"""Asserts what needs two devices, and so a process of its own."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import diffrax as dfx  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import jax.random as jr  # noqa: E402
import numpy as np  # noqa: E402
from jax.sharding import AxisType, PartitionSpec  # noqa: E402

import diffrax_splitting as dsp  # noqa: E402

MESH = jax.make_mesh((2,), ("mine",), (AxisType.Auto,))
KEYS = jr.split(jr.key(0), 4)


def queries(scale, keys):
    def one(key):
        grid, tree = dsp.LevyGrid(0, 1, 0.25, (), key), dsp.LevyTree(0, 1, 0.1, (), key)
        return jnp.sin(scale * grid.evaluate(0.25, 0.5)) + tree.evaluate(0.1, 0.7)

    return jax.vmap(one)(keys)


def sample(key):
    terms = dsp.CIR(1.0, 1.0, 1.0).terms(dsp.LevyGrid(0, 1, 0.25, (), key))
    return dfx.diffeqsolve(terms, dsp.CIRSplitting(), 0, 1, 0.25, 1.0).ys[0]


def value_and_gradient(function):
    return jax.jit(jax.value_and_grad(lambda x: function(x, KEYS).sum()))(0.7)


split = PartitionSpec("mine")
sharded = jax.shard_map(
    queries, mesh=MESH, in_specs=(PartitionSpec(), split), out_specs=split
)
np.testing.assert_allclose(
    value_and_gradient(sharded), value_and_gradient(queries), 1e-12
)

expected = dsp.monte_carlo(sample, jr.key(0), 101, devices=jax.devices()[:1]).mean
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((2,), ("mine",), (kind,))):
        estimate = dsp.monte_carlo(sample, jr.key(0), 101)
        traced = jax.jit(lambda key: dsp.monte_carlo(sample, key, 101))(jr.key(0))
        scale = jnp.asarray(2.0)  # An array that belongs to the user's mesh.
        doubled = dsp.monte_carlo(lambda key, x=scale: x * sample(key), jr.key(0), 101)
        np.testing.assert_allclose(doubled.mean / scale, expected, 1e-12)
    np.testing.assert_allclose([estimate.mean, traced.mean], expected, 1e-12)
