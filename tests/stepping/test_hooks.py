"""`inputs`, `after_step` and `save`, and `AfterStep` in `diffeqsolve`."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import diffrax_splitting as dsp

from ..cases import slow, slow_after_first
from ..helpers import KEY, assert_close, assert_mean, keys, langevin, reserved

TS = np.array([0, 0.7, 0.7, 2.0, 3.0])
RATES = np.array([1.0, 50.0, -2.0, 3.0])
INFUSED = dsp.SDE(lambda t, y, args: args[0] * args[1], lambda t, y, args: 0.0)
STILL = dsp.SDE(lambda t, y, args: 0.0, lambda t, y, args: 0.0)
STEPPINGS = pytest.mark.parametrize(
    "stepping",
    [
        {"dt": 0.1},
        {"rtol": 1e-4, "atol": 1e-4, "max_steps": 64},
        slow({"steps": 60}),
        slow({"steps": 30, "solver": dfx.Heun()}),
    ],
    ids=["dt", "tolerances", "steps", "Heun"],
)


@pytest.mark.quick
@STEPPINGS
def test_each_gap_has_its_own_input_and_a_gradient_reaches_it(stepping):
    def ys(rates):
        return dsp.solve(INFUSED, 0.0, TS, KEY, args=2.0, inputs=rates, **stepping).ys

    values, pull_back = jax.vjp(ys, RATES)
    assert_close(values, np.append(0, np.cumsum(2 * RATES * np.diff(TS))))
    assert_close(pull_back(jnp.eye(5)[-1]), 2 * np.diff(TS))


def test_inputs_with_traced_times_backwards_and_the_input_that_save_gets():
    @jax.jit
    def saved(ts):
        options = {"inputs": RATES, "save": lambda t, y, args: (t, y, args[1])}
        return dsp.solve(INFUSED, 0.0, ts, KEY, args=1.0, steps=8, **options).ys

    for ts in (TS, TS[::-1]):
        states = np.append(0, np.cumsum(RATES * np.diff(ts)))
        assert_close(saved(ts), (ts, states, RATES[[0, 0, 1, 2, 3]]))


def test_inputs_reach_the_control_of_a_posterior():
    prior = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
    posterior = dsp.with_kl(prior, control=lambda t, y, args: args[1])
    _, kl = dsp.solve(posterior, (0.0, 0.0), TS, KEY, inputs=RATES, steps=8).ys
    assert_close(kl[-1], np.sum(RATES**2 / 2 * np.diff(TS)))


@pytest.mark.quick
@STEPPINGS
def test_a_dose_comes_whole_at_exactly_its_time_and_has_a_gradient(stepping):
    def ys(size):
        def dose(t, y, args):
            return y + jnp.where((t == 0) | (t == 0.7) | (t == 3), args, 0)

        return dsp.solve(STILL, 0.0, TS, KEY, args=size, after_step=dose, **stepping).ys

    assert_close(
        jax.jvp(ys, (2.0,), (1.0,)),
        (np.array([0, 2, 2, 2, 4]), np.array([0, 1, 1, 1, 2])),
    )


def test_a_reflecting_wall_has_the_law_of_the_absolute_value():
    sde = dsp.SDE(lambda t, y, args: 0.0, lambda t, y, args: 1.0)
    ys = dsp.solve(
        sde, 0.0, [0, 1], keys(8000), steps=8, after_step=lambda t, y, args: abs(y)
    ).ys
    assert_mean(ys[:, 1], np.sqrt(2 / np.pi))


def test_a_hook_is_no_error_of_the_solvers():
    def counted(t, y, args):
        return y + 1

    solution = dsp.solve(STILL, 0.0, [0, 1], KEY, rtol=0, atol=1e-6, after_step=counted)
    assert float(solution.ys[1]) == int(solution.stats["num_steps"]) < 100


@pytest.mark.slow
@pytest.mark.parametrize("solver", [dsp.SORT(), dfx.ShOULD()], ids=["SORT", "ShOULD"])
def test_what_a_solver_carries_does_not_go_stale(solver):
    """Both carry a gradient. Steps that are solved one at a time cannot."""
    terms = langevin(1.0, 1.0, lambda x, args: args[1] * x)
    bm = dsp.LevyGrid(0, 1, 0.25, (), KEY, dfx.SpaceTimeTimeLevyArea)

    def kick(t, y, args):
        return y[0] + 1, y[1]

    ts, y = np.linspace(0, 1, 5), (jnp.array(0.5), jnp.array(0.0))
    options = {"inputs": RATES, "after_step": kick, "solver": solver}
    ys = dsp.solve(terms, y, ts, bm, steps=4, **options).ys
    for i, rate in enumerate(RATES):
        end = dsp.solve(
            terms, y, ts[i : i + 2], bm, args=(None, rate), steps=1, solver=solver
        ).ys
        y = kick(None, (end[0][1], end[1][1]), None)
    assert_close((ys[0][-1], ys[1][-1]), y, 1e-10)


@slow_after_first("solver", [dsp.ShiftedRalston(), dfx.Heun()], ids=["ours", "Heun"])
def test_diffeqsolve_saves_after_the_hook_and_inside_a_step_before_it(solver):
    sde = dsp.SDE(lambda t, y, args: 1.0, lambda t, y, args: 0.0)
    terms = sde.terms(dsp.LevyGrid(0, 1, 0.5, (), KEY))
    hooked = dsp.AfterStep(solver, lambda t, y, args: y + 10 * t)
    saveat = dfx.SaveAt(ts=[1, 0.75, 0.5, 0])
    ys = dfx.diffeqsolve(terms, hooked, 1, 0, -0.5, 0.0, saveat=saveat).ys
    assert_close(ys, np.array([0, -0.25, 4.5, 4]))


def test_memory_follows_what_is_saved():
    sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 1.0, noise="diagonal")

    def means(y0):
        options = {
            "steps": 1000,
            "save": lambda t, y, args: {"mean": y.mean(), "up": y[0] > 0},
        }
        return dsp.solve(sde, y0, np.linspace(0, 1, 1001), KEY, **options).ys

    y0 = np.zeros(20_000)
    assert reserved(means, y0) < 50 * y0.nbytes
    ys = dsp.solve(sde, y0[:3], np.linspace(0, 1, 1001), KEY, steps=1000).ys
    assert_close(means(y0[:3]), {"mean": ys.mean(axis=1), "up": ys[:, 0] > 0})


def test_a_state_that_is_lost_is_a_failure_whatever_is_saved():
    sde = dsp.SDE(lambda t, y, args: jnp.log(y), STILL.diffusion)
    with pytest.warns(RuntimeWarning, match="left the finite numbers"):
        dsp.solve(sde, -1.0, [0, 1], KEY, steps=2, save=lambda t, y, args: y > 0)
    solution = dsp.solve(
        STILL, 0.0, [0, 1], KEY, steps=2, save=lambda t, y, args: jnp.log(y)
    )
    assert solution.result == dfx.RESULTS.successful


@pytest.mark.parametrize(
    "options, message",
    [
        (
            {"after_step": lambda t, y, args: jnp.ones(2)},
            "`after_step` must return a state of shape",
        ),
        ({"after_step": lambda t, y, args: None}, "`after_step`.*got None"),
        ({"after_step": lambda t, y, args: y > 0}, "`after_step` must keep the dtype"),
        ({"after_step": abs}, r"`after_step\(t, y, args\)`"),
        ({"until": lambda t, y, args: y >= 1}, "signed distance.*1 - y"),
        ({"until": lambda t, y, args: None}, "`until` must return a real number"),
        ({"save": lambda t, y, args: "y"}, "`save` must return"),
        ({"inputs": np.ones(5)}, "each of the 4 gaps.*drop the last"),
    ],
)
def test_bad_hooks(options, message, untyped):
    with pytest.raises((ValueError, TypeError), match=message):
        dsp.solve(STILL, 0.0, TS, KEY, steps=4, **options)


def test_a_table_of_inputs_is_read_by_the_names_of_its_columns():
    table = pd.DataFrame({2019: [1.0, 2.0], 2020: [5.0, 6.0], "is_on": [True, False]})

    def solve(read):
        sde = dsp.SDE(lambda t, y, args: read(args[1]), STILL.diffusion)
        return dsp.solve(sde, 0.0, [0, 1, 2], KEY, steps=2, inputs=table).ys

    values = solve(lambda row: jnp.where(row["is_on"], row[2019], row[2020]))
    assert_close(values, np.array([0, 1, 7]))
    with pytest.raises(KeyError, match="2019, 2020.*got 0.*to_numpy"):
        solve(lambda row: row[0])
    with pytest.raises(TypeError, match="used as an array.*to_numpy"):
        solve(lambda row: jnp.sum(2 * row))
