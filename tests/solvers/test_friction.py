"""Langevin dynamics, from no friction to far more than a step resolves."""

import functools

import diffrax as dfx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import diffrax_splitting as dsp

from ..helpers import (
    ANY_TERMS,
    KEY,
    SOLVERS,
    Wave,
    assert_close,
    assert_mean,
    assert_orders,
    final,
    keys,
    langevin,
    sde,
)
from .quadrature import Given

H = 0.1


def step(inputs, gamma, u, spring):
    """One step of `SORT` from (x, v, a constant gradient, three standard normals)."""
    x, v, constant, *z = inputs
    bm = Given(H, *z, levy_area=dfx.SpaceTimeTimeLevyArea)
    terms = langevin(gamma, u, lambda x, args: constant + spring * x)(bm)
    state = dsp.SORT().init(terms, 0.0, H, (x, v), None)
    y1, error, *_ = dsp.SORT().step(terms, 0.0, H, (x, v), None, state, False)
    return jnp.stack(y1), error


linearised = jax.jit(jax.jacfwd(step, has_aux=True))


def matrices(gamma, u, spring=0.0):
    """The step is linear: its action on (x, v, the constant), and on the normals."""
    jacobian = np.asarray(linearised(jnp.zeros(6), gamma, u, spring)[0], float)
    return jacobian[:, :3], jacobian[:, 3:]


@mp.workdps(80)
def exact_step(gamma, u):
    """The mean's matrix and the covariance of the true process under a constant force."""
    gamma, h = mp.mpf(gamma), mp.mpf(H)
    decay = mp.exp(-gamma * h)
    a = (1 - decay) / gamma
    mean = [[1, a, -u * (h - a) / gamma], [0, decay, -u * a]]
    xx, xv = 2 * u * (h - a) / gamma - u * a**2, u * gamma * a**2
    return np.array(mean, float), np.array([[xx, xv], [xv, u * (1 - decay**2)]], float)


@pytest.mark.quick
@pytest.mark.parametrize("x64, rounding", [(True, 1e-13), (False, 1e-5)])
def test_the_law_of_a_step_under_a_constant_force(x64, rounding):
    """Exact from γh = 2. Below, the paper's own error peaks at 0.6% in the blend."""
    for z in (1e-9, 0.5, 1, 1.25, 1.5, 1.75, 2, 3, 10, 1e3, 1e7):
        with jax.enable_x64(x64):
            mean, noise = matrices(z / H, 0.8)
        exact_mean, covariance = exact_step(z / H, 0.8)
        tolerance, scale = (rounding if z >= 2 else 0.01), np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(mean, exact_mean, tolerance)
        assert np.all(
            abs(noise @ noise.T - covariance) < tolerance * np.outer(scale, scale)
        )


@pytest.mark.parametrize("z", [0.5, 1.5, 5, 100, 1e3, 1e6])
def test_the_stationary_law_of_a_spring_at_any_friction(z):
    """A step is 1/100 of the time in which the overdamped spring relaxes."""
    u = 0.01 * z / H**2
    mean, noise = matrices(z / H, u, 1.0)
    covariance = scipy.linalg.solve_discrete_lyapunov(mean[:, :2], noise @ noise.T)
    assert_close(covariance / np.sqrt(np.outer([1, u], [1, u])), np.eye(2), 0.01)


def test_a_step_is_continuous_in_the_friction():
    for z in (1, 2):
        assert_close(*(matrices(z / H + gap, 0.8, 3.0) for gap in (-1e-9, 1e-9)), 1e-9)


def test_the_error_estimate_covers_the_noise_that_a_step_cannot_resolve():
    def true_error(z):
        weights = matrices(z / H, 0.8)[1][1]

        def squared_gap(x):
            kernels = [1, 12**0.5 * (1 / 2 - x), 720**0.5 * (1 / 12 - x * (1 - x) / 2)]
            return (np.sqrt(2 * z * 0.8) * np.exp(-z * (1 - x)) - weights @ kernels) ** 2

        return np.sqrt(scipy.integrate.quad(squared_gap, 0, 1, epsabs=0)[0])

    zs = (0.05, 0.5, 1.5, 4, 100)
    estimates = [linearised(jnp.zeros(6), z / H, 0.8, 0.0)[1][1] for z in zs]
    ratios = np.divide(estimates, [true_error(z) for z in zs])
    assert ratios[0] < 1.05 and np.all(ratios > 1)


