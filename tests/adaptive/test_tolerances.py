"""Tolerances hold on long spans, and a path that cannot meet one still finishes."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from benchmarks.closed_forms import closed_forms, error_over_tolerance

from ..cases import exhaustive_after_first
from ..helpers import KEY, assert_mean, ito, keys


@pytest.mark.slow
@exhaustive_after_first(
    "problem",
    [
        "a limit cycle",
        "a rotation, to time 1000",
        "a rotation by noise alone",
        "decay by e⁻⁵⁰",
    ],
)
def test_errors_of_one_sign_stay_within_the_tolerance(problem):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        share, _ = error_over_tolerance(closed_forms()[problem], 1e-3)
    assert share < 3


@pytest.mark.slow
def test_smooth_forcing_is_not_taken_for_a_switch():
    """Simpson's rule alone would need about 2,000 steps."""
    share, steps = error_over_tolerance(closed_forms()["periodic forcing"], 1e-5)
    assert share < 3 and steps < 20_000


@pytest.mark.slow
def test_a_relative_tolerance_holds_while_the_state_decays():
    sde = dsp.SDE(lambda t, y, args: -20 * y, lambda t, y, args: y / 2, calculus="ito")

    def error(key):
        end = dsp.solve(sde, 1.0, [0, 4], key, rtol=1e-6, atol=0).ys[-1]
        W = dsp.LevyTree(0, 4, None, (), key).evaluate(0, 4)
        return end / jnp.exp(W / 2 - 4 * 20.125) - 1

    assert np.sqrt(np.mean(jax.vmap(error)(keys(100)) ** 2)) < 3e-6


@pytest.mark.slow
def test_a_tolerance_that_is_out_of_reach_is_named(float32):
    heston = dsp.Heston(1.5, 0.04, 0.8, -0.7)
    tolerances = {"rtol": 1e-3, "atol": 1e-6, "max_steps": 1000}
    advice = "Too tight: `rtol=0.001`.*`dt=0.001`"
    with pytest.warns(RuntimeWarning, match=advice):
        solution = dsp.solve(heston, (100, 0.04), [0, 0.5, 1], keys(16), **tolerances)
    assert np.any(solution.result != dfx.RESULTS.successful)


@pytest.mark.slow
def test_a_path_that_misses_its_tolerance_still_finishes(float32):
    heston = dsp.Heston(1.5, 0.04, 0.8, -0.7)
    tolerances = {"rtol": 1e-3, "atol": 1e-6}
    with pytest.warns(RuntimeWarning, match="Too tight.*went on to the end"):
        solution = dsp.solve(heston, (100, 0.04), [0, 0.5, 1], keys(16), **tolerances)
    assert np.any(solution.result != dfx.RESULTS.successful)
    assert_mean(solution.ys[0][:, -1], 100)
    # It gives up once its pace shows that it must.
    assert solution.stats["num_steps"].mean() < solution.stats["max_steps"][0] / 2


@pytest.mark.slow
def test_a_path_that_runs_out_of_attempts_finishes_near_its_solution():
    stock = ito(jnp.zeros_like, lambda y: y / 2)
    options = {"rtol": 1e-9, "atol": 0, "solver": dsp.ItoRungeKutta("frozen")}
    with pytest.warns(RuntimeWarning, match="ran out of steps"):
        solution = dsp.solve(stock, 1.0, [0, 1], KEY, **options)
    W = dsp.LevyTree(0, 1, None, (), KEY).evaluate(0, 1)
    # Euler's error on the reserve's 8,000 steps has a deviation of 0.002.
    assert abs(solution.ys[-1] / jnp.exp(W / 2 - 1 / 8) - 1) < 0.01
    assert solution.stats["num_steps"] <= solution.stats["max_steps"]


def test_a_tolerance_gets_a_solver_for_accurate_paths():
    network = eqx.nn.MLP(3, 6, 16, 1, jnp.tanh, key=KEY)
    neural = dsp.SDE(
        lambda t, y, args: -y,
        lambda t, y, args: network(y).reshape(3, 2),
        calculus="stratonovich",
    )
    neuron = dsp.FitzHughNagumo(0.1, 1.5, 0.8, 0.1, 0.3)

    def chosen(sde, y0, **steps):
        return jax.eval_shape(lambda: dsp.solve(sde, y0, [0, 1], KEY, **steps)).stats[
            "solver"
        ]

    assert chosen(neural, jnp.ones(3), steps=4) == "StratonovichMidpoint"
    assert chosen(neural, jnp.ones(3), rtol=0.1, atol=0.1) == "LevyLeapfrog"
    assert chosen(neuron, (0, 0), steps=4) == "HighOrderStrang"
    assert chosen(neuron, (0, 0), rtol=0.1, atol=0.1) == "ShiftedODE"


def _network_with(forcing):
    network = eqx.nn.MLP(3, 3, 16, 1, jnp.tanh, key=KEY)
    return dsp.SDE(
        lambda t, y, args: network(y) + forcing(t),
        lambda t, y, args: 0.5,
        noise="diagonal",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "forcing, most_steps",
    [(lambda t: 0.0, 16), (lambda t: jnp.where(abs(t - 0.1) < 0.01, 20.0, 0), np.inf)],
    ids=["no event", "a brief pulse"],
)
def test_a_network_takes_few_steps_unless_it_reads_the_time(forcing, most_steps):
    sde = _network_with(forcing)
    solution = dsp.solve(sde, jnp.ones(3), [0, 1], KEY, rtol=1e-2, atol=1e-2)
    terms = sde.terms(dsp.LevyTree(0, 1, None, (3,), KEY))
    euler = dfx.diffeqsolve(terms, dfx.Euler(), 0, 1, 2.0**-12, jnp.ones(3))
    np.testing.assert_allclose(solution.ys[-1], euler.ys[0], rtol=1e-2, atol=1e-2)
    assert int(solution.stats["num_steps"]) <= most_steps


@pytest.mark.slow
@pytest.mark.parametrize(
    "diffusion", [lambda y: 1.0, lambda y: 1 + y / 2], ids=["additive", "affine"]
)
def test_a_state_that_fluctuates_about_zero_is_not_taken_to_decay(diffusion):
    """The same SDE about 1 has no entry that a drift could take to zero."""

    @jax.jit
    def steps(centre):
        sde = ito(lambda y: 1e3 * (centre - y), lambda y: diffusion(y - centre))
        solution = dsp.solve(sde, centre, [0, 1], keys(8), rtol=0, atol=1e-3)
        return solution.stats["num_steps"].sum()

    assert int(steps(0.0)) < 1.2 * int(steps(1.0))


def test_a_drift_that_defines_only_its_product_adapts():
    class Decay(dfx.AbstractTerm):
        def vf(self, t, y, args):
            raise NotImplementedError

        def prod(self, vf, control):
            raise NotImplementedError

        def contr(self, t0, t1, **kwargs):
            return t1 - t0

        def vf_prod(self, t, y, args, control):
            return -y * control

    def terms(bm):
        return dfx.MultiTerm(Decay(), dfx.ControlTerm(lambda t, y, args: 0.0, bm))

    solution = dsp.solve(terms, 1.0, [0, 1], KEY, shape=(), rtol=1e-6, atol=1e-6)
    assert abs(solution.ys[-1] - np.exp(-1)) < 1e-6
