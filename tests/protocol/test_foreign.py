"""Diffrax's solvers in `solve`, on every form that a diffusion may take."""

from typing import ClassVar

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import slow
from ..helpers import KEY, assert_close, assert_mean, ito, keys, reserved

CORRELATION = np.array([[1, 0.6], [0.6, 1]])
MIXING = np.linalg.cholesky(CORRELATION)
Y0 = np.array([0.5, 1.0])
NOISE = jax.ShapeDtypeStruct((2,), jnp.float64)
ADDITIVE = (dfx.SEA, dfx.SRA1, dfx.ShARK)


def drift(t, y, args):
    return -y


def exhaustive(solver):
    return pytest.param(solver, marks=pytest.mark.exhaustive)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is not marked as converging")
@pytest.mark.parametrize(
    "solver",
    [
        dfx.ShARK(),
        slow(dfx.ReversibleHeun()),
        slow(dfx.ItoMilstein()),
        exhaustive(dfx.Tsit5()),
        exhaustive(dfx.HalfSolver(dfx.ReversibleHeun())),
        exhaustive(dfx.SEA()),
        exhaustive(dfx.SRA1()),
        exhaustive(dfx.SPaRK()),
        exhaustive(dfx.Euler()),
        exhaustive(dfx.EulerHeun()),
        exhaustive(dfx.Heun()),
        exhaustive(dfx.LeapfrogMidpoint()),
        exhaustive(dfx.StratonovichMilstein()),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_any_operator_gives_what_diffrax_gives_for_its_matrix(solver):
    bm = dsp.LevyGrid(0, 1, 1 / 8, (2,), KEY)
    calculus = "ito" if isinstance(solver, dfx.AbstractItoSolver) else "stratonovich"

    def sizes(t, y, args):
        return (1 + t) * (Y0 if isinstance(solver, ADDITIVE) else jnp.cos(y))

    def matrix(t, y, args):
        return sizes(t, y, args)[:, None] * MIXING

    def product(t, y, args):
        diagonal = lx.DiagonalLinearOperator(sizes(t, y, args))
        return diagonal @ lx.MatrixLinearOperator(jnp.asarray(MIXING))

    def function(t, y, args):
        return lx.FunctionLinearOperator(lambda w: matrix(t, y, args) @ w, NOISE)

    terms = dfx.MultiTerm(dfx.ODETerm(drift), dfx.ControlTerm(matrix, bm))
    # For `ts`, a `HalfSolver` would interpolate its one whole step.
    saveat = dfx.SaveAt(t0=True, t1=True)
    expected = dfx.diffeqsolve(terms, solver, 0, 1, 1 / 4, Y0, saveat=saveat).ys
    for sde in (
        dsp.SDE(drift, product, calculus=calculus),
        dsp.SDE(drift, function, calculus=calculus),
        dsp.SDE(
            drift, sizes, calculus=calculus, noise="diagonal", correlation=CORRELATION
        ),
    ):
        solution = dsp.solve(sde, Y0, [0, 1], bm, steps=4, solver=solver)
        assert_close(solution.ys, expected)


def scaled_identity(size):
    noise = jax.ShapeDtypeStruct((size,), jnp.float64)
    return dsp.SDE(
        lambda t, y, args: 0.0, lambda t, y, args: 3 * lx.IdentityLinearOperator(noise)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [dfx.ShARK(), slow(dfx.ReversibleHeun())], ids=["ShARK", "reversible"]
)
def test_a_multiple_of_the_identity_has_its_variance_and_needs_no_matrix(solver):
    def ends(size, key):
        sde = scaled_identity(size)
        return dsp.solve(sde, np.zeros(size), [0, 1], key, steps=2, solver=solver).ys

    assert_mean(ends(2, keys(4000))[:, -1] ** 2, 9)
    assert reserved(lambda key: ends(2000, key), KEY) < 2000**2


@pytest.mark.slow
def test_reversible_heun_gives_the_kl_term_and_its_gradient():
    prior = dsp.SDE(
        drift,
        lambda t, y, args: jnp.cos(y),
        calculus="stratonovich",
        noise="diagonal",
    )
    posterior = dsp.with_kl(prior, control=lambda t, y, args: args)

    def kl(control):
        options = {"args": control, "steps": 4, "solver": dfx.ReversibleHeun()}
        return dsp.solve(posterior, (Y0, 0.0), [0, 1], KEY, **options).ys[1][-1]

    assert_close(jax.value_and_grad(kl)(Y0), (Y0 @ Y0 / 2, Y0))


def test_a_solver_of_the_users_own_gets_the_terms_as_they_are():
    class Strict(dfx.Euler):
        term_structure: ClassVar = dfx.MultiTerm[tuple[dfx.ODETerm, dfx.ControlTerm]]

    solution = dsp.solve(scaled_identity(2), Y0, [0, 1], KEY, steps=4, solver=Strict())
    W = dsp.LevyGrid(0, 1, 1 / 4, (2,), KEY).evaluate(0, 1)
    assert_close(solution.ys[-1], Y0 + 3 * W)


@pytest.mark.parametrize("after_step", [None, lambda t, y, args: y])
def test_a_half_solver_gives_its_two_half_steps(after_step):
    decay = ito(lambda y: -y, lambda y: 0.0)
    options = {
        "steps": 1,
        "solver": dfx.HalfSolver(dfx.Euler()),
        "after_step": after_step,
    }
    assert_close(dsp.solve(decay, 1.0, [0, 1], KEY, **options).ys[-1], 0.25)
