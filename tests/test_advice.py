import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from .helpers import KEY, NONLINEAR, OSCILLATOR, problem, sde

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("unoptimised")]


def grid(shape=(), area=dsp.LevyAreaWithSwing):
    return dsp.LevyGrid(0, 1, 0.1, shape, KEY, area)


def diagonal(entries, size):
    def field(t, y, args):
        return lx.DiagonalLinearOperator(entries(y))

    return sde(lambda t, y, args: -y, field)(grid((size,)))


def chosen(terms, y0=1.0, **options):
    return type(dsp.choose_solver(terms, 0.0, y0, **options)).__name__


@pytest.mark.parametrize(
    "name", ["SORT", "CIRSplitting", "HestonSplitting", "ShiftedRalston"]
)
def test_terms_that_leave_no_doubt_about_the_calculus(name):
    terms, y0, shape = problem(name)
    assert chosen(terms(grid(shape)), y0) == name


def test_a_linear_drift_and_a_path_without_levy_area():
    stiff = dfx.MultiTerm(dsp.linear_drift(-1e3), OSCILLATOR(grid()))
    assert chosen(stiff) == "ExponentialSplitting"
    bare = grid(area=dfx.BrownianIncrement)
    assert chosen(OSCILLATOR(bare)) == "ShiftedEuler"
    assert chosen(NONLINEAR(bare), calculus="stratonovich") == "Strang"


@pytest.mark.parametrize(
    "entries, size, name",
    [
        (jnp.sin, 10_000, "HighOrderStrang"),
        (lambda y: y[::-1] ** 2, 2, "LevyLeapfrog"),  # It commutes at y0, and only there.
        (lambda y: y + y.mean(), 200, "LevyLeapfrog"),
    ],
)
def test_whether_the_noise_commutes(entries, size, name):
    assert chosen(dsp.to_stratonovich(diagonal(entries, size)), np.zeros(size)) == name


def test_no_calculus_is_assumed():
    for options in ({}, {"calculus": "ito"}):
        with pytest.raises(ValueError, match="to_stratonovich.*calculus='stratonovich'"):
            chosen(NONLINEAR(grid()), **options)
    assert chosen(NONLINEAR(grid()), calculus="stratonovich") == "HighOrderStrang"


def test_misuse():
    with pytest.raises(ValueError, match="must be 'ito' or 'stratonovich'"):
        chosen(OSCILLATOR(grid()), calculus="Marcus")
    with pytest.raises(ValueError, match="Call it once outside"):
        jax.jit(lambda y0: chosen(OSCILLATOR(grid()), y0))(1.0)
