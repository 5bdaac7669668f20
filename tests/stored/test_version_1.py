from pathlib import Path

import equinox as eqx
import jax.random as jr
import pytest

from ..helpers import assert_close
from . import saved_by_0_2_0, saved_objects

pytestmark = pytest.mark.quick


def test_a_file_of_version_1_opens_whole():
    with Path(__file__).with_name("version_1.eqx").open("rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, saved_objects(jr.key(0), 1.0))
        assert not file.read()
    assert eqx.tree_equal(loaded, saved_objects(jr.key(5), 2.0))
    assert_close(loaded["paths"][0].evaluate(0.5, 1.25), 1.0953984349728159)


def test_a_file_that_version_0_2_0_wrote_opens_whole():
    with Path(__file__).with_name("version_1_from_0_2_0.eqx").open("rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, saved_by_0_2_0(jr.key(0), 1.0))
        assert not file.read()
    assert eqx.tree_equal(loaded, saved_by_0_2_0(jr.key(5), 2.0))
    assert_close(loaded["paths"][0].evaluate(0.3, 1.25), 4.431008090244719)
