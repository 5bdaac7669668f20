import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.integrate

import diffrax_splitting as dsp

from ..cases import slow_after_first
from ..helpers import KEY, Wave, assert_close, assert_orders, final, ito, sde

GBM = sde(lambda t, y, args: args * t * y, lambda t, y, args: y / 2)


def with_flows(bm, drift=True, noise=True):
    first, second = GBM(bm).terms
    if drift:
        first = dsp.with_flow(
            first, lambda t, y, args, h: y * jnp.exp(args * h * (t + h / 2))
        )
    if noise:
        second = dsp.with_flow(second, lambda t, y, args, w: y * jnp.exp(w / 2))
    return dfx.MultiTerm(first, second)


@pytest.mark.quick
@pytest.mark.parametrize("solver", [dsp.HighOrderStrang(), dsp.LieTrotter()])
def test_exact_flows_solve_commuting_fields_exactly_in_either_direction(solver):
    bm = dsp.LevyGrid(0, 1, 0.5, (), KEY)
    growth = jnp.exp(1 + bm.evaluate(0, 1) / 2)
    solve = jax.jit(
        lambda t0, t1: final(with_flows(bm), solver, 1.0, (t1 - t0) / 2, t0, t1, 2.0)
    )
    assert_close((solve(0.0, 1.0), solve(1.0, 0.0)), (growth, 1 / growth))


def test_either_flow_alone_removes_its_share_of_the_error():
    bm = Wave(jnp.array(8.0))
    exact = jnp.exp(1 + bm.evaluate(0.0, 1.0) / 2)
    neither, drift, noise = (
        jnp.log(final(with_flows(bm, *which), dsp.Strang(), 1.0, args=2.0) / exact)
        for which in [(False, False), (True, False), (False, True)]
    )
    assert min(abs(drift), abs(noise)) > 1e-4
    assert_close(drift + noise, neither)


@pytest.mark.parametrize(
    "solver", [dfx.EulerHeun(), dfx.SlowRK(), dfx.StratonovichMilstein()]
)
def test_diffraxs_solvers_take_terms_with_flows(solver):
    bm = Wave.of_shape(())
    assert_close(
        *(final(terms(bm), solver, 1.0, args=2.0) for terms in (with_flows, GBM))
    )


@pytest.mark.exhaustive
def test_flows_on_some_of_several_terms_keep_the_order():
    def terms(bm):
        decay = dfx.ODETerm(lambda t, y, args: -y)
        half = dfx.ControlTerm(lambda t, y, args: y / 2, bm)
        return dfx.MultiTerm(
            dsp.with_flow(decay, lambda t, y, args, h: y * jnp.exp(-h)),
            dfx.ODETerm(lambda t, y, args: jnp.cos(y + t)),
            dsp.with_flow(half, lambda t, y, args, w: y * jnp.exp(w / 2)),
            half,
        )

    whole = sde(lambda t, y, args: jnp.cos(y + t) - y, lambda t, y, args: y)
    study = dsp.convergence_study(
        terms,
        {"splitting": dsp.HighOrderStrang()},
        *(0, 1, 1.0),
        key=KEY,
        steps=(32, 64, 128),
        reference=lambda bm, dt: final(whole(bm), dfx.SlowRK(), 1.0, dt),
    )
    assert_orders(study, {"splitting": 1.5})


@pytest.mark.exhaustive
def test_a_stiff_solver_for_the_drift():
    bm = dsp.LevyGrid(0, 1, 0.1, (), KEY)

    def solve(level, **inner):
        terms = sde(lambda t, y, args: 1e4 * (level - y), lambda t, y, args: y / 10)(bm)
        return final(terms, dsp.HighOrderStrang("linear", **inner), 1.0, 0.1)

    assert not abs(solve(2.0)) < 1e10
    value, gradient = jax.value_and_grad(solve)(2.0, drift_solver=dfx.Kvaerno3())
    assert_close((value, gradient), (2.0, 1.0), 0.01)


