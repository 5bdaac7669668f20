import pickle

import diffrax as dfx
import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import assert_close
from . import release_0_5_0 as release

pytestmark = pytest.mark.quick
VALUES = dict(np.load(release.VALUES))


@pytest.fixture(scope="module")
def unpickled():
    return pickle.loads(release.PICKLES.read_bytes())


def test_pickled_objects_equal_new_ones(unpickled):
    objects, _ = unpickled
    for name, new in release.plain_objects().items():
        assert jax.tree.structure(objects[name]) == jax.tree.structure(new), name
        assert eqx.tree_equal(objects[name], new), name


def test_a_key_gives_the_jumps_that_it_gave():
    assert VALUES["num_jumps"].min() > 0
    for name, value in release.jump_values().items():
        assert_close(value, VALUES[name])


def test_pickled_solutions_of_solve_open(unpickled):
    _, solutions = unpickled
    assert_close(solutions["survival"].stats["survival"], VALUES["survival"])
    assert_close(solutions["jumps"].ys, VALUES["jumps_ys"])
    assert_close(solutions["jumps"].stats["num_jumps"], VALUES["num_jumps"])
    assert_close(solutions["jumps"].stats["weight"], 1)


@pytest.mark.parametrize("case", [name for name in VALUES if name.startswith("dense")])
def test_pickled_dense_output_gives_the_values_that_it_gave(unpickled, case):
    _, solutions = unpickled
    values = [solutions[case].evaluate(t) for t in release.INSIDE]
    assert_close(np.array(values), VALUES[case])


def test_a_solve_resumes_from_a_pickled_state_of_shifted_midpoint(unpickled):
    _, solutions = unpickled
    first = solutions["dense_midpoint"]
    sde = release.linear_sde(1.0, calculus="ito")
    terms = sde.terms(dsp.LevyGrid(0.0, 2.0, 0.25, (), jr.key(3)))
    solver = dsp.ShiftedMidpoint()
    second = dfx.diffeqsolve(
        terms, solver, 1, 2, 0.25, first.ys[-1], solver_state=first.solver_state
    )
    assert_close(second.ys, dfx.diffeqsolve(terms, solver, 0, 2, 0.25, 1.0).ys)
