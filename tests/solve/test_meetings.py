"""Every feature of `solve` under every transformation. `make` runs it on two devices."""

import contextlib
import itertools

import jax
import pytest

from ..conftest import release_compiled_code
from .meetings import DERIVATIVES, FEATURES, TRANSFORMATIONS, case_of, clash

pytestmark = pytest.mark.filterwarnings("ignore:Tolerances control the error")
# CI takes one pair in so many, along diagonals, and others for each version of JAX.
_STRIDE = 16
_OFFSET = jax.__version_info__[1]


def singles():
    for i, feature in enumerate(FEATURES):
        for j, transformation in enumerate(TRANSFORMATIONS):
            marks = [pytest.mark.exhaustive] * bool((i + j + _OFFSET) % _STRIDE)
            name = f"{feature}-{transformation}"
            yield pytest.param((feature,), transformation, marks=marks, id=name)


def pairs():
    """Each pair of features meets one transformation, and these take turns."""
    compatible = [x for x in itertools.combinations(FEATURES, 2) if not clash(*x)]
    turns = zip(compatible, itertools.cycle(TRANSFORMATIONS), strict=False)
    for features, transformation in turns:
        name = f"{' with '.join(features)}-{transformation}"
        yield pytest.param(
            features, transformation, marks=pytest.mark.exhaustive, id=name
        )


@pytest.mark.parametrize("features, transformation", [*singles(), *pairs()])
def test_it_gives_what_a_loop_over_single_solves_gives(features, transformation):
    release_compiled_code()
    case = case_of(features)
    outcome = contextlib.nullcontext()
    if case.refuses_derivatives and transformation in DERIVATIVES:
        outcome = pytest.raises(ValueError, match="derivative through `until`")
    with outcome:
        TRANSFORMATIONS[transformation](case)
