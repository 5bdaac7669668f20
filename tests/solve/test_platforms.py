"""The tuning of accelerators, as far as a CPU can show it."""

import contextlib
from unittest import mock

import jax
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._analysis.walker import operations
from diffrax_splitting._backend import tuning

from ..helpers import KEY, assert_close, ito, keys

TOLERANCES = {"rtol": 1e-2, "atol": 1e-2}


@contextlib.contextmanager
def as_on_an_accelerator():
    jax.clear_caches()  # No trace may be reused under another tuning.
    with mock.patch.dict(tuning.BY_PLATFORM, cpu=tuning.ACCELERATOR):
        yield
    jax.clear_caches()


def solver_of(**options):
    sde = ito(lambda y: y - y**3, lambda y: 0.5)
    return lambda key: dsp.solve(sde, 1.0, [0, 0.4, 2], key, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"steps": 40}, {"dt": 0.05, "until": lambda t, y, args: y - 0.5}, TOLERANCES],
    ids=["steps", "until", "tolerances"],
)
def test_the_tuning_of_accelerators_gives_the_same_values(options):
    expected = solver_of(**options)(keys(2000))
    with as_on_an_accelerator():
        actual = solver_of(**options)(keys(2000))
    assert_close(actual, expected, 1e-10, allow_infinity=True)


def takes_groups(text):
    """Lanes hold 4096 of the paths at most."""
    return "tensor<4096x" in text


@pytest.mark.slow
def test_a_wide_adaptive_solve_for_cuda_has_no_groups_of_paths():
    many = jax.ShapeDtypeStruct((2**20,), KEY.dtype)
    traced = jax.jit(solver_of(**TOLERANCES)).trace(many)
    assert takes_groups(traced.lower().as_text())

    with as_on_an_accelerator():
        traced = jax.jit(solver_of(**TOLERANCES)).trace(many)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not takes_groups(text) and "xla_cpu" not in text
    names = {x.primitive.name for x in operations(traced.jaxpr)}
    assert "population_count" not in names  # It would list the paths that still run.


def test_a_program_that_is_exported_from_a_cpu_to_cuda_has_none_either():
    traced = jax.jit(solver_of(**TOLERANCES)).trace(
        jax.ShapeDtypeStruct((2**20,), KEY.dtype)
    )
    assert not takes_groups(traced.lower(lowering_platforms=("cuda",)).as_text())
