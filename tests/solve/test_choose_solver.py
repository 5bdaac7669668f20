import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import KEY, NONLINEAR, OSCILLATOR, assert_close, final, problem, root, sde

pytestmark = pytest.mark.quick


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
    assert chosen(terms(grid(shape)), y0) == name.replace("Ralston", "ODE")


def test_a_linear_drift_and_a_path_without_levy_area():
    stiff = dfx.MultiTerm(dsp.linear_drift(-1e3), OSCILLATOR(grid()))
    assert chosen(stiff) == "ExponentialSplitting"
    stiff = dfx.MultiTerm(dsp.linear_drift(-1e3), NONLINEAR(grid()))
    assert chosen(dsp.to_stratonovich(stiff)) == "ExponentialSplitting"
    bare = grid(area=dfx.BrownianIncrement)
    assert chosen(OSCILLATOR(bare)) == "ShiftedEuler"
    assert chosen(NONLINEAR(bare), calculus="stratonovich") == "Strang"


def test_a_flow_beside_a_linear_drift_is_used():
    cubic = dsp.with_flow(
        dfx.ODETerm(lambda t, y, args: -(y**3)),
        lambda t, y, args, h: y / jnp.sqrt(1 + 2 * h * y**2),
    )
    terms = dfx.MultiTerm(dsp.linear_drift(-1.0), cubic)
    solver = dsp.choose_solver(terms, 0.0, 100.0)
    exact = ((1 + 1e-4) * np.exp(2) - 1) ** -0.5
    assert_close(final(terms, solver, 100.0, 0.1), exact, 0.02)


@pytest.mark.parametrize(
    "entries, size, name",
    [
        (jnp.sin, 10_000, "ShiftedODE"),
        (lambda y: y[::-1] ** 2, 2, "LevyLeapfrog"),  # It commutes at y0, and only there.
        (lambda y: y + y.mean(), 200, "StratonovichMidpoint"),
    ],
)
def test_whether_the_noise_commutes(entries, size, name):
    assert chosen(dsp.to_stratonovich(diagonal(entries, size)), np.zeros(size)) == name


@pytest.mark.parametrize(
    "entries",
    [
        lambda y: jnp.where(y[0] > 0, y, 2 * y),
        lambda y: jax.lax.cond(y[0] > 0, lambda: y, lambda: 2 * y),
        lambda y: jax.lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, y),
    ],
)
def test_a_condition_on_one_entry_couples_the_others(entries):
    terms = diagonal(entries, 2)
    assert chosen(terms, np.ones(2), calculus="stratonovich") == "LevyLeapfrog"


def test_no_calculus_is_assumed():
    terms = NONLINEAR(grid())
    with pytest.raises(ValueError, match="to_stratonovich.*calculus='stratonovich'"):
        chosen(terms)
    assert chosen(terms, calculus="stratonovich") == "ShiftedODE"
    assert chosen(dsp.to_stratonovich(terms), calculus="ito") == "ShiftedODE"
    other = dfx.ControlTerm(
        lambda t, y, args: y, dsp.LevyGrid(0, 1, 0.1, (), jax.random.key(1))
    )
    for calculus in (None, "ito"):
        with pytest.raises(ValueError, match="all be in one calculus"):
            chosen(dfx.MultiTerm(dsp.to_stratonovich(terms), other), calculus=calculus)


def test_any_ito_sde_gets_a_solver_for_its_own_terms():
    assert chosen(diagonal(root, 3), np.ones(3), calculus="ito") == "ItoRungeKutta"
    assert chosen(NONLINEAR(grid()), calculus="ito") == "ItoRungeKutta"
    terms = sde(lambda t, y, args: jnp.sin(y), lambda t, y, args: 1 + y**2 / 8)(grid())
    solver = dsp.choose_solver(terms, 0.0, 1.0, calculus="ito")
    expected = final(dsp.to_stratonovich(terms), dsp.ShiftedODE(), 1.0, 0.1)
    assert_close(final(terms, solver, 1.0, 0.1), expected)


def test_the_choice_is_the_same_under_jit_and_misuse_is_refused():
    names = []
    jax.eval_shape(lambda y0: names.append(chosen(OSCILLATOR(grid()), y0)), 1.0)
    assert names == [chosen(OSCILLATOR(grid()))]
    with pytest.raises(ValueError, match="must be 'ito' or 'stratonovich'"):
        chosen(OSCILLATOR(grid()), calculus="Marcus")
