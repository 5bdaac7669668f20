import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first, slow_after_first
from ..helpers import (
    KEY,
    NONLINEAR,
    Wave,
    assert_close,
    assert_mean,
    assert_orders,
    final,
    ito,
    keys,
    rms,
    root,
    scheme,
    sde,
)

SOLVER = dsp.ItoRungeKutta()
KNOTS, LEVELS = np.array([90.0, 100, 110]), np.array([0.4, 0.3, 0.2, 0.1])


def ends(problem, y0, steps, solver=None, count=20_000, t1=1.0):
    solution = dsp.solve(problem, y0, [0, t1], keys(count), steps=steps, solver=solver)
    assert solver or solution.stats["solver"] == "ItoRungeKutta"
    return np.asarray(solution.ys[:, 1])


def uncoupled(t, y, args):
    return lx.DiagonalLinearOperator(
        jnp.array([1 + jnp.cos(y[0] + t) / 2, jnp.sin(y[1])])
    )


@pytest.mark.slow
@exhaustive_after_first(
    "diffusion, shape",
    [
        (uncoupled, (2,)),
        (lambda t, y, args: jnp.cos(y[::-1]) * (1 + t), ()),
        (lambda t, y, args: jnp.array([[1, t], [t * t, 0.5]]), (2,)),
    ],
    ids=["diagonal", "scalar", "additive"],
)
def test_strong_order(diffusion, shape):
    terms, y0 = sde(lambda t, y, args: jnp.sin(y[::-1]) - y + t, diffusion), jnp.ones(2)
    reference = scheme(lambda bm: dsp.to_stratonovich(terms(bm)), dfx.SlowRK(), y0)
    options = {"key": KEY, "shape": shape, "steps": (64, 128, 256), "num_paths": 300}
    study = dsp.convergence_study(
        terms, {"ours": SOLVER}, 0, 1, y0, reference=reference, **options
    )
    assert_orders(study, {"ours": 1.5})


@pytest.mark.exhaustive
def test_other_noise_has_no_larger_error_than_eulers():
    terms = sde(
        lambda t, y, args: -2 * y[::-1], lambda t, y, args: jnp.outer(jnp.cos(y), y) / 2
    )
    solvers, y0 = {"ours": SOLVER, "Euler": dfx.Euler()}, jnp.array([1.0, -0.5])
    options = {"key": KEY, "shape": (2,), "reference": dfx.Euler(), "refinement": 64}
    errors = dsp.convergence_study(terms, solvers, 0, 1, y0, **options).errors
    assert np.all(errors["ours"] < errors["Euler"])


@pytest.mark.quick
def test_a_diffusion_that_jumps():
    ys = ends(ito(lambda y: 0.0, lambda y: jnp.where(y > 0, 2.0, 1.0)), 0.0, 256)
    assert_mean(ys, 0)
    assert_mean(ys > 0, 1 / 3, allowance=0.005)


@slow_after_first(
    "drift, diffusion, y0, mean",
    [
        (
            lambda y: 0.0,
            lambda y: y * jnp.take(LEVELS, jnp.searchsorted(KNOTS, y)),
            100,
            100,
        ),
        (lambda y: 0.0, lambda y: jax.lax.stop_gradient(y) / 2, 1, 1),
        (lambda y: 1 - y, lambda y: 2.5 * root(y), 2, 1 + np.exp(-1)),
        (lambda y: 1.0, lambda y: jnp.sqrt(abs(y)), 0, 1),
        (lambda y: 0.04 - y, lambda y: jnp.sqrt(jnp.maximum(y, 1e-12)), 0.04, 0.04),
    ],
    ids=["table", "stopped", "CIR", "root from zero", "floored root"],
)
def test_linear_means(drift, diffusion, y0, mean):
    assert_mean(ends(ito(drift, diffusion), y0, 32, count=50_000), mean)


def test_a_collective():
    problem = ito(lambda y: 0.0, lambda y: y - jax.lax.pmean(y, "particles") / 2)
    solve = jax.vmap(
        lambda key: dsp.solve(problem, 1.0, [0, 1], key, steps=32).ys[1],
        axis_name="particles",
    )
    assert_mean(solve(keys(20_000)), 1)


def test_birth_and_death_has_poissons_mean_and_variance():
    problem = ito(lambda y: 20 - y, lambda y: jnp.array([20**0.5, -root(y)]))
    ys = ends(problem, 20, 128, t1=6.0)
    assert_mean(ys, 20)
    assert_mean((ys - 20) ** 2, 20, allowance=0.1)


