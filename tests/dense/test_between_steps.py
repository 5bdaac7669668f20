"""Any time is as good as a step's end."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optimistix as optx
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first, slow
from ..helpers import (
    KEY,
    NONLINEAR,
    OSCILLATOR,
    assert_close,
    assert_mean,
    keys,
    langevin,
    rms,
    sde,
    slope,
)

TS = np.sort(np.random.default_rng(0).uniform(size=12))
SOLVER = dsp.HighOrderStrang()
DENSE = dfx.SaveAt(dense=True, t1=True)


def geometric(rate=0.3):
    return sde(lambda t, y, args: rate * y, lambda t, y, args: 0.8 * y)


def exact(bm, ts, t0=0.0):
    return jax.vmap(lambda t: jnp.exp(0.3 * (t - t0) + 0.8 * bm.evaluate(t0, t)))(ts)


def saved(terms, solver, y0, dt, ts, t0=0.0, t1=1.0, **options):
    saveat = dfx.SaveAt(ts=ts)
    return dfx.diffeqsolve(terms, solver, t0, t1, dt, y0, saveat=saveat, **options).ys


@pytest.mark.exhaustive
def test_order_against_a_fine_solve_that_steps_to_each_time():
    @jax.jit
    def errors(dt):
        def error(key):
            terms = NONLINEAR(dsp.LevyGrid(0, 1, 1 / 32, (), key))
            ts = np.union1d(TS, np.linspace(0, 1, 1025))
            fine = dfx.diffeqsolve(
                *(terms, dfx.SlowRK(), 0, 1, None, 1.0),
                stepsize_controller=dfx.StepTo(ts),
                saveat=dfx.SaveAt(ts=TS),
            )
            return jax.lax.map(lambda dt: saved(terms, SOLVER, 1.0, dt, TS) - fine.ys, dt)

        return jax.vmap(error, out_axes=1)(keys(100))

    dts = 1 / np.array([4, 8, 16, 32])
    assert abs(slope(dts, list(map(rms, errors(dts)))) - 1.5) < 0.15


@pytest.mark.exhaustive
def test_adaptive_steps_forwards_and_backwards_in_one_batch():
    def error(key, t0):
        bm, ts = dsp.LevyTree(0, 1, None, (), key), jnp.where(t0 > 0, TS[::-1], TS)
        controller = dsp.DyadicController(1e-5, 1e-5)
        ys = saved(
            geometric()(bm),
            SOLVER,
            1.0,
            None,
            ts,
            t0,
            1 - t0,
            stepsize_controller=controller,
        )
        return ys / exact(bm, ts, t0) - 1

    assert rms(jax.vmap(error)(keys(40), jnp.arange(40.0) % 2)) < 1e-4


@pytest.mark.slow
@exhaustive_after_first("sigma", [0.5, 3.0])
def test_cir_saved_daily_on_monthly_steps(sigma):
    model, ts = dsp.CIR(1.0, 1.0, sigma), np.linspace(0, 1 / 4, 61)

    def path(key):
        terms = model.terms(dsp.LevyGrid(0, 1, 1 / 12, (), key))
        return saved(terms, dsp.CIRSplitting(), 1.0, 1 / 12, ts, t1=1 / 4)

    ys = jax.vmap(path)(keys(2000))
    assert ys.min() >= 0
    assert_mean((ys[:, 30] - 1) ** 2, model.variance(1.0, ts[30]))
    # The quadratic variation is σ² ∫y dt.
    assert_mean(np.sum(np.diff(ys) ** 2, axis=1), sigma**2 / 4, allowance=sigma**2 / 80)


@pytest.mark.exhaustive
def test_hestons_price_is_a_martingale_between_steps():
    def path(key):
        terms = dsp.Heston(0.5, 0.04, 1.0, -0.9).terms(dsp.LevyGrid(0, 1, 0.5, (2,), key))
        return saved(terms, dsp.HestonSplitting(), (1.0, 0.04), 0.5, TS[::4])

    prices, variances = jax.vmap(path)(keys(20_000))
    assert_mean(prices, 1.0)
    assert variances.min() >= 0


@pytest.mark.exhaustive
def test_an_unsafe_path_is_bridged():
    ts = np.linspace(0, 1, 9)

    def path(key):
        bm = dfx.UnsafeBrownianPath((), key, dfx.SpaceTimeLevyArea)
        terms = dfx.ControlTerm(lambda t, y, args: 1.0, bm)
        return saved(
            terms, dsp.ShiftedRalston("linear"), 0.0, 0.5, ts, adjoint=dfx.ForwardMode()
        )

    steps = np.diff(jax.vmap(path)(keys(4000)))
    assert_mean(steps[:, :, None] * steps[:, None], np.eye(8) / 8)


@pytest.mark.slow
def test_straight_lines_are_an_option_and_the_ends_are_the_same():
    terms, ts = OSCILLATOR(dsp.LevyGrid(0, 1, 0.5, (), KEY)), np.array([0.25, 0.5, 1])
    path, line = (
        saved(terms, dsp.ShiftedRalston(interpolation=x), 1.0, 0.5, ts)
        for x in ("path", "linear")
    )
    assert_close(line, np.array([(1 + path[1]) / 2, *path[1:]]))
    assert abs(path[0] - line[0]) > 1e-3
    with pytest.raises(ValueError, match="'path'.*'linear'.*got 'cubic'"):
        dsp.Strang(interpolation="cubic")


@pytest.mark.slow
def test_straight_lines_are_a_quick_input_for_an_adaptive_ode():
    terms = OSCILLATOR(dsp.LevyGrid(0, 1, 1 / 8, (), KEY))
    solver = dsp.ShiftedRalston(interpolation="linear")
    saveat = dfx.SaveAt(t0=True, steps=True, dense=True)
    signal = dfx.diffeqsolve(terms, solver, 0, 1, 1 / 8, 1.0, saveat=saveat, max_steps=8)
    integral = dfx.diffeqsolve(
        *(
            dfx.ODETerm(lambda t, y, args: signal.evaluate(t)),
            dfx.Tsit5(),
            0,
            1,
            0.1,
            0.0,
        ),
        stepsize_controller=dfx.PIDController(0, 1e-7),
        max_steps=256,
    )
    assert_close(integral.ys[0], np.trapezoid(signal.ys, signal.ts), 1e-4)


@pytest.mark.slow
def test_times_at_the_ends_of_steps_cost_no_evaluation():
    calls = []

    def drift(t, y, args):
        return jax.pure_callback(lambda y: calls.append(1) or y, jax.typeof(y), y)

    terms = sde(drift, lambda t, y, args: 1.0)(dsp.LevyGrid(0, 1, 0.1, (), KEY))
    saved(terms, dsp.ShiftedEuler(), 1.0, 0.1, np.arange(11) * 0.1).block_until_ready()
    assert len(calls) == 10


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "adjoint",
    [
        dfx.RecursiveCheckpointAdjoint(),
        dfx.BacksolveAdjoint(),
        dfx.ForwardMode(),
        dsp.ScanAdjoint(),
        slow(dfx.DirectAdjoint()),
    ],
    ids=lambda x: type(x).__name__,
)
def test_gradients(adjoint):
    bm = dsp.LevyGrid(0, 1, 1 / 64, (), KEY)

    def total(rate):
        terms = sde(lambda t, y, args: args * y, lambda t, y, args: 0.8 * y)(bm)
        options = {"args": rate, "adjoint": adjoint, "max_steps": 256}
        return saved(terms, SOLVER, 1.0, 1 / 64, TS, **options).sum()

    derivative = jax.jacfwd if isinstance(adjoint, dfx.ForwardMode) else jax.grad
    assert_close(derivative(total)(0.3), exact(bm, TS) @ TS, 2e-4)


@pytest.mark.exhaustive
def test_dense_output_outlives_its_closure_and_has_gradients(float32):
    def solve(rate, key):
        terms = geometric(rate)(dsp.LevyGrid(0, 1, 1 / 16, (), key))
        return dfx.diffeqsolve(
            terms, SOLVER, 0, 1, 1 / 16, 1.0, saveat=DENSE, max_steps=16
        )

    solutions = eqx.filter_jit(jax.vmap(solve))(jnp.full(3, 0.3), keys(3))
    expected = jax.vmap(lambda key: exact(dsp.LevyGrid(0, 1, 1 / 16, (), key), TS))(
        keys(3)
    )
    assert_close(jax.vmap(lambda x: jax.vmap(x.evaluate)(TS))(solutions), expected, 2e-3)
    gradient = jax.grad(lambda rate: solve(rate, keys(3)[0]).evaluate(TS[5]))(0.3)
    assert_close(gradient, TS[5] * expected[0, 5], 2e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["general", "langevin"])
def test_dense_output_of_a_network_keeps_its_order_and_not_its_weights(kind):
    net = eqx.nn.MLP("scalar", 2, 64, 2, jnp.tanh, key=jr.key(1))
    if kind == "general":
        terms = sde(
            lambda t, y, args: 3 * args(y)[0], lambda t, y, args: 1 + 3 * args(y)[1]
        )
        solver, y0 = SOLVER, 1.0
    else:
        terms = langevin(1.0, 1.0, lambda x, args: 3 * args(x)[0])
        solver, y0 = dsp.SORT(), (1.0, 0.0)

    @jax.jit
    @jax.vmap
    def solve(key, dt):
        saveat = dfx.SaveAt(ts=TS, dense=True)
        solution = dfx.diffeqsolve(
            terms(dsp.LevyGrid(0, 1, 1 / 64, (), key)),
            *(solver, 0, 1, dt, y0, net),
            saveat=saveat,
            max_steps=64,
        )
        gap = jax.tree.map(jnp.subtract, jax.vmap(solution.evaluate)(TS), solution.ys)
        return jax.tree.leaves(gap)[-1], solution.interpolation.infos

    dts = 1 / np.array([16, 32, 64])
    gaps, infos = zip(*(solve(keys(50), np.full(50, dt)) for dt in dts), strict=True)
    assert sum(x[0, 0].size for x in jax.tree.leaves(infos[0])) < 50
    assert slope(dts, list(map(rms, gaps))) > 1.35 and rms(gaps[-1]) < 5e-4


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    # Newton's method stops when the straight line crosses, within √h of the barrier.
    "finder, miss",
    [
        (optx.Bisection(1e-6, 1e-6, flip="detect"), 1e-4),
        (optx.Newton(1e-10, 1e-10), 1 / 8),
    ],
)
def test_an_event_stops_on_the_path_with_or_without_a_derivative(finder, miss):
    def stop(level, key):
        bm = dsp.LevyGrid(0, 20, 1 / 64, (), key)
        event = dfx.Event(lambda t, y, args, **_: abs(jnp.log(y)) - level, finder)
        options = {"event": event, "adjoint": dfx.ForwardMode()}
        solution = dfx.diffeqsolve(geometric()(bm), SOLVER, 0, 20, 1 / 64, 1.0, **options)
        return (
            solution.ys[0],
            solution.ts[0],
            exact(bm, jax.lax.stop_gradient(solution.ts))[0],
        )

    ys, ts, expected = jax.vmap(stop, (None, 0))(0.5, keys(30))
    assert_close(ys, expected, 1e-4)
    assert_close(abs(np.log(ys)), 0.5, miss)
    primal, _ = jax.jvp(lambda level: stop(level, keys(30)[0])[:2], (0.5,), (1.0,))
    assert_close(primal, (ys[0], ts[0]), 1e-9)


@pytest.mark.exhaustive
def test_hestons_realised_variance_where_the_variance_touches_zero():
    model, ts = dsp.Heston(1.5, 0.04, 1.0, -0.7), np.linspace(0, 1, 257)

    def path(key):
        terms = model.terms(dsp.LevyGrid(0, 1, 1 / 8, (2,), key))
        return saved(terms, dsp.HestonSplitting(), (1.0, 0.04), 1 / 8, ts)[0]

    returns = np.diff(np.log(jax.vmap(path)(keys(40_000))))
    assert_mean(np.sum(returns**2, axis=1), 0.04, allowance=0.02 * 0.04)
