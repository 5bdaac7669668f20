"""Ordinary inputs that are easy to get wrong."""

import collections
import inspect

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import ndtr

import diffrax_splitting as dsp
from diffrax_splitting._sde.equation import equation_at
from diffrax_splitting._sde.structure import is_uncoupled

from ..helpers import KEY, Wave, assert_close, assert_mean, ito, keys, repeat

GBM = ito(lambda y: 0.1 * y, lambda y: 0.5 * y)
STILL = ito(lambda y: 0.0, lambda y: 0.0)


def to_two(t, y, args):
    return (2 - y) / (1 - t)


@pytest.mark.parametrize("x64", [False, repeat(True)])
@pytest.mark.parametrize("is_stiff", [False, repeat(True)])
def test_a_bridge_ends_at_its_pole(x64, is_stiff):
    with jax.enable_x64(x64):
        drift = dfx.ODETerm(to_two)
        if is_stiff:
            drift = dfx.MultiTerm(drift, dsp.linear_drift(jnp.array([0, -1e3])))
        sde = dsp.SDE(drift, lambda t, y, args: 1.0, noise="scalar")
        ys = dsp.solve(sde, jnp.zeros(2), [0, 0.5, 1], keys(2000), dt=0.01).ys[..., 0]
        ys = np.asarray(ys)
    assert_mean(ys[:, 1:], [1, 2], allowance=0.01)
    assert_mean((ys[:, 1] - 1) ** 2, 1 / 4)
    assert ys[:, 2].std() < 0.15


def test_a_short_product_is_no_network():
    w = np.array([0.7, -0.4])

    def end(product):
        sde = ito(lambda y: -y, lambda y: jnp.cos(product(y)), noise="scalar")
        return dsp.solve(sde, np.ones(2), [0, 1], KEY, steps=8).ys

    assert_close(end(lambda y: w @ y), end(lambda y: (w * y).sum()))


@pytest.mark.parametrize("calculus", ["stratonovich", None])
@pytest.mark.parametrize("solver", [None, dsp.LevyLeapfrog(), dfx.Heun()])
def test_an_ito_term_beside_a_plain_one_is_refused(calculus, solver):
    def terms(bm):
        return dfx.MultiTerm(GBM.terms(bm), dfx.ControlTerm(GBM.diffusion, bm))

    with pytest.raises(ValueError, match="must all be in one calculus"):
        dsp.solve(
            terms, 1.0, [0, 1], KEY, steps=2, shape=(), calculus=calculus, solver=solver
        )


def test_a_convergence_study_minds_the_calculus():
    def exact(bm, dt):
        return jnp.exp(0.1 - 1 / 8 + bm.evaluate(0, 1) / 2)

    options = {"key": KEY, "steps": (8, 32), "num_paths": 400, "reference": exact}
    with pytest.raises(ValueError, match="`Heun` solves Stratonovich.*to_stratonovich"):
        dsp.convergence_study(GBM.terms, {"Heun": dfx.Heun()}, 0, 1, 1.0, **options)
    study = dsp.convergence_study(GBM, {"ours": dsp.LevyLeapfrog()}, 0, 1, 1.0, **options)
    assert study.orders["ours"] > 0.85 and study.errors["ours"][-1] < 1e-2


@pytest.mark.parametrize("when", [0.3, 0.5, 0.9])
def test_a_flow_takes_a_jump_whole(when):
    def size(s, t):
        return jnp.where((s < when) & (when <= t), -1.0, 0.0)

    term = dfx.ControlTerm(lambda t, y, args: y, size)
    jump = dsp.with_flow(term, lambda t, y, args, size: y * (1 + size))
    solution = dsp.solve(
        lambda bm: dfx.MultiTerm(GBM.terms(bm), jump), 1.0, [0, 1], KEY, steps=1, shape=()
    )
    assert_close(solution.ys[-1], 0)


def test_a_term_structure_may_jump_by_a_remainder():
    def end(level):
        return dsp.solve(dsp.CIR(1.0, level, 0.0), 1.0, [0.51, 1.51], KEY, steps=1).ys

    # The level has the mean 1.5 over the step.
    expected = 1.5 - 0.5 * np.exp(-1)
    assert_close(end(lambda t: 1 + t % 1)[-1], expected, 1e-8)


Triple = collections.namedtuple("Triple", "c a b")


