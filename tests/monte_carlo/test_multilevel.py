import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first
from ..helpers import KEY, NONLINEAR, OSCILLATOR, final, sde, slope

GBM = sde(lambda t, y, args: y, lambda t, y, args: y / 4)


def euler_payoff(bm, dt):
    """Its mean tends to e, with a bias that needs several levels to remove."""
    return final(GBM(bm), dfx.Euler(), 1.0, dt)


def estimate(payoff, target, key=KEY, **options):
    return dsp.multilevel_monte_carlo(payoff, key, target, t0=0.0, t1=1.0, **options)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_target_is_met_over_repeated_runs():
    runs = [estimate(euler_payoff, 0.02, jr.key(i), batch_size=256) for i in range(60)]
    assert all(run.converged and len(run.steps) > 5 for run in runs)
    squares = sum((run.mean - np.e) ** 2 for run in runs)
    assert squares / 0.02**2 < scipy.stats.chi2.isf(1e-3, len(runs))
    run = runs[0]
    assert run.num_paths[0] > run.num_paths[-1]
    assert list(run.level_costs[:2]) == [2 * run.num_paths[0], 6 * run.num_paths[1]]
    assert "(converged)" in str(run)


@pytest.mark.slow
@exhaustive_after_first(
    "terms, solver",
    [(NONLINEAR, dsp.HighOrderStrang()), (OSCILLATOR, dsp.ShiftedRalston("linear"))],
)
def test_level_variance_falls_like_h_cubed(terms, solver):
    def payoff(bm, dt):
        return jnp.sin(final(terms(bm), solver, 1.0, dt))

    options = {"coarsest_steps": 32, "max_levels": 4, "max_paths": 4096}
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = estimate(payoff, 1e-9, **options)
    assert not result.converged and "NOT converged" in str(result)
    assert abs(slope(1 / result.steps[1:], result.level_variances[1:]) - 3) < 0.3


def test_too_few_levels_are_reported():
    with pytest.warns(RuntimeWarning, match="did not converge.*max_levels"):
        result = estimate(euler_payoff, 0.02, max_levels=3, batch_size=256)
    true_bias = np.e - (1 + 1 / 8) ** 8
    assert not result.converged and true_bias / 2 < result.bias < 2.5 * true_bias


@pytest.mark.parametrize(
    "payoff, options, message",
    [
        (euler_payoff, {"target": -1.0}, "`target_error` must be positive"),
        (euler_payoff, {"max_levels": 2}, "`max_levels` must be at least 3"),
        (euler_payoff, {"coarsest_steps": 0}, "`coarsest_steps` must be at least 1"),
        (lambda bm, dt: jnp.ones(2), {}, r"one number; got shape \(2,\)"),
        (lambda bm, dt: jnp.log(dt - 0.2), {}, "level 2 are not finite"),
    ],
)
def test_errors(untyped, payoff, options, message):
    with pytest.raises((ValueError, FloatingPointError), match=message):
        estimate(payoff, **{"target": 0.1} | options)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
@exhaustive_after_first("dates, quasi", [(12, False), (12, True), (100, False)])
def test_levels_that_take_the_same_steps_say_nothing_of_the_bias(dates, quasi):
    sde = dsp.SDE(lambda t, y, args: -dates * y, lambda t, y, args: (2 * dates) ** 0.5)
    ts = np.linspace(0, 1, dates + 1)

    def payoff(bm, dt):
        return jnp.mean(dsp.solve(sde, 0.0, ts, bm, dt=dt).ys[1:] ** 2)

    result = estimate(payoff, 5e-3, quasi=quasi)
    assert result.converged
    assert abs(result.mean + np.expm1(-2 * dates * ts[1:]).mean()) < 3 * 5e-3


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
@exhaustive_after_first("dates, quasi", [(12, False), (24, True)])
def test_levels_that_refine_only_one_long_gap_say_nothing_of_the_rest(dates, quasi):
    """The state creeps through the first half, and then reverts quickly between dates."""

    def rate(t):
        return jnp.where(t < 0.5, 0.1, 2 * dates)

    sde = dsp.SDE(
        lambda t, y, args: -rate(t) * y, lambda t, y, args: jnp.sqrt(2 * rate(t))
    )
    ts = np.append(0, np.linspace(0.5, 1, dates + 1))

    def payoff(bm, dt):
        return jnp.mean(dsp.solve(sde, 0.0, ts, bm, dt=dt).ys[2:] ** 2)

    result = estimate(payoff, 5e-3, quasi=quasi)
    exact = -np.expm1(-0.1 - 4 * dates * (ts[2:] - 0.5)).mean()
    assert result.converged
    assert abs(result.mean - exact) < 3 * 5e-3


def test_a_target_beyond_reach_is_given_up_at_once():
    with pytest.warns(RuntimeWarning, match="So far it has.*stopped early"):
        result = estimate(euler_payoff, 1e-15)
    assert not result.converged and result.num_paths.sum() < 10_000


@pytest.mark.slow
def test_a_level_that_cannot_be_probed_is_no_convergence():
    def fail_if_fine(dt):
        if np.min(dt) < 1 / 40:
            raise MemoryError("No room.")
        return np.zeros_like(dt)

    def payoff(bm, dt):
        zero = jax.pure_callback(fail_if_fine, dt, dt, vmap_method="broadcast_all")
        return bm.evaluate(0, 1) + dt**2 + zero

    with pytest.warns(RuntimeWarning, match="level 5 failed.*max_levels=5"):
        assert not dsp.multilevel_monte_carlo(payoff, KEY, 0.1, t0=0, t1=1).converged
