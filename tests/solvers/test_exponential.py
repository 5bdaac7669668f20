"""Stiff linear modes have the right law at any step."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import mpmath
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first, slow_after_first
from ..helpers import (
    KEY,
    Wave,
    assert_close,
    assert_mean,
    assert_orders,
    final,
    keys,
    scheme,
    sde,
)

SOLVER = dsp.ExponentialSplitting()
pytestmark = pytest.mark.filterwarnings("ignore:Complex dtype support")


def stiff(rates, drift, diffusion):
    return lambda bm: dfx.MultiTerm(
        dsp.linear_drift(rates), dfx.ODETerm(drift), dfx.ControlTerm(diffusion, bm)
    )


def one_step(rates):
    """The mean of a unit step from 1 with f = 2, and its weights on three normals."""

    def step(normals):
        W, H, K = (normals / jnp.sqrt(jnp.array([1.0, 12, 720])))[:, None]
        bm = dsp.LevyGrid.from_increments(0, 1, W, KEY, H, K)
        ones = jnp.ones(len(rates), rates.dtype)
        terms = stiff(rates, lambda t, y, args: 2 * ones, lambda t, y, args: ones)(bm)
        return SOLVER.step(terms, 0.0, 1.0, ones, None, None, False)[0]

    with jax.numpy_dtype_promotion("standard"):
        weights = jax.jit(jax.jacfwd(step))(jnp.zeros(3))
        return np.asarray(jax.jit(step)(jnp.zeros(3))), np.asarray(weights, complex)


def integral(rates):
    with mpmath.workdps(40):
        values = [
            mpmath.expm1(x) / x if x else 1 for x in map(mpmath.mpc, rates.tolist())
        ]
        return np.array(values, complex)


@pytest.mark.quick
@slow_after_first("x64, tolerance", [(True, 1e-11), (False, 2e-5)])
@slow_after_first("kind", [float, complex])
def test_a_step_has_the_exact_mean_and_variance(x64, tolerance, kind):
    sizes = np.array([0, 1e-9, 1e-3, 0.3, 0.999, 1.001, 2, 2 * np.pi, 30, 1e3, 1e7])
    turns = [-1] if kind is float else [-1, 1j, -1j, -0.6 + 0.8j, -1 - 1e-4j]
    growing = sizes[:-2] * (1 if kind is float else 0.8 - 0.6j)
    with jax.enable_x64(x64):
        rates = jnp.asarray(np.r_[np.outer(turns, sizes).ravel(), growing], kind)
        (mean, weights), rates = one_step(rates), np.asarray(rates).astype(complex)
    variance = integral(2 * rates.real).real
    scale = abs(np.exp(rates)) + 2 * abs(integral(rates))
    assert_close((mean - np.exp(rates) - 2 * integral(rates)) / scale, 0, tolerance)
    assert_close(np.sum(abs(weights) ** 2, axis=1) / variance, 1, tolerance)
    # With this, the real and imaginary parts have their covariance too.
    assert_close(
        (np.sum(weights**2, axis=1) - integral(2 * rates)) / variance, 0, tolerance
    )


@pytest.mark.slow
def test_shared_noise_correlates_modes_as_the_manual_says():
    rates = -np.r_[0, np.logspace(-2, 5, 50)]
    weights, z = one_step(jnp.asarray(rates))[1].real, -rates
    exact = integral((rates[:, None] + rates).ravel()).real.reshape(51, 51)
    sds = np.sqrt(np.diag(exact))
    error = abs(weights @ weights.T - exact) / np.outer(sds, sds)
    slower, ratio = np.minimum(z[:, None], z), np.divide.outer(z + 1e-30, z + 1e-30)
    assert np.all(error <= 0.25 * slower + 1e-12)
    assert error[(ratio > 1 / 2) & (ratio < 2)].max() < 0.06


@pytest.mark.exhaustive
def test_the_solve_is_continuous_and_differentiable_in_the_rates():
    def solve(rate):
        terms = stiff(rate, lambda t, y, args: jnp.sin(y), lambda t, y, args: 1 + t)
        return final(terms(Wave.of_shape(())), SOLVER, 1.0, 0.5)

    rates = -2 * np.array([-1, 0, 1e-3, 0.5, 0.7, 1, 2, 50])
    down, up = jax.vmap(solve)(np.r_[rates - 1e-7, rates + 1e-7]).reshape(2, -1)
    assert_close(down, up, 1e-5)
    smooth = abs(rates) != 2
    assert_close(
        jax.vmap(jax.grad(solve))(rates)[smooth], ((up - down) / 2e-7)[smooth], 1e-4
    )


@pytest.mark.slow
@exhaustive_after_first("t0, t1", [(0.0, 1.0), (1.0, 0.0)])
def test_order_and_error_beside_shifted_ralston(t0, t1):
    terms = stiff(
        -1.0, lambda t, y, args: jnp.sin(2 * y) + t, lambda t, y, args: 1 + t / 2
    )
    study = dsp.convergence_study(
        *(terms, {"ours": SOLVER, "Ralston": dsp.ShiftedRalston()}, t0, t1, 1.0),
        key=KEY,
        steps=(64, 128, 256),
        num_paths=300,
        reference=scheme(terms, dsp.HighOrderStrang(), 1.0, t0, t1),
    )
    assert np.all(study.errors["ours"] < 1.5 * study.errors["Ralston"]), study
    assert study.orders["ours"] > 1.35


@pytest.mark.exhaustive
def test_order_is_one_and_a_half():
    plain = sde(lambda t, y, args: jnp.sin(y) - y / 2, lambda t, y, args: 1.0)
    terms = stiff(-0.5, lambda t, y, args: jnp.sin(y), lambda t, y, args: 1.0)
    study = dsp.convergence_study(
        *(terms, {"ours": SOLVER}, 0, 1, 1.0),
        key=KEY,
        steps=(256, 512, 1024),  # With fewer, the error of order 2 still shows.
        num_paths=300,
        reference=scheme(plain, dfx.ShARK(), 1.0),
        refinement=32,
    )
    assert_orders(study, {"ours": 1.5})


@pytest.mark.exhaustive
@pytest.mark.parametrize("rate", [1e3, 1e6])
def test_slow_states_driven_by_a_fast_one_follow_their_averaged_limits(rate):
    def drift(t, y, args):
        # The fast state is normal, with mean y["decaying"] and variance 1.
        gap = y["fast"] - y["decaying"]
        slow = jnp.array([gap**2, jnp.cos(gap), (rate / 2) ** 0.5 * y["free"]])
        return {
            "fast": rate * y["decaying"],
            "decaying": -y["fast"],
            "free": 0.0,
            "slow": slow,
        }

    y0 = {"fast": 1.0, "decaying": 1.0, "free": 0.0, "slow": jnp.zeros(3)}
    rates = {"fast": -rate, "decaying": 0, "free": -rate, "slow": 0}
    loud = jax.tree.map(lambda y, r: jnp.full(jnp.shape(y), (-2 * r) ** 0.5), y0, rates)

    def solve(key):
        bm = dsp.LevyGrid(0, 1, 1 / 64, (), key)
        noise = lx.PyTreeLinearOperator(loud, jax.eval_shape(lambda: loud))
        terms = stiff(rates, drift, lambda t, y, args: noise)(bm)
        return final(terms, SOLVER, y0, 1 / 64), bm.evaluate(0, 1)

    y, W = jax.vmap(solve)(keys(4000))
    # The fast state starts at its mean, and a step does not resolve how it leaves.
    assert_mean(y["decaying"], np.exp(-1), allowance=1 / 64)
    assert_mean(y["slow"][:, :2], [1, np.exp(-1 / 2)], allowance=2 / 64)
    # White noise is the limit of a fast state, and the last half step of it is left.
    left = (rate / 2) ** 0.5 * y["free"] * (1 / 128 - 2 / rate)
    assert np.std(y["slow"][:, 2] + left - W) < 0.1


@pytest.mark.exhaustive
def test_adaptive_steps_and_saved_times_do_not_resolve_a_stiff_mode():
    rates, ts = np.array([-1.0, -1e6]), np.array([0.3, 1.0])

    def solve(key):
        noise = lx.DiagonalLinearOperator(jnp.sqrt(-2 * rates))
        terms = stiff(rates, lambda t, y, args: -y, lambda t, y, args: noise)
        solution = dfx.diffeqsolve(
            terms(dsp.LevyTree(0, 1, None, (2,), key)),
            *(SOLVER, 0, 1, None, jnp.zeros(2)),
            stepsize_controller=dsp.DyadicController(0, 1e-2),
            saveat=dfx.SaveAt(ts=ts),
        )
        return solution.ys, solution.stats["num_steps"]

    ys, steps = jax.vmap(solve)(keys(3000))
    assert steps.max() < 100
    assert_mean(ys**2, -np.expm1(2 * np.outer(ts, rates - 1)) * rates / (rates - 1))


@pytest.mark.parametrize(
    "rates, diffusion, message",
    [
        (np.eye(2), jnp.ones_like, r"state's shape, \(2,\); got shape \(2, 2\).*eigh"),
        (1j, jnp.ones_like, "Complex `rates` need a complex state"),
        (np.nan, jnp.ones_like, "`rates` must be finite"),
        (jnp.sin, jnp.ones_like, "`rates` must be a number"),
    ],
)
def test_errors(rates, diffusion, message):
    terms = stiff(rates, lambda t, y, args: y, lambda t, y, args: diffusion(y))
    with pytest.raises((TypeError, ValueError), match=message):
        final(terms(Wave.of_shape(())), SOLVER, jnp.ones(2))


@slow_after_first("calculus, rate", [("ito", 100), ("stratonovich", 100), ("ito", 1000)])
def test_a_stiff_drift_with_multiplicative_noise(calculus, rate):
    # Stratonovich's ½σ²y joins the drift that the step must resolve.
    sigma, extra = (4.0, 0.0) if calculus == "ito" else (1.0, 0.5)
    drift = dfx.MultiTerm(
        dsp.linear_drift(-rate - extra), dfx.ODETerm(lambda t, y, args: 2.0 * rate)
    )
    problem = dsp.SDE(drift, lambda t, y, args: sigma * y, calculus=calculus)
    solution = dsp.solve(problem, 1.0, [0, 20], keys(20_000), steps=20)
    assert solution.stats["solver"] == "ExponentialSplitting"
    ys, variance = solution.ys[:, 1], 4 * sigma**2 / (2 * rate - sigma**2)
    assert_mean(ys, 2)
    assert_mean((ys - 2) ** 2, variance, allowance=0.02 * variance)


@pytest.mark.slow
def test_a_heat_equation_with_multiplicative_noise_against_a_fine_solve():
    modes = np.arange(1, 16)
    basis = 2**0.5 * np.sin(np.pi * np.outer(modes, modes) / 16)
    problem = dsp.SDE(
        dsp.linear_drift(-0.2 * (np.pi * modes) ** 2),
        lambda t, y, args: basis * (basis @ y)[None] / 4,
        calculus="ito",
    )

    def energy(steps, solver):
        options = {"steps": steps, "solver": solver}
        return np.sum(
            dsp.solve(problem, 1.0 * (modes == 1), [0, 0.5], keys(3000), **options).ys[
                :, 1
            ]
            ** 2,
            1,
        )

    fine = energy(2048, dfx.Euler())
    assert_mean(
        energy(32, None), fine.mean(), allowance=3 * fine.std() / len(fine) ** 0.5
    )


@pytest.mark.parametrize("sigma", [lambda t: 1 - t, lambda t: jnp.sin(np.pi * t)])
def test_a_diffusion_that_varies_within_a_stiff_step(sigma):
    problem = dsp.SDE(dsp.linear_drift(-100.0), lambda t, y, args: sigma(t))
    t = np.linspace(0, 1, 100_001)
    exact = np.trapezoid(sigma(t) ** 2 * np.exp(-200 * (1 - t)), t)
    ys = dsp.solve(problem, 0.0, [0, 1], keys(20_000), steps=1).ys[:, 1]
    assert_mean(ys**2, exact)
