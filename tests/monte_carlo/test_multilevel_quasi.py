import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

import diffrax_splitting as dsp

from ..helpers import KEY

MODEL = dsp.CIR(1.0, 1.0, 0.8)


def estimate(payoff, target, key=KEY, **options):
    return dsp.multilevel_monte_carlo(
        payoff, key, target, t0=0, t1=1, quasi=True, **options
    )


def end(bm, dt=None):
    return bm.given.W.sum()


def biased(bm, dt):
    """A smooth entry of weak order 1, and a digital with a bias of order 2."""
    W = end(bm)
    return {"smooth": jnp.cos(W) + dt, "digital": jnp.array([0.3 + dt**2 < W])}


@pytest.mark.exhaustive
def test_each_entry_meets_its_own_target_over_repeated_runs():
    targets = {"smooth": 1e-4, "digital": 2e-3}
    exact = {"smooth": np.exp(-0.5), "digital": scipy.stats.norm.sf(0.3)}
    runs = [estimate(biased, targets, jr.key(i)) for i in range(20)]
    assert all(run.converged for run in runs) and runs[0].mean["digital"].shape == (1,)
    for name, target in targets.items():
        squares = sum(np.sum((run.mean[name] - exact[name]) ** 2) for run in runs)
        assert squares / target**2 < scipy.stats.chi2.isf(1e-3, len(runs))
    # Without extrapolation a bias of `dt` would need 20,000 steps.
    assert max(run.steps[-1] for run in runs) <= 64
    assert "['smooth']" in str(runs[0]) and "(converged)" in str(runs[0])


@pytest.mark.exhaustive
def test_a_mean_and_its_derivative_through_solve():
    def payoff(bm, dt):
        return jax.value_and_grad(
            lambda y0: dsp.solve(MODEL, y0, [0, 1], bm, dt=dt).ys[1]
        )(2.0)

    run = estimate(payoff, 2e-4, progress=True)
    assert run.converged
    np.testing.assert_allclose(run.mean, (1 + np.exp(-1), np.exp(-1)), atol=6e-4)


@pytest.mark.slow
def test_a_rare_event_is_waited_for():
    exact = scipy.stats.norm.sf(4.0)
    run = estimate(lambda bm, dt: end(bm) > 4, exact / 4)
    assert run.converged and abs(run.mean - exact) < 0.75 * exact


@pytest.mark.slow
def test_a_missed_target_and_a_nan_give_the_estimate_so_far():
    with pytest.warns(RuntimeWarning, match=r"did not converge.*So far it has.*0\.3\d"):
        assert not estimate(biased, 1e-9, max_levels=3, max_paths=2048).converged
    with pytest.raises(FloatingPointError, match=r"not finite.*have mean \[0\.[78]"):
        estimate(lambda bm, dt: jnp.sqrt(end(bm)), 0.1)
    with pytest.raises(ValueError, match="one for each part of the payoff"):
        estimate(biased, {"smooth": 0.1})


@pytest.mark.slow
def test_levels_that_share_their_code_draw_what_they_would_alone():
    def shared(bm, dt):
        return jnp.cos(bm.evaluate(0, 1 / 2)) * (1 + dt**2 / 8)

    def alone(bm, dt):
        assert round(1 / bm.dt) >= 2  # This needs a plain number.
        return shared(bm, dt)

    first, second = (estimate(payoff, 1e-2, max_levels=3) for payoff in (shared, alone))
    np.testing.assert_allclose(first.level_means, second.level_means, rtol=1e-10)
    assert abs(first.mean - np.exp(-1 / 4)) < 3e-2
