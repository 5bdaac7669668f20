import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

from ..helpers import assert_close
from . import release_0_4_0 as release

pytestmark = pytest.mark.quick
VALUES = dict(np.load(release.VALUES))


@pytest.fixture(scope="module")
def unpickled():
    return pickle.loads(release.PICKLES.read_bytes())


def test_pickled_objects_equal_new_ones(unpickled):
    objects, _ = unpickled
    for name, new in release.plain_objects().items():
        assert jax.tree.structure(objects[name]) == jax.tree.structure(new), name
        assert eqx.tree_equal(objects[name], new, rtol=1e-14, atol=1e-15), name


def test_a_key_gives_the_hit_that_it_gave():
    for name, value in release.hit_values().items():
        assert np.isfinite(VALUES[name]).any()
        assert_close(value, VALUES[name], allow_infinity=True)


def test_pickled_solutions_of_solve_open(unpickled):
    _, solutions = unpickled
    hit_time = solutions["until"].stats["hit_time"]
    assert_close(hit_time, VALUES["hit_time"], allow_infinity=True)
    assert_close(solutions["adaptive"].ys, VALUES["adaptive"])
    assert solutions["adaptive"].stats["solver"] == "ShiftedODE"


@pytest.mark.parametrize("case", [name for name in VALUES if name.startswith("dense")])
def test_pickled_dense_output_gives_the_values_that_it_gave(unpickled, case):
    _, solutions = unpickled
    values = [solutions[case].evaluate(t) for t in release.INSIDE]
    assert_close(np.array(values), VALUES[case])
