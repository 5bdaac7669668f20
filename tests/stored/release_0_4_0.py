"""What users may newly have stored with version 0.4.0.

Run with that version installed, this module writes the two `*_0_4_0` files beside it:
`python -m tests.stored.release_0_4_0`. They must never be written by a later version.
"""

import pickle
from pathlib import Path

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import diffrax_splitting as dsp

from .fields import Affine, Network
from .release_0_3_0 import INSIDE, TIMES, dense_solution, linear_sde

FOLDER = Path(__file__).parent
VALUES = FOLDER / "values_0_4_0.npz"
PICKLES = FOLDER / "objects_0_4_0.pickle"


def plain_objects():
    grid = dsp.LevyGrid(0.0, 1.0, 0.25, (), jr.key(5))
    network = dsp.SDE(Affine(-1.0, 0.2), Network(jr.key(1)), calculus="stratonovich")
    named = {("spot", "vol"): -0.7, ("spot", "rate"): 0.2}
    return {
        "after_step": [
            dsp.AfterStep(solver, Affine(0.9, 0.1))
            for solver in (dsp.ShiftedRalston(), dfx.Euler())
        ],
        "ito_runge_kutta": [
            dsp.ItoRungeKutta("weak2"),
            dsp.ItoRungeKutta("frozen", reversible=True, interpolation="linear"),
        ],
        "named": linear_sde(1.0, calculus="ito", noise="diagonal", correlation=named),
        "chosen": dsp.choose_solver(network.terms(grid), 0.0, 1.0),
    }


def hits(key):
    """One flat boundary and constant coefficients, for which `until` is exact."""
    sde = dsp.SDE(lambda t, y, args: 0.3, lambda t, y, args: 1.0)
    options = {"steps": 6, "solver": dsp.ShiftedEuler(), "until": Affine(-1.0, 1.0)}
    return dsp.solve(sde, 0.0, [0, 1, 3], key, **options)


def hit_values():
    tree = dsp.LevyTree(0.0, 3.0, None, (), jr.key(2))
    batch = hits(jr.split(jr.key(7), 16))
    return {
        "hit_time": batch.stats["hit_time"],
        "hit_ys": batch.ys,
        "hit_time_on_a_tree": hits(tree).stats["hit_time"],
    }


def solutions():
    ito = linear_sde(1.0, calculus="ito")
    stratonovich = linear_sde(1.0, calculus="stratonovich")
    network = dsp.SDE(Network(jr.key(1)), Network(jr.key(2)), calculus="ito")
    stiff = dsp.SDE(dsp.linear_drift(-30.0), Affine(0.1, 0.5), calculus="ito")
    objects = plain_objects()
    after_step = dsp.AfterStep(dsp.ItoRungeKutta(), Affine(0.9, 0.1))
    tolerances = {"rtol": 1e-2, "atol": 1e-2}
    return {
        "until": hits(jr.split(jr.key(7), 16)),
        "adaptive": dsp.solve(ito, 1.0, TIMES, jr.key(7), **tolerances),
        "dense": dense_solution(ito, 1.0),
        "dense_after_step": dense_solution(ito, 1.0, after_step),
        "dense_foreign": dense_solution(ito, 1.0, objects["after_step"][1]),
        "dense_frozen": dense_solution(ito, 1.0, dsp.ItoRungeKutta("frozen")),
        "dense_midpoint": dense_solution(stratonovich, 1.0, objects["chosen"]),
        "dense_tables": dense_solution(network, 1.0),
        "dense_stiff": dense_solution(stiff, 1.0),
        "dense_heston": dense_solution(
            dsp.Heston(1.5, 0.04, 0.8, -0.7), jnp.array([1.0, 0.04])
        ),
    }


def write():
    assert dsp.__version__ == "0.4.0"
    jax.config.update("jax_enable_x64", True)
    solved = solutions()
    PICKLES.write_bytes(pickle.dumps((plain_objects(), solved)))
    values = hit_values() | {"adaptive": solved["adaptive"].ys}
    for name, solution in solved.items():
        if name.startswith("dense"):
            values[name] = [solution.evaluate(t) for t in INSIDE]
    np.savez(VALUES, **values)


if __name__ == "__main__":
    write()
