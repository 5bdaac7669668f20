"""`solve` on two devices, and with the persistent cache. Each needs a process of its
own."""

import subprocess
import sys

import diffrax as dfx
import jax
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._tracing.walker import operations

from ..helpers import keys

ON_TWO_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jax.numpy as jnp, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
import diffrax_splitting as dsp

sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 1.0)
keys = jax.random.split(jax.random.key(0), 600)

def end(key):
    options = dict(solver=dsp.ShiftedEuler(), {options})
    return dsp.solve(sde, 1.0, [0, 1], key, **options).ys[..., 1]

def check(values):
    np.testing.assert_allclose(np.ravel(values), expected, 1e-4, 1e-4)

expected = np.asarray(end(keys))
check(jax.pmap(end)(keys.reshape(2, -1)))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("paths",), (kind,))
    sharded = jax.device_put(keys, NamedSharding(mesh, P("paths")))
    with jax.set_mesh(mesh):
        values = end(sharded) if kind == AxisType.Auto else jax.jit(end)(sharded)
    assert not values.is_fully_replicated
    check(values)
with jax.set_mesh(mesh):
    check(jax.shard_map(end, in_specs=P("paths"), out_specs=P("paths"))(sharded))
estimate = dsp.monte_carlo(end, keys[0], 2000)
error = expected.std() * (1 / 600 + 1 / 2000) ** 0.5
assert abs(estimate.mean - expected.mean()) < 5 * error
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "rtol=1e-2, atol=1e-2",
        "dt=0.1, until=lambda t, y, args: y, after_step=lambda t, y, args: y / 1.1, "
        "save=lambda t, y, args: 2 * y, inputs=np.ones(1)",
    ],
    ids=["adaptive", "hooks"],
)
def test_two_devices_give_the_values_of_one(options, unoptimised):
    subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES.format(options=options)], check=True
    )


@pytest.mark.quick
@pytest.mark.parametrize("stepping", [{"dt": 0.1}, {"rtol": 1e-2, "atol": 1e-2}])
def test_no_callback_keeps_a_solve_out_of_the_persistent_cache(stepping):
    def solves(key):
        problems = [
            (dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 1.0), 1.0),
            (dsp.CIR(1.0, 1.0, 1.5), 1.0),
            (dsp.Heston(1.5, 0.04, 0.3, -0.7), np.array([1, 0.04])),
        ]
        ys = [dsp.solve(sde, y0, [0, 1], key, **stepping).ys for sde, y0 in problems]
        return ys, dsp.solve(langevin, (0.0, 0.0), [0, 1], key, shape=(), **stepping).ys

    def langevin(bm):
        return dfx.MultiTerm(
            dfx.UnderdampedLangevinDriftTerm(2.0, 1.0, lambda x, args: x),
            dfx.UnderdampedLangevinDiffusionTerm(2.0, 1.0, bm),
        )

    names = {x.primitive.name for x in operations(jax.make_jaxpr(solves)(keys(2)).jaxpr)}
    assert not [name for name in names if "callback" in name]