def test_an_inner_solver_that_fails_is_reported():
    terms = sde(lambda t, y, args: y**2, lambda t, y, args: 0.0)(Wave.of_shape(()))
    solver = dsp.Strang(drift_solver=dfx.ImplicitEuler())
    solution = dfx.diffeqsolve(terms, solver, 0, 1, 1, 10.0, throw=False)
    assert solution.result != dfx.RESULTS.successful


def test_malformed_flows(untyped):
    bm = Wave.of_shape(())
    drift, _ = GBM(bm).terms
    for flow in (3.0, lambda y, h: y):
        with pytest.raises(TypeError, match=r"flow\(t, y, args, control\)"):
            dsp.with_flow(drift, flow)
    with pytest.raises(
        TypeError, match="one `ODETerm` or `ControlTerm`; got a MultiTerm"
    ):
        dsp.with_flow(GBM(bm), lambda t, y, args, h: y)
    for flow in (lambda t, y, args, h: np.ones(2), lambda t, y, args, h: None):
        with pytest.raises(
            ValueError, match=r"flow returned shape .* state of shape \(\)"
        ):
            final(dsp.with_flow(drift, flow), dsp.Strang(), 1.0, args=1.0)


@slow_after_first("mu", [1e3, 1e5])
def test_the_stiff_van_der_pol_oscillator(mu):
    def drift(t, y, args):
        return jnp.array([y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])])

    def solve(key):
        terms = sde(drift, lambda t, y, args: jnp.array([0, 1.0]))
        finder = dfx.VeryChord(1e-6, 1e-6)
        solution = dfx.diffeqsolve(
            terms(dsp.LevyTree(0, 2, None, (), key)),
            dsp.ShiftedODE(drift_solver=dfx.Kvaerno3(root_finder=finder)),
            *(0, 2, None, jnp.array([2.0, 0])),
            stepsize_controller=dsp.DyadicController(0.1, 0.1),
            max_steps=20_000,
        )
        return solution.ys[0, 0]

    # The noise reaches the slow variable only at order 1 / mu.
    calm = scipy.integrate.solve_ivp(
        lambda t, y: [y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])],
        *((0, 2), [2, 0], "LSODA"),
        rtol=1e-9,
        atol=1e-9,
    )
    assert_close(jax.lax.map(solve, jax.random.split(KEY, 4)), calm.y[0, -1], 3e-3)


@pytest.mark.exhaustive
def test_fading_shifts_cost_no_order_where_nothing_is_stiff():
    terms = sde(lambda t, y, args: jnp.sin(y), lambda t, y, args: 1.0)
    solvers = {
        "implicit": dsp.ShiftedODE(
            drift_solver=dfx.Kvaerno5(root_finder=optx.Newton(1e-9, 1e-9))
        ),
        "plain": dsp.ShiftedODE(),
    }
    study = dsp.convergence_study(
        *(terms, solvers, 0, 1, 1.0),
        key=KEY,
        steps=(32, 128),
        num_paths=50,
        reference=dfx.ShARK(),
    )
    assert_close(study.errors["implicit"] / study.errors["plain"], 1, 0.1)


@pytest.mark.parametrize("when", [0.3, 0.5, 0.9])
def test_a_flow_takes_a_jump_whole(when):
    gbm = ito(lambda y: 0.1 * y, lambda y: 0.5 * y)

    def size(s, t):
        return jnp.where((s < when) & (when <= t), -1.0, 0.0)

    term = dfx.ControlTerm(lambda t, y, args: y, size)
    jump = dsp.with_flow(term, lambda t, y, args, size: y * (1 + size))
    solution = dsp.solve(
        lambda bm: dfx.MultiTerm(gbm.terms(bm), jump), 1.0, [0, 1], KEY, steps=1, shape=()
    )
    assert_close(solution.ys[-1], 0)
