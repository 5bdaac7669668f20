"""Objects whose pickles name private modules, which may move between releases.

Run with a released version installed, this module writes that version's file beside it:
`python -m tests.stored.private_names`.
"""

import pickle
from pathlib import Path

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr

import diffrax_splitting as dsp

from .fields import Affine, rising
from .release_0_3_0 import dense_solution, linear_sde

RELEASES = ("0.3.0", "0.4.0", "0.5.0")


def file_of(version):
    return Path(__file__).with_name(f"names_{version.replace('.', '_')}.pickle")


def varying_terms():
    tree = dsp.LevyTree(0.0, 1.0, None, (2,), jr.key(3))
    return {
        "cir": dsp.CIR(1.0, rising, 0.5).terms(tree),
        "heston": dsp.Heston(1.5, rising, 0.3, rising).terms(tree),
    }


def adaptive(sde, solver, controller):
    terms = sde.terms(dsp.LevyTree(0.0, 1.0, None, (), jr.key(3)))
    saveat = dfx.SaveAt(t1=True, controller_state=True, solver_state=True)
    options = {"stepsize_controller": controller, "saveat": saveat}
    return dfx.diffeqsolve(terms, solver, 0, 0.5, None, 1.0, **options)


def objects():
    grid = dsp.LevyGrid(0.0, 1.0, 0.25, (), jr.key(5))
    cir = dsp.CIR(1.0, 1.0, 0.5)
    polynomial = linear_sde(1.0, calculus="ito")
    many = dsp.SDE(
        Affine(-1.0, 0.2), lambda t, y, args: jnp.outer(y, y), calculus="stratonovich"
    )
    wide = dsp.LevyGrid(0.0, 1.0, 0.25, (6,), jr.key(5))
    controller = dsp.DyadicController(1e-2, 1e-2, per="solve")
    return {
        "public": {x: getattr(dsp, x) for x in dsp.__all__ if x != "paths"},
        "varying_terms": varying_terms(),
        "rules": [cir.step_rule(0.1), dsp.boundary_rule(Affine(1.0, 1.0))],
        "chosen": [
            dsp.choose_solver(polynomial.terms(grid), 0.0, 1.0),
            dsp.choose_solver(many.terms(wide), 0.0, jnp.ones(6)),
        ],
        "controller_state": adaptive(cir, dsp.CIRSplitting(), controller),
        "dense": dense_solution(polynomial, 1.0),
        "multilevel": dsp.multilevel_monte_carlo(
            lambda bm, dt: bm.evaluate(0, 1) + dt**2, jr.key(0), 0.1, t0=0, t1=1
        ),
    }


if __name__ == "__main__":
    assert dsp.__version__ in RELEASES
    jax.config.update("jax_enable_x64", True)
    file_of(dsp.__version__).write_bytes(pickle.dumps(objects()))