@pytest.mark.exhaustive
def test_sir_and_a_matrix_root_agree_with_fine_euler():
    changes = np.array([[-1.0, 0], [1, -1]])

    def rates(y):
        return jnp.maximum(y[1], 0) * jnp.array([3 * jnp.maximum(y[0], 0) / 100, 1])

    def matrix_root(y):
        values, vectors = jnp.linalg.eigh(changes * rates(y)[None] @ changes.T)
        return vectors * root(values)[None] @ vectors.T

    columns, y0 = (
        ito(lambda y: changes @ rates(y), lambda y: changes * root(rates(y))[None]),
        np.array([97.0, 3]),
    )
    fine = ends(columns, y0, 2048, dfx.Euler(), t1=2.0)
    for problem in (columns, ito(lambda y: changes @ rates(y), matrix_root)):
        ys = ends(problem, y0, 64, count=4000, t1=2.0)
        assert_mean(ys, fine.mean(0), allowance=3 * fine.std(0) / len(fine) ** 0.5)


@pytest.mark.slow
@exhaustive_after_first(
    "problem, y0",
    [
        (ito(lambda y: 2 * y * (1 - y), lambda y: y), 0.5),
        (ito(lambda y: 1 - y, lambda y: 0.8 * jnp.sqrt(y)), 1.0),
        (ito(lambda y: -y * jnp.log(y), lambda y: y * 0.7), 1.0),
    ],
    ids=["logistic", "bare root", "logarithm"],
)
@pytest.mark.filterwarnings("ignore:The solve failed")
def test_coarse_steps_lose_no_more_paths_than_eulers(problem, y0):
    ours, eulers = (
        np.sum(~np.isfinite(ends(problem, y0, 20, x, 4000, 5.0)))
        for x in (SOLVER, dfx.Euler())
    )
    assert ours <= eulers


@pytest.mark.slow
def test_adaptive_steps_and_saved_times_keep_itos_sense():
    """y₂ = 2 ∫W dW = W² - t, written so that the noise does not look uncoupled."""
    terms = sde(
        lambda t, y, args: 0 * y, lambda t, y, args: jnp.array([[1, 0], [2 * y[0], 0]])
    )

    def solve(solver, key):
        options = {
            "stepsize_controller": dsp.DyadicController(0, 0.02),
            "saveat": dfx.SaveAt(ts=[0.3, 1]),
        }
        bm = dsp.LevyTree(0, 1, None, (2,), key)
        return dfx.diffeqsolve(terms(bm), solver, 0, 1, None, jnp.zeros(2), **options).ys

    ys = jax.vmap(lambda key: solve(dsp.ItoRungeKutta("frozen"), key))(keys(2000))
    assert_mean(ys[..., 1] - ys[..., 0] ** 2, [-0.3, -1])
    # With Milstein's term the step is exact.
    ys = solve(SOLVER, KEY)
    assert_close(ys[:, 1] - ys[:, 0] ** 2, np.array([-0.3, -1]))


@pytest.mark.exhaustive
def test_pytrees_several_terms_and_gradients_in_float32(float32):
    def end(rate, key):
        noises = [dsp.LevyGrid(0, 1, 1 / 64, (), x) for x in jax.random.split(key)]
        terms = dfx.MultiTerm(
            dfx.ODETerm(lambda t, y, args: {"a": args * y["a"], "b": 0 * y["b"]}),
            *(
                dfx.ControlTerm(
                    lambda t, y, args, x=x: lx.PyTreeLinearOperator(
                        {k: y[k] * (0.3 * (k == x)) for k in y}, jax.eval_shape(lambda: y)
                    ),
                    bm,
                )
                for x, bm in zip("ab", noises, strict=True)
            ),
        )
        ys = final(terms, SOLVER, {"a": 1.0, "b": 1.0}, 1 / 64, args=rate)
        return ys["a"], jnp.exp(rate - 0.045 + 0.3 * noises[0].evaluate(0, 1))

    gradients, exact = jax.vmap(jax.grad(end, has_aux=True), (None, 0))(0.2, keys(50))
    assert gradients.dtype == jnp.float32 and rms(gradients - exact) < 0.02


def test_what_it_refuses():
    terms = NONLINEAR(Wave.of_shape(()))
    stratonovich = dsp.SDE(
        lambda t, y, args: y, lambda t, y, args: y, calculus="stratonovich"
    )
    for wrong in (dsp.to_stratonovich(terms), stratonovich.terms(Wave.of_shape(()))):
        with pytest.raises(ValueError, match="solves Itô SDEs, but got Stratonovich"):
            final(wrong, SOLVER, 1.0)
    with pytest.raises(NotImplementedError, match="Itô"):
        final(terms, SOLVER, 1.0, adjoint=dfx.BacksolveAdjoint())
    assert np.isfinite(final(dsp.CIR(1, 1, 1).terms(Wave.of_shape(())), SOLVER, 1.0))


def test_backwards_it_is_eulers_limit():
    problem = ito(lambda y: y, lambda y: y / 2)
    solution = dsp.solve(problem, 1.0, [1, 0], keys(20_000), steps=16, solver=SOLVER)
    assert_mean(solution.ys[:, 1], np.exp(-1))
