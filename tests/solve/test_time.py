"""A step belongs to its own interval, and the clock's size does not matter."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import slow
from ..helpers import ANY_TERMS, KEY, assert_close, assert_mean, ito, keys

SOLVERS = ANY_TERMS | {"ItoRungeKutta": dsp.ItoRungeKutta()}
TS = np.array([0, 3.3, 3.301, 10])


def pulses(t, y, args):
    """One is closed at both ends, and the other open."""
    return 1000.0 * jnp.stack(
        [(t >= 3.3) & (t <= 3.301), (t > 3.3) & (t < 3.301)]
    ).astype(float)


PULSES = dsp.SDE(pulses, lambda t, y, args: 0.0, noise="scalar")


@pytest.mark.parametrize("name", SOLVERS)
def test_a_field_that_switches_at_a_listed_time_is_exact_on_both_sides(name):
    solve = jax.jit(
        lambda ts: (
            dsp.solve(PULSES, np.zeros(2), ts, KEY, steps=9, solver=SOLVERS[name]).ys
        )
    )
    assert_close(solve(TS).T, np.array([[0, 0, 1, 1]] * 2), 1e-10)
    assert_close(solve(TS[::-1]).T, np.array([[0, 0, -1, -1]] * 2), 1e-10)


@pytest.mark.quick
def test_so_it_is_through_diffeqsolve_and_in_float32(float32):
    terms = PULSES.terms(dsp.LevyGrid.from_times(TS, (), KEY))
    options = {"stepsize_controller": dfx.StepTo(jnp.asarray(TS))}
    ys = dfx.diffeqsolve(terms, dsp.ShiftedODE(), 0, 10, None, jnp.zeros(2), **options).ys
    assert_close(ys, np.ones((1, 2)), 1e-3)


def test_a_table_of_rates_and_its_gradient():
    knots = jnp.arange(1.0, 4)
    sde = dsp.SDE(
        lambda t, y, rates: rates[jnp.searchsorted(knots, t)], lambda t, y, args: 0.0
    )

    def ys(rates):
        return dsp.solve(sde, 0.0, range(5), KEY, args=rates, dt=1).ys

    assert_close(ys(jnp.arange(1.0, 5)), np.array([0, 1, 3, 6, 10]))
    assert_close(jax.jacrev(ys)(jnp.arange(1.0, 5))[-1], np.ones(4))


def test_a_diffusion_that_starts_at_a_listed_time():
    sde = dsp.SDE(lambda t, y, args: 0.0, lambda t, y, args: jnp.where(t >= 1, 1.0, 0.0))
    W = dsp.LevyGrid(0, 2, 0.5, (), KEY).evaluate(1, 2)
    assert_close(dsp.solve(sde, 0.0, [0, 1, 2], KEY, dt=0.5).ys, np.array([0, 0, W]))


@pytest.mark.parametrize("wrap", [jax.checkpoint, jax.custom_jvp])
def test_a_term_structures_jump_is_found_inside_a_wrapper(wrap):
    def dividend(t):
        return jnp.where((t > 0.3) & (t < 0.301), -50.0, 0.0)

    wrapped = wrap(dividend)
    if wrap is jax.custom_jvp:
        wrapped.defjvp(lambda primals, tangents: (dividend(*primals), 0 * tangents[0]))
    model = dsp.Heston(1.0, 0.0, 0.0, 0.0, wrapped)
    assert_close(
        dsp.solve(model, (1.0, 0.0), [0, 1], KEY, steps=1).ys[0][1], np.exp(-0.05), 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"dt": 1}, {"dt": 1, "solver": dfx.Euler()}, {"rtol": 1e-3, "atol": 1e-3}]
)
def test_a_large_clock_in_float32(options, float32):
    ts = 1.7e9 + np.array([0, 10, 20])
    sde = dsp.SDE(lambda t, y, args: 1.0, lambda t, y, args: 0.0)
    assert_close(dsp.solve(sde, 0.0, ts, KEY, **options).ys, np.array([0, 10, 20]), 1e-5)
    assert_close(
        dsp.solve(sde, 0.0, ts[::-1], KEY, **options).ys, -np.array([0, 10, 20]), 1e-5
    )
    with pytest.raises(ValueError, match="Subtract the start"):
        dsp.solve(dsp.SDE(lambda t, y, args: t, sde.diffusion), 0.0, ts, KEY, **options)


def test_a_backward_solve_takes_the_steps_of_the_forward_one():
    sde = dsp.SDE(lambda t, y, args: jnp.sin(y), lambda t, y, args: 1.0)
    ts = np.linspace(0, 1, 5)
    forward = dsp.solve(sde, 0.25, ts, KEY, steps=50).ys
    assert_close(
        dsp.solve(sde, forward[-1], ts[::-1], KEY, steps=50).ys, forward[::-1], 1e-4
    )


def test_diffraxs_solvers_that_are_wrong_backwards_are_refused():
    sde = dsp.SDE(lambda t, y, args: 1.0, lambda t, y, args: 0.0)
    with pytest.raises(ValueError, match="ShARK.*wrong sign"):
        dsp.solve(sde, 0.0, [1, 0], KEY, steps=2, solver=dfx.ShARK())
    assert_close(dsp.solve(sde, 0.0, [1, 0], KEY, steps=2, solver=dfx.Heun()).ys[1], -1)
    assert_close(
        dsp.solve(sde, 0.0, [0, 1], keys(2), steps=2, solver=dfx.ShARK()).ys[:, 1],
        np.ones(2),
    )


def to_two(t, y, args):
    return (2 - y) / (1 - t)


@pytest.mark.parametrize("x64", [False, slow(True)])
@pytest.mark.parametrize("is_stiff", [False, slow(True)])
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


@pytest.mark.parametrize("wrap", [lambda x: x, slow(lambda x: dsp.Substeps(x, 2))])
def test_a_solvers_own_hook_gets_the_true_time(float32, wrap):
    still = ito(lambda y: 0.0, lambda y: 0.0)
    solver = wrap(dsp.AfterStep(dsp.ShiftedEuler(), lambda t, y, args: t))
    assert (
        dsp.solve(still, 0.0, [20000, 20001], KEY, steps=1, solver=solver).ys[1] == 20001
    )
