"""A controller meets its tolerance and its limits, or says that it cannot."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first, slow_after_first
from ..helpers import KEY, NONLINEAR, Wave, assert_close, assert_mean, final, keys, sde

FAILED = dfx.RESULTS.dt_min_reached


def rotate(controller, t0=0.0, t1=600.0, origin=0.0):
    def drift(t, y, args):
        return 100 * jnp.exp(-10 * abs(t - origin)) * jnp.array([-y[1], y[0]])

    bm = dsp.LevyTree(t0, t1, None, (), KEY)
    solution = dfx.diffeqsolve(
        sde(drift, lambda t, y, args: jnp.full(2, 1e-6))(bm),
        *(dsp.HighOrderStrang(), t0, t1, None, jnp.array([1.0, 0.0])),
        stepsize_controller=controller,
        saveat=dfx.SaveAt(t0=True, steps=True),
        max_steps=70_000,
        throw=False,
    )
    taken = np.isfinite(solution.ts)
    return solution.result, np.diff(solution.ts[taken]), solution.ys[taken][-1]


@slow_after_first("limits", [{}, {"dtmax": 0.01}, {"dtmin": 1e-5}])
def test_float32_resolves_a_fast_start_of_a_long_solve(float32, limits):
    result, steps, y = rotate(dsp.DyadicController(1e-4, 1e-4, **limits))
    assert result == dfx.RESULTS.successful
    assert_close(y, np.array([np.cos(10), np.sin(10)]), 1e-2)
    assert limits.get("dtmin", 0) <= steps.min() and steps.max() <= limits.get(
        "dtmax", 600
    )


@pytest.mark.exhaustive
def test_what_float32_cannot_hold_is_a_failure(float32):
    late = {"t0": 590.0, "origin": 590.0}
    assert rotate(dsp.DyadicController(1e-4, 1e-4), **late)[0] == FAILED
    assert rotate(dsp.DyadicController(1e-4, 1e-4, dtmin=1e-5), **late)[0] == FAILED
    assert rotate(dsp.DyadicController(1, 1, dtmax=1e-3), 599.9)[0] == FAILED
    assert rotate(dsp.RuleController(lambda t, y, args: 1e-3), 599.9)[0] == FAILED
    # No dyadic step lies between these.
    assert rotate(dsp.DyadicController(1, 1, dtmin=0.3, dtmax=0.4), t1=1.0)[0] == FAILED
    result, steps, _ = rotate(dsp.DyadicController(1e-4, 1e-4, dtmin=0.015), **late)
    assert result == dfx.RESULTS.successful and steps.min() >= 0.015


@pytest.mark.slow
@exhaustive_after_first("sigma", [1.9, 3.0])
def test_cir_at_zero_is_no_failure_in_float32(float32, sigma):
    model = dsp.CIR(1.0, 1.0, sigma)
    own_rule = dsp.RuleController(lambda t, y, args: (0.01 * y) ** (2 / 3))
    for controller in (own_rule, dsp.DyadicController(1e-2, 0)):

        def solve(key, controller=controller):
            terms = model.terms(dsp.LevyTree(0, 1, None, (), key))
            options = {"stepsize_controller": controller, "max_steps": None}
            return final(terms, dsp.CIRSplitting(), 0.0, None, **options)

        assert_mean(jax.lax.map(solve, keys(100)), -np.expm1(-1))


@pytest.mark.slow
@exhaustive_after_first(
    "solver", [dsp.ShiftedRalston, dsp.ShiftedEuler, dsp.HighOrderStrang]
)
def test_a_switch_in_time_is_found_without_jump_ts(solver):
    def error(key, at):
        bm, controller = (
            dsp.LevyTree(0, 1, None, (2,), key),
            dsp.DyadicController(0, 1e-3),
        )
        terms = sde(
            lambda t, y, args: jnp.array([0, jnp.where(t > at, 30.0, 0)]),
            lambda t, y, args: jnp.diag(jnp.array([jnp.where(t > 1 - at, 1.0, 0), 0])),
        )(bm)
        y = final(terms, solver(), jnp.zeros(2), None, stepsize_controller=controller)
        return y - jnp.array([bm.evaluate(1 - at, 1)[0], 30 * (1 - at)])

    errors = jax.vmap(error)(keys(200), jnp.linspace(0.1, 0.9, 200))
    assert np.all(np.sqrt(np.mean(errors**2, axis=0)) < 5e-3)


@pytest.mark.parametrize(
    "solver", [dsp.ShiftedODE(), dsp.HighOrderStrang(drift_solver=dfx.Heun())]
)
def test_no_stage_rounds_past_the_end_of_its_step(solver):
    def step(jump):
        terms = sde(
            lambda t, y, args: jnp.where(t < jump, 0, 1e6), lambda t, y, args: 0.0
        )
        end = jnp.nextafter(jump, 0)
        return solver.step(terms(Wave.of_shape(())), 0.07, end, 0.0, None, None, False)[0]

    assert np.all(jax.vmap(step)(jnp.linspace(0.1, 0.9, 1000)) == 0)


@pytest.mark.slow
@exhaustive_after_first("t0, t1", [(1.0, 2.0), (2.0, 1.0)])
def test_a_rule_under_backsolve_sees_the_users_time_and_state(t0, t1):
    def rule(t, y, args):
        return jnp.where(t > 0, 0.01 / (1 + y**2), 1)

    def solve(y0, adjoint):
        terms = NONLINEAR(dsp.LevyTree(1, 2, None, (), KEY))
        options = {"stepsize_controller": dsp.RuleController(rule), "adjoint": adjoint}
        return final(terms, dsp.HighOrderStrang(), y0, None, t0, t1, **options)

    adjoints = (dfx.BacksolveAdjoint(), dfx.RecursiveCheckpointAdjoint())
    assert_close(*(jax.grad(solve)(1.0, adjoint) for adjoint in adjoints), 2e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [dsp.HighOrderStrang(), dfx.Heun()])
def test_an_empty_leg_at_the_paths_end_in_a_batch(solver):
    def leg(t0, y0):
        return final(NONLINEAR(dsp.LevyGrid(0, 1, 0.25, (), KEY)), solver, y0, t0=t0)

    ys, slopes = jax.vmap(jax.value_and_grad(leg, 1), (0, None))(
        jnp.array([0.5, 1.0]), 2.0
    )
    assert (ys[1], slopes[1]) == (2, 1) and ys[0] != 2
