"""Error estimates, with Diffrax's controllers and ours."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import by_solver, exhaustive_after_first
from ..helpers import (
    DISTINCT,
    KEY,
    MAIN,
    SOLVERS,
    Wave,
    assert_close,
    assert_mean,
    final,
    keys,
    langevin,
    problem,
    sde,
    slope,
)


def pid(tolerance):
    return dfx.PIDController(0, tolerance, pcoeff=0.1, icoeff=0.3)


def dyadic(tolerance):
    return dsp.DyadicController(0, tolerance)


def size(tree):
    return jnp.sqrt(sum(jnp.mean(leaf**2) for leaf in jax.tree.leaves(tree)))


@by_solver("name", [*MAIN, "ShiftedODE", "LevyLeapfrog", "ExponentialSplitting"])
def test_error_order_is_how_the_estimate_scales(name):
    (terms, y0, shape), solver = problem(name), SOLVERS[name]
    y0, hs = jax.tree.map(jnp.asarray, y0), 2.0 ** -np.array([12, 14, 16])

    def estimate(key, h):
        sde = terms(dsp.LevyGrid(0, 1, h, shape, key))
        state = solver.init(sde, 0.0, h, y0, None)
        return solver.step(sde, 0.0, h, y0, None, state, False)[1]

    batch = jax.jit(jax.vmap(estimate, (0, None)))
    order = solver.error_order(terms(Wave.of_shape(shape)))
    assert abs(slope(hs, [size(batch(keys(2000), h)) for h in hs]) - order) < 0.15


@pytest.mark.parametrize(
    "name", ["HighOrderStrang", "ShiftedODE", "ShiftedRalston", "ShiftedEuler"]
)
def test_error_order_without_noise(name):
    term, hs = dfx.ODETerm(lambda t, y, args: jnp.exp(y)), [0.01, 0.005]
    errors = [
        SOLVERS[name].step(term, 0.0, h, jnp.ones(()), None, None, False)[1] for h in hs
    ]
    assert abs(slope(hs, errors) - SOLVERS[name].error_order(term)) < 0.15


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MAIN)
def test_error_on_the_same_path_falls_with_the_tolerance(name):
    terms, y0, shape = problem(name)

    def solver(controller, dt):
        def solve(key, tolerance):
            bm = dsp.LevyTree(0, 1, None, shape, key)
            options = {"stepsize_controller": controller(tolerance), "max_steps": None}
            solution = dfx.diffeqsolve(terms(bm), SOLVERS[name], 0, 1, dt, y0, **options)
            return solution.ys, solution.stats["num_rejected_steps"]

        batch = jax.jit(jax.vmap(solve, (0, None)))
        return lambda tolerance: batch(keys(400), tolerance)

    fine, _ = solver(lambda _: dfx.ConstantStepSize(), 2.0**-12)(0.0)
    tolerances = np.array([1e-2, 1e-3, 1e-4]) / (10 if name == "CIRSplitting" else 1)
    for controller in (pid, dyadic):
        runs = list(map(solver(controller, None), tolerances))
        errors = [size(jax.tree.map(jnp.subtract, ys, fine)) for ys, _ in runs]
        assert errors[0] > 2.5 * errors[1] > 2.5**2 * errors[2]
        assert errors[2] < 30 * tolerances[2]
        assert runs[2][1].sum() > 0


def known_moments(name):
    """Terms, `y0`, and the mean and variance of the first component at time 1."""
    if name == "CIRSplitting":
        variance = 0.64 * (np.exp(-1) - np.exp(-2)) * 0.5 + 0.32 * np.expm1(-1) ** 2
        return dsp.CIR(1, 1, 0.8).terms, 0.5, 1 - np.exp(-1) / 2, variance
    if name == "SORT":  # Critically damped: x(t) responds to a kick as t e⁻ᵗ.
        return (
            langevin(2.0, 1.0, lambda x, args: x),
            (1.0, 0.0),
            2 / np.e,
            1 - 5 / np.e**2,
        )
    if name == "HighOrderStrang":  # In Itô form, dy = (1 - y) dt + y / √2 dW.
        terms = sde(lambda t, y, args: 1 - 1.25 * y, lambda t, y, args: y / 2**0.5)
        return terms, 1.0, 1.0, -np.expm1(-1.5) / 3
    terms = sde(lambda t, y, args: -y, lambda t, y, args: 1.0)
    return terms, 1.0, 1 / np.e, -np.expm1(-2) / 2


@pytest.mark.slow
@exhaustive_after_first("controller", [dyadic, pid])
@exhaustive_after_first("name", MAIN)
def test_rejections_leave_no_bias(name, controller):
    terms, y0, mean, variance = known_moments(name)
    tolerance = {"ShiftedEuler": 2e-3, "ShiftedRalston": 1e-2}.get(name, 3e-3)

    def solve(key):
        bm = dsp.LevyTree(0, 1, None if controller is dyadic else 2.0**-12, (), key)
        y = final(
            terms(bm), SOLVERS[name], y0, None, stepsize_controller=controller(tolerance)
        )
        return jax.tree.leaves(y)[0]

    y = jax.jit(jax.vmap(solve))(keys(10_000))
    assert_mean(y, mean)
    assert_mean((y - mean) ** 2, variance)


@pytest.mark.slow
@by_solver("name", DISTINCT)
@pytest.mark.filterwarnings("ignore:.*is not marked as converging")  # Two wrappers deep.
def test_half_solver_under_a_clipping_controller(name):
    terms, y0, shape = problem(name)
    terms, solver = terms(Wave.of_shape(shape)), dfx.HalfSolver(SOLVERS[name])
    clip = dfx.ClipStepSizeController(pid(1e-2), step_ts=[0.3], jump_ts=[0.6])
    options = {"stepsize_controller": clip, "saveat": dfx.SaveAt(t0=True, steps=True)}
    solution = dfx.diffeqsolve(terms, solver, 0, 1, None, y0, max_steps=200, **options)
    ts = np.asarray(solution.ts)[np.isfinite(solution.ts)]
    assert 0.3 in ts and np.isclose(ts, 0.6, 0, 1e-15).any()

    # The result is that of two plain steps across each accepted one.
    halves = dfx.StepTo(np.interp(np.arange(2 * len(ts) - 1) / 2, range(len(ts)), ts))
    plain = final(terms, SOLVERS[name], y0, None, stepsize_controller=halves)
    assert_close(jax.tree.map(lambda y: y[len(ts) - 1], solution.ys), plain, 1e-9)


@by_solver("name, controller", [("HighOrderStrang", pid), ("ShiftedRalston", dyadic)])
def test_fields_that_jump(name, controller):
    def switch(t, y, args):
        return jnp.where(t < 0.3, 1.0, -2.0)

    bm = dsp.LevyTree(0, 1, None, (), KEY)
    clip = dfx.ClipStepSizeController(controller(1e-3), jump_ts=[0.3])
    solution = dfx.diffeqsolve(
        sde(switch, switch)(bm), SOLVERS[name], 0, 1, None, 0.0, stepsize_controller=clip
    )
    exact = 0.3 - 1.4 + bm.evaluate(0, 0.3) - 2 * bm.evaluate(0.3, 1)
    # The two ulps that Diffrax leaves out at a jump hold noise of their square root.
    assert_close(solution.ys[0], exact, 2e-7)
    assert solution.stats["num_rejected_steps"] == 0 and solution.stats["num_steps"] < 12
