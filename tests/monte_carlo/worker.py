"""Prints two estimates as JSON. Arguments: devices, then address, processes and rank."""

import json
import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address = sys.argv[2]
    jax.distributed.initialize(
        address,
        int(sys.argv[3]),
        int(sys.argv[4]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )

import diffrax as dfx  # noqa: E402

import diffrax_splitting as dsp  # noqa: E402

MODEL = dsp.CIR(1.0, 1.0, 1.5)


def sample(key):
    """Adaptive, so that the devices take different numbers of steps."""
    terms = MODEL.terms(dsp.LevyTree(0, 1, None, (), key))
    controller = dsp.RuleController(MODEL.step_rule(0.1))
    solver = dsp.CIRSplitting()
    return dfx.diffeqsolve(
        terms, solver, 0, 1, None, 1.0, stepsize_controller=controller
    ).ys[0]


def payoff(bm, dt):
    return bm.evaluate(0, dt) ** 2


estimates = [
    dsp.monte_carlo(sample, jax.random.key(0), 1001, batch_size=301),
    dsp.quasi_monte_carlo(payoff, jax.random.key(0), 1000, t0=0, t1=1, dt=0.5),
]
values = list(map(float, jax.tree.leaves(estimates)))
print(json.dumps({"devices": jax.device_count(), "values": values}))
