"""An estimator that stops at a target meets it over repeated runs."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

import diffrax_splitting as dsp

from ..cases import slow_after_first
from ..helpers import KEY, final, keys, sde

OU = sde(lambda t, y, args: -y, lambda t, y, args: 1.0)
SD = (-np.expm1(-2) / 2) ** 0.5


def assert_meets(errors, target):
    assert np.sum(np.square(errors)) / target**2 < scipy.stats.chi2.isf(1e-3, len(errors))


@pytest.mark.exhaustive
@pytest.mark.parametrize("sds, target", [(2.5, 3e-4), (3.5, 3e-5)])
def test_multilevel(sds, target):
    def payoff(bm, dt):
        return final(OU(bm), dsp.ShiftedRalston(), 0.0, dt) > sds * SD

    runs = [
        dsp.multilevel_monte_carlo(payoff, key, target, t0=0.0, t1=1.0)
        for key in keys(12)
    ]
    assert all(run.converged for run in runs)
    assert_meets([run.mean - scipy.stats.norm.sf(sds) for run in runs], target)


@pytest.mark.slow
def test_multilevel_does_not_vouch_for_an_event_that_it_never_saw():
    options = {"t0": 0.0, "t1": 1.0, "max_paths": 5000}
    with pytest.warns(RuntimeWarning, match="rare event may not have happened"):
        never = dsp.multilevel_monte_carlo(
            lambda bm, dt: bm.evaluate(0, 1) > 7, KEY, 1e-3, **options
        )
    constant = dsp.multilevel_monte_carlo(lambda bm, dt: 0 * dt, KEY, 1e-3, **options)
    assert constant.converged and not never.converged


@pytest.mark.usefixtures("optimised")
@slow_after_first("chance", [1e-4, 3e-4, 1e-3])
def test_plain_monte_carlo_beside_an_entry_that_is_done_at_once(chance):
    def sample(key):
        u = jr.uniform(key)
        return jnp.array([u / 1000, jnp.where(u < chance, 1.0, 0)])

    def mean(key):
        options = {"target_error": 1e-4, "batch_size": 1000}
        return dsp.monte_carlo(sample, key, 10**6, **options).mean[1]

    assert_meets(jax.lax.map(mean, keys(200)) - chance, 1e-4)


@pytest.mark.exhaustive
def test_no_nan_of_our_own_trips_the_debugger():
    def sample(key):
        return dsp.LevyGrid(0, 1, 0.5, (), key).evaluate(0, 0.75)

    with jax.debug_nans(True), jax.disable_jit():
        estimate = dsp.monte_carlo(sample, KEY, 20, batch_size=10, target_error=10.0)
    assert estimate.num_paths == 20
