"""`solve` on two devices, and with the persistent cache. Each needs a process of its
own."""

import subprocess
import sys

import diffrax as dfx
import jax
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._analysis.walker import operations

from ..cases import exhaustive_after_first
from ..helpers import keys

SET_UP = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import diffrax as dfx, jax.numpy as jnp, lineax as lx, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
import diffrax_splitting as dsp

def decay(t, y, args):
    return -y

def operator(t, y, args):
    return lx.FunctionLinearOperator(lambda w: w * y, jax.ShapeDtypeStruct((), "f"))

def langevin(bm):
    return dfx.MultiTerm(
        dfx.UnderdampedLangevinDriftTerm(2.0, 1.0, lambda x, args: x),
        dfx.UnderdampedLangevinDiffusionTerm(2.0, 1.0, bm),
    )

plain = dsp.SDE(decay, lambda t, y, args: 1.0)
correlated = dsp.SDE(
    decay, lambda t, y, args: 1.0, noise="diagonal", correlation=np.eye(2) / 2 + 1 / 2
)
keys = jax.random.split(jax.random.key(0), 600)

def end(key):
    solution = dsp.solve(ts=[0, 1], key=key, {arguments})
    return jax.tree.leaves(solution.ys)[0].reshape(*key.shape, -1)[..., -1]

def check(values):
    np.testing.assert_allclose(np.ravel(values), expected, 1e-4, 1e-4)

expected = np.asarray(end(keys))
"""
UNDER_AN_AUTO_MESH = """
with jax.set_mesh(jax.make_mesh((2,), ("paths",), (AxisType.Auto,))):
    check(end(jax.device_put(keys, P("paths"))))
"""
IN_EVERY_WAY = """
check(jax.pmap(end)(keys.reshape(2, -1)))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("paths",), (kind,))
    sharded = jax.device_put(keys, NamedSharding(mesh, P("paths")))
    with jax.set_mesh(mesh):
        values = end(sharded) if kind == AxisType.Auto else jax.jit(end)(sharded)
    assert not values.is_fully_replicated
    check(values)
with jax.set_mesh(mesh):
    specs = dict(in_specs=P("paths"), out_specs=P("paths"), check_vma={check_vma})
    check(jax.shard_map(end, **specs)(sharded))
estimate = dsp.monte_carlo(end, keys[0], 2000)
error = expected.std() * (1 / 600 + 1 / 2000) ** 0.5
assert abs(estimate.mean - expected.mean()) < 5 * error
"""
CHEAP = "sde=plain, y0=1.0, solver=dsp.ShiftedEuler()"
SOLVES = {
    "adaptive": f"{CHEAP}, rtol=1e-2, atol=1e-2",
    "hooks": f"{CHEAP}, dt=0.1, until=lambda t, y, args: y, inputs=np.ones(1), "
    "after_step=lambda t, y, args: y / 1.1, save=lambda t, y, args: 2 * y",
    "correlation": "sde=correlated, y0=np.ones(2), steps=4",
    "KL": "sde=dsp.with_kl(plain, lambda t, y, args: y), y0=(1.0, 0.0), steps=4",
    "operator": "sde=dsp.SDE(decay, operator, calculus='ito'), y0=1.0, steps=4, "
    "until=lambda t, y, args: 2 - y",
    "Langevin": "sde=langevin, y0=(1.0, 0.0), shape=(), steps=4",
}


@pytest.mark.slow
@exhaustive_after_first("name", SOLVES)
def test_two_devices_give_the_values_of_one(name):
    program = SET_UP.format(arguments=SOLVES[name])
    program += IN_EVERY_WAY.format(check_vma=name != "operator")
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_diffraxs_solvers_adapt_on_sharded_keys_while_a_mesh_is_set():
    arguments = "sde=plain, y0=1.0, solver=dfx.Heun(), rtol=0.1, atol=0.1"
    program = SET_UP.format(arguments=arguments) + UNDER_AN_AUTO_MESH
    subprocess.run([sys.executable, "-c", program], check=True)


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
