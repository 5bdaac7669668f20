"""What users may have stored with version 0.3.0.

Run with that version installed, this module writes the three `*_0_3_0` files beside it:
`python -m tests.stored.release_0_3_0`. They must never be written by a later version.
"""

import pickle
from pathlib import Path

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import diffrax_splitting as dsp

from .fields import Affine, Network

FOLDER = Path(__file__).parent
LEAVES = FOLDER / "leaves_0_3_0.eqx"
VALUES = FOLDER / "values_0_3_0.npz"
PICKLES = FOLDER / "objects_0_3_0.pickle"
TIMES = [0.0, 0.3, 0.3, 1.0]
INSIDE = (0.1, 0.6)


def linear_sde(scale, **options):
    return dsp.SDE(Affine(-scale, 0.2), Affine(0.3 * scale, 0.5), **options)


def with_leaves(key, scale):
    ts = scale * jnp.array(TIMES)
    correlation = jnp.array([[1, scale / 4], [scale / 4, 1]])
    pair = linear_sde(scale, calculus="ito", noise="diagonal", correlation=correlation)
    grid = dsp.LevyGrid.from_times(ts, (2,), key)
    return {
        "grid": grid,
        "given": dsp.LevyGrid.from_increments(
            0.0, scale, scale * jnp.ones(2), key, ts=scale * jnp.array([0, 0.3, 1])
        ),
        "sde": pair,
        "terms": pair.terms(grid),
        "posterior": dsp.with_kl(linear_sde(scale, calculus="ito"), Affine(scale, 1.0)),
        "controlled": dsp.with_kl(
            dsp.SDE(dsp.linear_drift(-scale), Affine(0.0, scale), calculus="ito"),
            control=Affine(scale, 1.0),
        ),
        "substeps": dsp.Substeps(dsp.ShiftedODE(), 4, ts=ts),
        "on_levy_path": dsp.OnLevyPath(dsp.ShiftedRalston(), scale / 8),
        "controller": dsp.DyadicController(scale, 1e-3, per="solve", ts=ts),
    }


def named_solves():
    """Each is a function of `dt` or `steps`."""
    key = jr.key(7)
    ito = linear_sde(1.0, calculus="ito")
    additive = dsp.SDE(Affine(-1.0, 0.2), lambda t, y, args: 0.5, noise="diagonal")
    heston = dsp.Heston(1.5, 0.04, 0.3, -0.7)
    cases = {
        "HighOrderStrang": (ito, 1.0, key, dsp.HighOrderStrang("swing")),
        "ItoRungeKutta": (ito, 1.0, key, dsp.ItoRungeKutta()),
        "ShiftedRalston": (additive, jnp.ones(2), jr.split(key, 3), dsp.ShiftedRalston()),
        "HestonSplitting": (heston, jnp.array([1, 0.04]), key, dsp.HestonSplitting()),
        "Euler": (ito, 1.0, key, dfx.Euler()),
    }

    def solve_with(sde, y0, key, solver):
        return lambda **steps: dsp.solve(sde, y0, TIMES, key, solver=solver, **steps).ys

    return {name: solve_with(*case) for name, case in cases.items()}


def dense_solution(sde, y0, solver=None):
    terms = sde.terms(dsp.LevyGrid(0.0, 1.0, 0.25, jnp.shape(y0), jr.key(3)))
    solver = solver or dsp.choose_solver(terms, 0.0, y0)
    saveat = dfx.SaveAt(t1=True, dense=True, solver_state=True)
    return dfx.diffeqsolve(terms, solver, 0, 1, 0.25, y0, saveat=saveat, max_steps=4)


def plain_objects():
    key = jr.key(5)
    grid = dsp.LevyGrid(0.0, 1.0, 0.25, (), key)
    tree = dsp.LevyTree(0.0, 1.0, None, (2,), key)
    cir = dsp.CIR(1.0, 1.0, 0.5)
    heston = dsp.Heston(1.5, 0.04, 0.3, -0.7)
    neuron = dsp.FitzHughNagumo(0.1, 1.5, 0.8, 0.1, 0.3)
    ito_terms = linear_sde(1.0, calculus="ito").terms(grid)
    return with_leaves(key, 1.0) | {
        "paths": [grid, tree, grid.evaluate(0.0, 0.5, use_levy=True)],
        "models": [cir, heston, neuron],
        "model_terms": [cir.terms(grid), heston.terms(tree), neuron.terms(tree)],
        "converted": [dsp.to_stratonovich(x) for x in (ito_terms, cir.terms(grid))],
        "stratonovich": linear_sde(1.0, calculus="stratonovich").terms(grid),
        "chosen": dsp.choose_solver(ito_terms, 0.0, 1.0),
        "solvers": [
            dsp.CIRSplitting(),
            dsp.ExponentialSplitting(),
            dsp.HestonSplitting(),
            dsp.HighOrderStrang("cubic"),
            dsp.ItoRungeKutta(),
            dsp.LevyLeapfrog(),
            dsp.LieTrotter(),
            dsp.PathSplitting(dsp.paths.HS1),
            dsp.SORT(),
            dsp.ShiftedEuler(),
            dsp.ShiftedODE(),
            dsp.ShiftedRalston(),
            dsp.Strang(),
            dsp.StrangLogODE(2),
            dsp.StrangNinomiya(),
        ],
        "others": [
            dsp.ScanAdjoint(4),
            dsp.RuleController(cir.step_rule(0.1)),
            dsp.RuleController(dsp.boundary_rule(Affine(1.0, 1.0))),
            dsp.order_conditions(dsp.paths.HS1),
        ],
    }


def solutions():
    ito = linear_sde(1.0, calculus="ito")
    network = dsp.SDE(Network(jr.key(1)), Affine(0.1, 0.5), calculus="ito")
    terms = ito.terms(dsp.LevyTree(0.0, 1.0, None, (), jr.key(3)))
    return {
        "solve": dsp.solve(ito, 1.0, TIMES, jr.split(jr.key(7), 2), dt=0.25),
        "dense": dense_solution(ito, 1.0),
        "dense_cir": dense_solution(dsp.CIR(1.0, 1.0, 0.5), 1.0),
        "dense_ito": dense_solution(ito, 1.0, dsp.ItoRungeKutta()),
        "dense_tables": dense_solution(network, 1.0),
        "dense_substeps": dense_solution(ito, 1.0, dsp.Substeps(dsp.ItoRungeKutta(), 2)),
        "first_leg": dfx.diffeqsolve(
            terms,
            dsp.ItoRungeKutta(),
            t0=0.0,
            t1=0.5,
            dt0=None,
            y0=1.0,
            stepsize_controller=dsp.DyadicController(1e-3, 1e-3, per="solve"),
            saveat=dfx.SaveAt(t1=True, controller_state=True),
        ),
        "estimate": dsp.monte_carlo(jr.normal, jr.key(0), 100),
    }


def write():
    assert dsp.__version__ == "0.3.0"
    jax.config.update("jax_enable_x64", True)
    eqx.tree_serialise_leaves(LEAVES, with_leaves(jr.key(5), 2.0))
    solved = solutions()
    PICKLES.write_bytes(pickle.dumps((plain_objects(), solved)))
    values = {"solve": solved["solve"].ys}
    for name, solve in named_solves().items():
        values[f"{name}_dt"] = solve(dt=0.125)
        values[f"{name}_steps"] = solve(steps=7)
    for name, solution in solved.items():
        if name.startswith("dense"):
            values[name] = [solution.evaluate(t) for t in INSIDE]
    np.savez(VALUES, **values)


if __name__ == "__main__":
    write()