def double_well(x, args):
    return x**3 - x


@pytest.mark.slow
def test_a_friction_of_ten_thousand_samples_the_gibbs_law():
    gamma, u, dt, t1 = 1e4, 5e3, 0.02, 12.0

    def solve(key):
        terms = langevin(gamma, u, double_well)(dsp.LevyGrid(0, t1, dt, (), key))
        return final(terms, dsp.SORT(), (0.0, 0.0), dt, t1=t1)

    x, v = jax.vmap(solve)(keys(20_000))
    grid = np.linspace(-5, 5, 1001)
    assert_mean(x**2, np.average(grid**2, weights=np.exp(grid**2 / 2 - grid**4 / 4)))
    assert_mean(v**2, u)
    assert_mean(x * v, 0)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_positions_tend_to_the_overdamped_solution_at_order_one():
    gamma = 1e12
    overdamped = sde(lambda t, x, args: -double_well(x, args), lambda t, x, args: 2**0.5)

    def position(bm, dt):
        terms = langevin(gamma, gamma, double_well)(bm)
        return final(terms, dsp.SORT(), (1.0, 0.0), dt)[0]

    study = dsp.convergence_study(
        *(overdamped, {"SORT": position}, 0, 1, 1.0),
        key=KEY,
        steps=(64, 128, 256),
        reference=dfx.ShARK(),
    )
    assert_orders(study, {"SORT": 1})


@pytest.mark.slow
def test_adaptive_steps_resolve_the_velocity_path_by_path():
    def miss(key):
        terms = langevin(1e4, 1.0, double_well)(dsp.LevyTree(0, 0.1, None, (), key))
        solve = functools.partial(final, terms, y0=(1.0, 0.0), t1=0.1, max_steps=None)
        controller = dsp.DyadicController(0, 1e-3)
        adaptive = solve(dsp.SORT(), dt=None, stepsize_controller=controller)
        return adaptive[1] - solve(dfx.QUICSORT(), dt=0.1 / 2**13)[1]

    assert np.max(abs(jax.vmap(miss)(keys(8)))) < 3e-3


@pytest.mark.slow
def test_friction_per_coordinate_and_its_gradient():
    gamma = jnp.array([0.0, 1e-8, 1.0, 6.0, 1e4])

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def solve(gamma, weights):
        terms = langevin(gamma, 1.0, double_well)(Wave(weights))
        x, v = final(terms, dsp.SORT(), (weights, -weights))
        return jnp.sum(x + v), x + v

    weights = jnp.linspace(0.5, 1.5, 5)
    (_, together), gradient = solve(gamma, weights)
    assert_close(
        together, jnp.stack([solve(*x)[0][1] for x in zip(gamma, weights, strict=True)])
    )
    assert np.all(np.isfinite(gradient))
    up, down = (solve(gamma * (1 + gap), weights)[0][1] for gap in (1e-5, -1e-5))
    np.testing.assert_allclose(gradient[2:], (up - down)[2:] / (2e-5 * gamma[2:]), 1e-6)


@pytest.mark.parametrize("name", [*ANY_TERMS, "SORT"])
def test_any_solver_takes_langevin_terms(name):
    """One short step, which resolves even the largest friction."""
    gamma, h = jnp.array([0.0, 1e-8, 1.0, 1e4]), 1e-7
    terms = langevin(gamma, 2.0, double_well)(Wave.of_shape((4,)))
    y0 = (jnp.full(4, 2.0), jnp.ones(4))

    def change(solver):
        state = solver.init(terms, 0.0, h, y0, None)
        return np.subtract(solver.step(terms, 0.0, h, y0, None, state, False)[0], y0)

    slopes = terms.vf_prod(0.0, y0, None, terms.contr(0.0, h))
    np.testing.assert_allclose(change(SOLVERS[name]), slopes, 2e-3)