@pytest.mark.parametrize("kind", [dict, repeat(Triple)])
def test_the_labels_of_a_correlation_are_used(kind):
    names = ["b", "c", "a"]
    table = pd.DataFrame(np.eye(3), names, names)
    table.loc["b", "c"] = table.loc["c", "b"] = 1.0
    sde = ito(
        lambda y: 0.0, lambda y: 1.0, noise="diagonal", correlation=table.iloc[::-1]
    )
    ys = dsp.solve(sde, kind(a=0.0, b=0.0, c=0.0), [0, 1], KEY, steps=1).ys
    ys = ys if kind is dict else ys._asdict()
    assert_close(ys["b"], ys["c"])
    assert ys["a"][-1] != ys["b"][-1]
    vector = dsp.solve(sde, np.zeros(3), [0, 1], KEY, steps=1).ys[-1]
    assert_close(vector[0], vector[1])


@pytest.mark.parametrize("column", ["rate", 1])
def test_a_table_of_inputs_is_read_by_name_or_by_place(column):
    table = pd.DataFrame({"dose": [5.0, 6.0], "rate": [1.0, 2.0]})
    sde = dsp.SDE(lambda t, y, args: args[1][column], STILL.diffusion)
    ys = dsp.solve(sde, 0.0, [0, 1, 2], KEY, steps=2, inputs=table).ys
    assert_close(ys, np.array([0, 1, 3]))


@pytest.mark.parametrize("wrap", [lambda x: x, repeat(lambda x: dsp.Substeps(x, 2))])
def test_a_solvers_own_hook_gets_the_true_time(float32, wrap):
    solver = wrap(dsp.AfterStep(dsp.ShiftedEuler(), lambda t, y, args: t))
    assert (
        dsp.solve(STILL, 0.0, [20000, 20001], KEY, steps=1, solver=solver).ys[1] == 20001
    )


@pytest.mark.parametrize("after_step", [None, lambda t, y, args: y])
def test_a_half_solver_gives_its_two_half_steps(after_step):
    decay = ito(lambda y: -y, lambda y: 0.0)
    options = {
        "steps": 1,
        "solver": dfx.HalfSolver(dfx.Euler()),
        "after_step": after_step,
    }
    assert_close(dsp.solve(decay, 1.0, [0, 1], KEY, **options).ys[-1], 0.25)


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


@pytest.mark.quick
def test_a_custom_gradient_is_taken_as_a_custom_vjp():
    @jax.custom_gradient
    def doubled(y):
        return 2 * y, lambda cotangent: 2 * cotangent

    def end(diffusion, **options):
        sde = ito(lambda y: 0.0, diffusion)
        return dsp.solve(sde, 1.0, [0, 1], KEY, steps=4, **options).ys

    assert_close(end(doubled), end(lambda y: 2 * y, solver=dsp.ItoRungeKutta()))


@pytest.mark.quick
@pytest.mark.parametrize(
    "function",
    [
        lambda y: jnp.polyval(jnp.arange(3.0), y),
        *(jnp.log2, jnp.sinc, ndtr, jax.scipy.special.digamma, jnp.i0),
    ],
)
def test_an_elementwise_function_couples_nothing(function):
    terms = ito(lambda y: 0.0, function, noise="diagonal").terms(Wave.of_shape((3,)))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert is_uncoupled(equation_at(terms, 0.0, np.ones(3), None))


def test_a_key_in_the_state_is_refused():
    with pytest.raises(TypeError, match="`y0`.*`jumps`.*`inputs`"):
        dsp.solve(STILL, (1.0, KEY), [0, 1], KEY, steps=1)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 4, "estimate_error": True, "until": lambda t, y, args: y[0] + 0.1},
        repeat({"rtol": 1e-2, "atol": 1e-2, "save": lambda t, y, args: y}),
    ],
)
def test_an_entry_that_never_moves_may_be_infinite(options):
    sde = ito(lambda y: (-y[0], 0.0), lambda y: (1.0, 0.0), noise="scalar")
    solution = dsp.solve(sde, (0.0, -np.inf), [0, 1], keys(8), **options)
    assert np.all(solution.result == dfx.RESULTS.successful)
    assert np.all(np.isfinite(solution.ys[0])) and np.all(solution.ys[1] == -np.inf)


def test_a_state_of_many_arrays_warns_before_the_wait():
    with pytest.raises(UserWarning, match="40 arrays in its state.*Stack them"):
        dsp.solve(STILL, [0.0] * 40, [0, 1], KEY, steps=1)


@pytest.mark.quick
def test_a_notebook_can_show_the_source_of_every_public_name():
    for name in set(dsp.__all__) - {"paths"}:
        assert f" {name}" in inspect.getsource(getattr(dsp, name))
