"""One SDE, written in the different ways that users write it, has one solution."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import by_solver, slow_after_first
from ..helpers import (
    ADDITIVE,
    ANY_TERMS,
    GENERAL,
    KEY,
    SOLVERS,
    Wave,
    assert_close,
    final,
    sde,
    slope,
)

EACH = pytest.mark.parametrize("name", ANY_TERMS)
CHOLESKY = np.linalg.cholesky([[1.0, 0.5], [0.5, 2.0]])
Y0 = np.array([1.0, -0.5, 0.3])
BM = Wave.of_shape((2,))


def drift(t, y, args):
    return jnp.sin(y[::-1] + t)


def matrix(name, y):
    """Correlated noise, and a last component with none."""
    scale = 1.0 if name in ADDITIVE else 1 + jnp.cos(y[0]) / 2
    return scale * jnp.asarray(np.vstack([CHOLESKY, np.zeros(2)]))


def step(name, terms, y0):
    """One step, without the cost of compiling a loop around it."""
    y0 = jax.tree.map(jnp.asarray, y0)
    return SOLVERS[name].step(terms, 0.1, 0.4, y0, None, None, False)[0]


def expected(name):
    return step(name, sde(drift, lambda t, y, args: matrix(name, y))(BM), Y0)


@by_solver("name", ANY_TERMS)
def test_lineax_operators(name):
    noise = jax.ShapeDtypeStruct((2,), jnp.float64)
    for wrap in (
        lx.MatrixLinearOperator,
        lambda m: lx.FunctionLinearOperator(m.dot, noise),
    ):
        terms = sde(drift, lambda t, y, args, wrap=wrap: wrap(matrix(name, y)))(BM)
        assert_close(step(name, terms, Y0), expected(name))


@EACH
def test_several_terms_in_any_order(name):
    def column(i):
        return dfx.ControlTerm(
            lambda t, y, args: matrix(name, y)[:, i], Wave(BM.weights[i])
        )

    def share(weight):
        return dfx.ODETerm(lambda t, y, args: weight * drift(t, y, args))

    terms = dfx.MultiTerm(column(1), share(0.3), dfx.MultiTerm(share(0.7), column(0)))
    assert_close(step(name, terms, Y0), expected(name))


@by_solver("name", ANY_TERMS)
def test_pytree_state_and_noise(name):
    def split(y):
        return {"a": y[0], "b": y[1:]}

    def join(y):
        return jnp.append(y["a"], y["b"])

    def diffusion(t, y, args):
        rows = jax.tree.map(
            lambda m: (m[..., 0], m[..., 1]), split(matrix(name, join(y)))
        )
        return lx.PyTreeLinearOperator(rows, jax.eval_shape(split, Y0))

    terms = sde(lambda t, y, args: split(drift(t, join(y), args)), diffusion)
    actual = step(name, terms(Wave(tuple(BM.weights))), split(Y0))
    assert_close(join(actual), expected(name))


@pytest.mark.slow
def test_pytrees_and_shared_paths_through_diffeqsolve():
    struct = jax.ShapeDtypeStruct((), jnp.float64)
    flat, tree = (dsp.LevyGrid(0, 1, 0.25, s, KEY) for s in ((2,), (struct, struct)))
    whole = sde(lambda t, y, args: -y, lambda t, y, args: jnp.diag(jnp.cos(y)))(flat)
    half = dfx.ControlTerm(lambda t, y, args: tuple(jnp.cos(x) / 2 for x in y), tree)
    parts = dfx.MultiTerm(half, dfx.ODETerm(lambda t, y, args: (-y[0], -y[1])), half)
    solver = dsp.HighOrderStrang()
    assert_close(
        jnp.array(final(parts, solver, (1, 2))), final(whole, solver, Y0[:2] * [1, -4])
    )


@EACH
def test_a_diagonal_operator_is_never_made_dense(name):
    size = 1000

    def diffusion(t, y, args):
        return lx.DiagonalLinearOperator(jnp.ones(size) if name in ADDITIVE else y)

    terms = sde(drift, diffusion)(Wave.of_shape((size,)))
    program = jax.make_jaxpr(lambda y: step(name, terms, y))(jnp.ones(size))
    assert f"[{size}]" in str(program) and f"{size},{size}" not in str(program)


@EACH
def test_complex_state_agrees_with_the_real_form(name):
    def drift(t, z, args):
        return (1j - 0.5) * z

    def diffusion(z):
        return jnp.asarray(0.3 + 0.2j if name in ADDITIVE else 0.5j * z)

    def real(field):
        def parts(t, y, args):
            value = field(t, jax.lax.complex(y[0], y[1]), args)
            return jnp.stack([value.real, value.imag])

        return parts

    bm = Wave.of_shape(())
    # `ControlTerm` conjugates an array, so the field returns the conjugate.
    z = step(name, sde(drift, lambda t, z, args: diffusion(z).conj())(bm), 1 + 0.5j)
    y = step(
        name,
        sde(real(drift), real(lambda t, z, args: diffusion(z)))(bm),
        np.array([1, 0.5]),
    )
    assert_close((z.real, z.imag), tuple(y))


def test_complex_state_through_diffeqsolve():
    bm = dsp.LevyGrid(0, 1, 1 / 64, (), KEY)
    terms = sde(lambda t, z, args: -z, lambda t, z, args: (1j * z).conj())(bm)
    with pytest.warns(UserWarning, match="Complex dtype support"):
        z = final(terms, dsp.HighOrderStrang(), 1 + 0j, 1 / 64)
    assert_close(z, np.exp(-1 + 1j * float(bm.evaluate(0, 1))), 1e-4)


@by_solver("name", GENERAL | ADDITIVE)
def test_without_noise_it_is_an_ode_solver_of_the_declared_order(name):
    ode = dfx.ODETerm(lambda t, y, args: t - y)
    silent = dfx.MultiTerm(
        ode, dfx.ControlTerm(lambda t, y, args: 0.0, Wave.of_shape(()))
    )
    dts, solver = 1 / np.array([16, 32, 64]), SOLVERS[name]
    errors = [final(ode, solver, 1.0, jnp.asarray(dt)) - 2 / np.e for dt in dts]
    assert abs(slope(dts, errors) - solver.order(ode)) < 0.15
    assert_close(step(name, silent, 1.0), 0.4 - 1 + 1.9 * np.exp(-0.3), 0.1)


def test_noise_alone():
    bm = dsp.LevyGrid(0, 1, 1 / 64, (), KEY)
    y = final(
        dfx.ControlTerm(lambda t, y, args: y, bm), dsp.HighOrderStrang(), 1.0, 1 / 64
    )
    assert_close(y, jnp.exp(bm.evaluate(0, 1)), 1e-4)


@slow_after_first(
    "solver, additive, drifts, diffusions",
    [
        (dsp.ShiftedRalston(), True, 2, None),
        (dsp.ShiftedEuler(), True, 1, None),
        (dsp.HighOrderStrang(), False, 4, 12),
        (dsp.HighOrderStrang("linear"), False, 6, 8),
        (dsp.HighOrderStrang(), True, 4, 3),
        (dsp.ShiftedODE(), False, 4, 12),
        (dsp.Strang(), False, 4, 4),
        (dsp.LevyLeapfrog(), False, 2, 4),
        (dsp.ExponentialSplitting(), True, 2, None),
        (dsp.SORT(), None, 2, None),
    ],
)
def test_evaluations_a_fixed_step_with_none_for_the_error_estimate(
    solver, additive, drifts, diffusions
):
    calls = {"drift": 0, "diffusion": 0}

    def counted(name, x):
        def run(x):
            calls[name] += 1
            return np.cos(x)

        return jax.pure_callback(run, jax.ShapeDtypeStruct((), x.dtype), x)

    bm, y0 = Wave.of_shape(()), 1.0
    terms = sde(
        lambda t, y, args: counted("drift", y),
        lambda t, y, args: counted("diffusion", t if additive else y),
    )(bm)
    if additive is None:
        langevin = dfx.UnderdampedLangevinDriftTerm(
            1, 1, lambda x, _: counted("drift", x)
        )
        terms = dfx.MultiTerm(langevin, dfx.UnderdampedLangevinDiffusionTerm(1, 1, bm))
        y0, calls["drift"] = (1.0, 0.0), -1  # The first gradient of all.
    jax.block_until_ready(eqx.filter_jit(final)(terms, solver, y0, 0.1))
    assert calls["drift"] == 10 * drifts
    assert diffusions is None or calls["diffusion"] == 10 * diffusions
