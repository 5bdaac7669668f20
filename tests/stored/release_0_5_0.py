"""What users may newly have stored with version 0.5.0.

Run with that version installed, this module writes the two `*_0_5_0` files beside it:
`python -m tests.stored.release_0_5_0`. They must never be written by a later version.
"""

import pickle
from pathlib import Path

import jax
import jax.random as jr
import numpy as np

import diffrax_splitting as dsp

from .fields import Affine, Network, Scaling
from .release_0_3_0 import INSIDE, TIMES, dense_solution, linear_sde

FOLDER = Path(__file__).parent
VALUES = FOLDER / "values_0_5_0.npz"
PICKLES = FOLDER / "objects_0_5_0.pickle"


def plain_objects():
    return {
        "jumps": [
            dsp.Jumps(Affine(0.0, 3.0), Scaling(0.2)),
            dsp.Jumps(Affine(0.5, 1.0), Scaling(0.1), weighted=True),
        ],
        "midpoint": [dsp.ShiftedMidpoint(), dsp.ShiftedMidpoint(interpolation="linear")],
    }


def with_jumps(key, **options):
    """Each jump adds its time and a number from its key, so `ys` pins both."""

    def effect(t, y, args, key):
        return y + t + jr.uniform(key)

    jumps = [dsp.Jumps(Affine(0.0, rate), effect) for rate in (5.0, 2.0)]
    sde = dsp.SDE(lambda t, y, args: 0.3, lambda t, y, args: 1.0)
    return dsp.solve(sde, 0.0, TIMES, key, steps=5, jumps=jumps, **options)


def jump_values():
    batch = with_jumps(jr.split(jr.key(7), 16))
    return {
        "jumps_ys": batch.ys,
        "num_jumps": batch.stats["num_jumps"],
        "jumps_on_a_tree": with_jumps(dsp.LevyTree(0.0, 1.0, None, (), jr.key(2))).ys,
    }


def solutions():
    ito = linear_sde(1.0, calculus="ito")
    network = dsp.SDE(Network(jr.key(1)), Network(jr.key(2)), calculus="ito")
    keys = jr.split(jr.key(7), 4)
    midpoint = dsp.ShiftedMidpoint()
    return {
        "survival": dsp.solve(ito, 1.0, TIMES, keys, steps=5, survival=Affine(1.0, 0.0)),
        "jumps": with_jumps(jr.split(jr.key(7), 16)),
        "dense_midpoint": dense_solution(ito, 1.0, midpoint),
        "dense_midpoint_tables": dense_solution(network, 1.0, midpoint),
    }


def write():
    assert dsp.__version__ == "0.5.0"
    jax.config.update("jax_enable_x64", True)
    solved = solutions()
    PICKLES.write_bytes(pickle.dumps((plain_objects(), solved)))
    values = jump_values() | {"survival": solved["survival"].stats["survival"]}
    for name, solution in solved.items():
        if name.startswith("dense"):
            values[name] = [solution.evaluate(t) for t in INSIDE]
    np.savez(VALUES, **values)


if __name__ == "__main__":
    write()
