"""`solve` is `diffeqsolve` on the same path and steps, for any times."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first, slow_after_first
from ..helpers import (
    DISTINCT,
    KEY,
    SOLVERS,
    assert_close,
    keys,
    problem,
    reserved,
    rms,
)

GBM = dsp.SDE(lambda t, y, args: args * y, lambda t, y, args: y / 2, calculus="ito")
TS = np.array([0.0, 0.1, 0.45, 0.5, 1.0])
EVERY = {name: SOLVERS[name] for name in DISTINCT} | {
    "Heun": dfx.Heun(),
}


def solve(ts, key=KEY, y0=1.0, args=0.3, **options):
    return dsp.solve(GBM, y0, ts, key, args=args, **options)


def exact(bm, ts):
    noise = jax.vmap(lambda t: bm.evaluate(ts[0], t))(ts)
    return jnp.exp((0.3 - 1 / 8) * (ts - ts[0]) + noise / 2)


@pytest.mark.quick
@slow_after_first("solver", EVERY)
def test_it_equals_diffeqsolve(solver):
    (terms, y0, shape), solver = problem(solver), EVERY[solver]
    ours = dsp.solve(terms, y0, TS, KEY, dt=0.25, solver=solver, shape=shape)
    ends = np.array([0, 0.1, 0.275, 0.45, 0.5, 0.75, 1])
    theirs = dfx.diffeqsolve(
        *(terms(dsp.LevyGrid.from_times(ends, shape, KEY)), solver, 0, 1, None, y0),
        stepsize_controller=dfx.StepTo(ends),
        saveat=dfx.SaveAt(ts=TS),
        max_steps=6,
    )
    assert_close(ours.ys, theirs.ys)
    assert ours.stats["solver"] == type(solver).__name__ and ours.stats["num_steps"] == 6


@pytest.mark.slow
@pytest.mark.default_flags
def test_even_times_take_the_path_of_a_grid_in_either_direction():
    bm, ts = dsp.LevyGrid(0, 1, 1 / 1200, (), KEY), np.linspace(0, 1, 7)
    for times in (ts, ts[::-1]):
        for source in (KEY, bm):
            assert_close(solve(times, source, steps=1200).ys, exact(bm, times), 1e-6)


@pytest.mark.quick
def test_each_member_of_a_batch_has_its_own_times():
    rows = np.array([TS, [0, 0.2, 0.2, 0.7, 0.7], [3, 2, 2, 1.5, 0], [1, 1, 1, 1, 1]])
    batch = jax.vmap(lambda ts, key: solve(ts, key, steps=12))(rows, keys(4))
    assert np.all(batch.result == dfx.RESULTS.successful)
    for ts, key, ys in zip(rows, keys(4), batch.ys, strict=True):
        assert_close(ys, solve(list(ts), key, steps=12).ys)
    assert_close(batch.ys[1, ::2], solve([0, 0.2, 0.7], keys(4)[1], steps=12).ys)
    assert_close(batch.ys[3], 1)


@pytest.mark.quick
def test_keys_in_either_style_make_a_batch():
    legacy = jr.split(jr.PRNGKey(0), 100)
    each = jax.vmap(lambda key: solve(TS, key, steps=12).ys)(keys(100))
    assert_close(solve(TS, legacy, steps=12).ys, each)


@pytest.mark.slow
def test_every_way_of_giving_dt_has_one_value_and_one_gradient():
    def end(rate, dt):
        return solve(TS, args=rate, dt=dt).ys[-1]

    value = end(0.3, 0.01)
    for function in (jax.value_and_grad(end), jax.jit(jax.value_and_grad(end))):
        ours, gradient = function(0.3, 0.01)
        assert_close(ours, value)
        assert_close(gradient, value, 1e-4)
    cut = jax.jit(lambda dt: solve(TS, dt=dt, max_steps=8))(0.01)
    assert cut.result == dfx.RESULTS.max_steps_reached and cut.ys[-1] == np.inf


@pytest.mark.quick
def test_a_short_series_does_not_step_on_while_its_batch_finishes():
    # The first series is y = 1 - t, which would leave the logarithm's domain at time 1.
    sde = dsp.SDE(lambda t, y, rate: 0 * jnp.log(y) - rate, lambda t, y, args: 0.0)

    def end(rate, t1):
        ts = jnp.stack([0 * t1, t1])
        options = {"args": rate, "dt": 0.1, "solver": dsp.ShiftedEuler(), "max_steps": 32}
        return dsp.solve(sde, 1.0, ts, KEY, **options).ys[-1]

    rates, ends = jnp.array([1.0, 0.25]), jnp.array([0.5, 3.0])
    values, slopes = jax.vmap(jax.value_and_grad(end))(rates, ends)
    assert_close((values, slopes), (1 - rates * ends, -ends))


def test_float32_times_far_from_zero_keep_their_gaps(float32):
    ts = [1.7e9, 1.7e9 + 1, 1.7e9 + 1.5]
    ys = solve(ts, steps=30).ys
    assert ys.dtype == jnp.float32
    assert_close(ys, solve([0, 1, 1.5], steps=30).ys, 1e-6)


def test_new_values_compile_nothing():
    traces = []

    def drift(t, y, args):
        traces.append(1)
        return args["rate"] * y

    sde = dsp.SDE(drift, lambda t, y, args: 1.0)
    for first, second in [({"steps": 9},) * 2, ({"dt": 0.05}, {"dt": 0.04})]:
        dsp.solve(sde, 1.0, [0, 0.5, 1], KEY, args={"rate": 1.0}, **first)
        before = len(traces)
        dsp.solve(sde, 2, [1, 1.1, 2.5], jr.key(1), args={"rate": -2.0}, **second)
        assert len(traces) == before


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps_and_checkpoints_cut_a_gradients():
    ts = np.linspace(0, 1, 100)
    few, many = (
        reserved(lambda key, n=n: solve(ts, key, steps=n).ys, KEY) for n in (10**6, 10**7)
    )
    assert many < 1.1 * few

    def gradient(steps, every):
        return jax.grad(
            lambda a: solve([0, 1], args=a, steps=steps, checkpoint_every=every).ys[1]
        )

    assert reserved(gradient(10**5, 300), 0.3) < 4 * reserved(gradient(10**4, 100), 0.3)


@pytest.mark.slow
@exhaustive_after_first("solver", [dsp.ShiftedODE(), dsp.Strang(), dfx.Euler()], ids=repr)
def test_the_estimated_error_is_within_a_factor_of_two(solver):
    sde = dsp.SDE(
        lambda t, y, args: jnp.sin(y), lambda t, y, args: jnp.cos(y), calculus="ito"
    )

    def run(key):
        options = {"steps": 16, "solver": solver}
        coarse = dsp.solve(sde, 1.0, [0, 1], key, estimate_error=True, **options)
        fine = dsp.solve(sde, 1.0, [0, 1], dsp.LevyGrid(0, 1, 1 / 16, (), key), steps=256)
        plain = dsp.solve(sde, 1.0, [0, 1], key, **options)
        return coarse.stats["error"], coarse.ys - fine.ys, coarse.ys - plain.ys

    estimated, true, change = jax.vmap(run)(keys(500))
    assert 1 / 2 < rms(estimated) / rms(true) < 2 and not change.any()


def test_a_path_that_blows_up_says_so_and_the_rest_are_kept():
    sde = dsp.SDE(lambda t, y, args: y**3, lambda t, y, args: 1.0)
    with pytest.warns(RuntimeWarning, match="left the finite numbers") as warned:
        solution = dsp.solve(sde, 0.0, [0, 2], keys(100), steps=200)
    is_finite = np.isfinite(solution.ys[:, 1])
    assert f"{np.sum(~is_finite)} of 100 paths" in str(warned[0].message)
    assert 0 < is_finite.sum() < 100
    assert np.all((solution.result == dfx.RESULTS.successful) == is_finite)
    assert np.all((solution.result == dfx.RESULTS.nonfinite) == ~is_finite)


def test_a_progress_meter(capsys):
    shown = solve(TS, steps=256, progress_meter=dfx.TextProgressMeter()).ys
    jax.effects_barrier()
    assert capsys.readouterr().out.count("%") > 20
    assert_close(shown, solve(TS, steps=256).ys)


@pytest.mark.exhaustive
def test_it_works_inside_the_estimators():
    def payoff(bm, dt):
        return solve([0, 1], bm, dt=dt).ys[1]

    span = {"t0": 0, "t1": 1}
    for estimate in (
        dsp.monte_carlo(lambda key: payoff(key, 0.1), KEY, 10_000),
        dsp.quasi_monte_carlo(payoff, KEY, 4096, dt=0.1, **span),
        dsp.multilevel_monte_carlo(payoff, KEY, 0.01, **span),
    ):
        assert abs(estimate.mean - np.exp(0.3)) < 4.5 * estimate.standard_error
    study = dsp.convergence_study(
        GBM.terms,
        {"solve": payoff},
        0,
        1,
        1.0,
        key=KEY,
        reference=lambda bm, dt: exact(bm, jnp.arange(2.0))[1],
    )
    assert study.orders["solve"] > 1.35


@pytest.mark.slow
def test_a_wrapper_is_not_ignored():
    sde = dsp.SDE(lambda t, y, args: -20 * y, lambda t, y, args: 1.0)
    tree, solver = dsp.LevyTree(0, 1, None, (), KEY), dsp.ShiftedRalston()
    wrapped = dsp.solve(sde, 1.0, [0, 1], tree, steps=4, solver=dsp.Substeps(solver, 8))
    assert_close(
        wrapped.ys, dsp.solve(sde, 1.0, [0, 1], tree, steps=32, solver=solver).ys
    )
