"""The tuning of accelerators, as far as a CPU can show it."""

import contextlib
from unittest import mock

import jax
import pytest

import diffrax_splitting as dsp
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


def work_per_path(platform):
    """XLA counts each loop's body once, so this is small if paths go in groups."""
    many = jax.ShapeDtypeStruct((2**20,), KEY.dtype)
    traced = jax.jit(solver_of(**TOLERANCES)).trace(many)
    return traced.lower(lowering_platforms=(platform,)).cost_analysis()["flops"] / 2**20


@pytest.mark.slow
def test_a_wide_adaptive_solve_for_cuda_takes_all_its_paths_at_once():
    in_groups = work_per_path("cpu")
    assert work_per_path("cuda") > 10 * in_groups  # as when it is exported from a CPU
    with as_on_an_accelerator():
        assert work_per_path("cuda") > 10 * in_groups
