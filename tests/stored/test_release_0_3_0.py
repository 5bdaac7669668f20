import pickle

import diffrax as dfx
import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import assert_close
from . import release_0_3_0 as release

pytestmark = pytest.mark.quick
# Drawn values and Cholesky factors round differently under another compiler.
ROUNDING = {"rtol": 1e-14, "atol": 1e-15}
VALUES = dict(np.load(release.VALUES))


@pytest.fixture(scope="module")
def unpickled():
    return pickle.loads(release.PICKLES.read_bytes())


def test_serialised_leaves_open_whole():
    with release.LEAVES.open("rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, release.with_leaves(jr.key(0), 1.0))
        assert not file.read()
    assert eqx.tree_equal(loaded, release.with_leaves(jr.key(5), 2.0), **ROUNDING)


@pytest.mark.parametrize("solver", release.named_solves())
def test_a_key_gives_the_path_that_it_gave(solver):
    solve = release.named_solves()[solver]
    assert_close(solve(dt=0.125), VALUES[f"{solver}_dt"])
    assert_close(solve(steps=7), VALUES[f"{solver}_steps"])


def test_pickled_objects_equal_new_ones(unpickled):
    objects, _ = unpickled
    for name, new in release.plain_objects().items():
        assert jax.tree.structure(objects[name]) == jax.tree.structure(new), name
        assert eqx.tree_equal(objects[name], new, **ROUNDING), name


def test_a_pickled_solution_of_solve_opens(unpickled):
    _, solutions = unpickled
    assert_close(solutions["solve"].ys, VALUES["solve"])
    assert solutions["solve"].stats["solver"] == "ShiftedODE"
    assert solutions["estimate"].num_paths == 100


@pytest.mark.parametrize("name", [name for name in VALUES if name.startswith("dense")])
def test_pickled_dense_output_gives_the_values_that_it_gave(unpickled, name):
    _, solutions = unpickled
    values = [solutions[name].evaluate(t) for t in release.INSIDE]
    assert_close(np.array(values), VALUES[name])


def test_a_solve_resumes_from_a_pickled_controller_state(unpickled):
    _, solutions = unpickled
    first = solutions["first_leg"]
    sde = release.linear_sde(1.0, calculus="ito")
    tree = dsp.LevyTree(0.0, 1.0, None, (), jr.key(3))
    second = dfx.diffeqsolve(
        sde.terms(tree),
        dsp.ItoRungeKutta(),
        t0=0.5,
        t1=1.0,
        dt0=0.01,
        y0=first.ys[-1],
        stepsize_controller=dsp.DyadicController(1e-3, 1e-3, per="solve"),
        controller_state=first.controller_state,
    )
    fine = dsp.solve(sde, 1.0, [0, 1], tree, steps=512)
    assert_close(second.ys[-1], fine.ys[-1], 3e-3)


def test_a_new_pickle_names_a_public_class_by_its_public_name():
    stream = pickle.dumps([dsp.ShiftedODE(), dsp.LevyGrid(0, 1, 0.5, (), jr.key(0))])
    assert b"ShiftedODE" in stream
    assert b"diffrax_splitting._" not in stream
