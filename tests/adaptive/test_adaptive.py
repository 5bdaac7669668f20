import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first, slow_after_first
from ..helpers import (
    KEY,
    NONLINEAR,
    assert_close,
    assert_mean,
    ito,
    keys,
    reserved,
    rms,
    root,
)

TS = np.array([0, 0.3, 0.3, 0.77, 1])
SMOOTH = ito(lambda y: jnp.sin(y) - y / 2, lambda y: 1 + jnp.cos(y) / 2)


@pytest.mark.slow
def test_the_error_follows_the_tolerance_at_any_saved_times():
    def fine(key):
        cells = np.unique(TS)
        ts = np.append(np.linspace(cells[:-1], cells[1:], 256, False).T, 1)
        bm = dsp.LevyGrid.from_times(TS, (), key)
        return dsp.solve(SMOOTH, 1.0, ts, bm, steps=768).ys[
            np.array([0, 256, 256, 512, 768])
        ]

    reference = jax.vmap(fine)(keys(50))
    for tolerance in (1e-3, 1e-4, 1e-5):
        solution = dsp.solve(SMOOTH, 1.0, TS, keys(50), rtol=0, atol=tolerance)
        assert tolerance / 10 < rms((solution.ys - reference)[:, -1]) < 3 * tolerance


@pytest.mark.exhaustive
def test_the_tolerance_holds_where_the_sde_magnifies_errors():
    """In Neal's funnel, against Diffrax's solver. A few paths hold most of the error."""

    def potential(x):
        return x[0] ** 2 / 18 + jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2

    def terms(bm):
        return dfx.MultiTerm(
            dfx.UnderdampedLangevinDriftTerm(
                1.0, 1.0, lambda x, _: jax.grad(potential)(x)
            ),
            dfx.UnderdampedLangevinDiffusionTerm(1.0, 1.0, bm),
        )

    def solve(key, **options):
        ys = dsp.solve(terms, (np.zeros(4), np.zeros(4)), [0, 5], key, **options).ys
        return jnp.concatenate([ys[0][1], ys[1][1]])

    def error(key):
        bm = dsp.LevyTree(0, 5, None, (4,), key)
        fine = solve(bm, steps=1024, solver=dfx.ShOULD())
        return solve(key, rtol=5e-4, atol=5e-4, shape=(4,)) - fine, fine

    errors, ends = jax.vmap(error)(keys(2048))
    assert rms(errors) < 3 * 5e-4 * (1 + rms(ends))


@pytest.mark.slow
@pytest.mark.parametrize(
    "sde, y0, tolerance, mean",
    [
        (ito(lambda y: y / 2, lambda y: y), 1.0, 1e-2, np.exp(0.5)),
        (
            ito(lambda y: 1 - y, lambda y: jnp.array([root(y), 1])),
            2.0,
            5e-2,
            1 + np.exp(-1),
        ),
        (dsp.CIR(1, 1, 1.5), 2.0, 1e-2, 1 + np.exp(-1)),
    ],
    ids=["smooth", "rough", "CIR"],
)
def test_adaptive_steps_add_no_bias(sde, y0, tolerance, mean):
    options = {"rtol": tolerance, "atol": tolerance}
    assert_mean(dsp.solve(sde, y0, [0, 1], keys(20_000), **options).ys[:, 1], mean)


@pytest.mark.exhaustive
def test_backwards_with_a_gradient_and_an_estimate_of_the_error():
    sde = dsp.SDE(lambda t, y, args: args * y, lambda t, y, args: y / 2, calculus="ito")

    def end(rate):
        options = {"rtol": 1e-6, "atol": 0, "max_steps": 200, "estimate_error": True}
        solution = dsp.solve(sde, 1.0, TS[::-1], KEY, args=rate, **options)
        return solution.ys[-1], solution.stats["error"][-1]

    exact = jnp.exp(1 / 8 - 0.3 - dsp.LevyGrid.from_times(TS, (), KEY).evaluate(0, 1) / 2)
    (value, error), gradient = jax.value_and_grad(end, has_aux=True)(0.3)
    assert_close((value, gradient), (exact, -exact), 1e-5)
    assert 0 < error < 1e-5


def test_the_controllers_steps_end_on_its_times():
    controller = dsp.DyadicController(0, 1e-3, per="solve", ts=[0.3, 0.77])
    terms = SMOOTH.terms(dsp.LevyGrid.from_times(TS, (), KEY))
    solution = dfx.diffeqsolve(
        *(terms, dsp.ItoRungeKutta(), 0, 1, None, 1.0),
        stepsize_controller=controller,
        saveat=dfx.SaveAt(steps=True),
    )
    ends = solution.ts[np.isfinite(solution.ts)]
    assert {0.3, 0.77, 1.0} <= set(ends.tolist())
    shares = np.log2(np.diff(ends[(ends >= 0.3) & (ends <= 0.77)]) / 0.47)
    assert_close(shares, np.round(shares), 1e-8)
    with pytest.raises(ValueError, match="'step' or 'solve'"):
        dsp.DyadicController(0, 1, per="path")


@pytest.mark.quick
def test_paths_that_share_lanes_each_have_their_own_solve():
    def solve(key):
        solution = dsp.solve(dsp.CIR(1, 1, 1.5), 1.0, TS, key, rtol=0, atol=1e-3)
        return solution.ys, solution.stats["num_steps"]

    ys, counts = solve(keys(300))
    assert int(counts.max()) > 3 * np.median(counts)
    for i in (0, 299, counts.argmax()):
        assert_close(solve(keys(300)[i]), (ys[i], counts[i]), 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("t0, t1", [(1, 0), (0, 0.7)])
def test_substeps_are_steps_of_their_solver_on_and_off_the_nodes(t0, t1):
    terms = NONLINEAR(dsp.LevyTree(0, 1, None, (), KEY))
    solvers = {2: dsp.Substeps(dsp.ShiftedODE("swing"), 4), 8: dsp.ShiftedODE("swing")}
    saveat = dfx.SaveAt(ts=[t0 + 0.3 * (t1 - t0), t1])
    ys = [
        dfx.diffeqsolve(terms, x, t0, t1, (t1 - t0) / n, 1.0, saveat=saveat).ys
        for n, x in solvers.items()
    ]
    assert_close(*ys, 1e-7)


@pytest.mark.slow
def test_the_values_are_those_of_diffeqsolve_with_substeps():
    terms = SMOOTH.terms(dsp.LevyGrid.from_times(TS, (), KEY))
    solver = dsp.Substeps(dsp.choose_solver(terms, 0.0, 1.0), 16, ts=TS)
    controller = dsp.DyadicController(1e-4, 1e-4, per="solve", ts=TS)
    options = {"stepsize_controller": controller, "saveat": dfx.SaveAt(ts=TS)}
    expected = dfx.diffeqsolve(terms, solver, 0, 1, 0.25, 1.0, **options)
    solution = dsp.solve(SMOOTH, 1.0, TS, KEY, rtol=1e-4, atol=1e-4)
    assert_close(solution.ys, expected.ys, 1e-10)
    assert solution.stats["num_steps"] == 16 * expected.stats["num_steps"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("is_declared", [False, True])
def test_errors_that_the_drift_damps_count_for_less(is_declared):
    """The state forgets within 1/1000 of the span. Its exact value is a sum."""
    drift = dsp.linear_drift(-1e3) if is_declared else lambda t, y, args: -1e3 * y
    sde, ts = dsp.SDE(drift, lambda t, y, args: 1.0), 1 - np.arange(2049) / 2**17

    def exact(key):
        bm = dsp.LevyTree(0, 1, None, (), key)
        inc = jax.vmap(lambda s, t: bm.evaluate(s, t, use_levy=True))(ts[1:], ts[:-1])
        return jnp.exp(-1e3 * (1 - ts[1:] - 2**-18)) @ (inc.W - 1e3 / 2**17 * inc.H)

    solution = dsp.solve(sde, 0.0, [0, 1], keys(40), rtol=0, atol=1e-3)
    assert 1e-4 < rms(solution.ys[:, 1] - jax.vmap(exact)(keys(40))) < 1e-2
    # A declared mode is resolved only just before it is saved.
    assert not is_declared or solution.stats["num_steps"].mean() < 300


@pytest.mark.slow
def test_a_path_that_runs_out_of_steps_says_so_and_leaves_the_others():
    def solve(tolerance):
        return dsp.solve(SMOOTH, 1.0, TS, KEY, rtol=0, atol=tolerance, max_steps=12)

    solution = jax.vmap(solve)(jnp.array([1e-1, 1e-8]))
    assert (solution.result == dfx.RESULTS.successful).tolist() == [True, False]
    assert (solution.result == dfx.RESULTS.max_steps_reached).tolist() == [False, True]
    assert np.isfinite(solution.ys[:, -1]).tolist() == [True, False]


def test_misuse_of_substeps():
    with pytest.raises(TypeError, match="one of this package's.*HalfSolver"):
        dsp.Substeps(dfx.Heun())
    with pytest.raises(ValueError, match="power of two, such as 8; got 6"):
        dsp.Substeps(dsp.Strang(), 6)


@pytest.mark.exhaustive
@pytest.mark.default_flags
def test_a_batchs_gradient_in_float32_and_a_progress_meter(float32):
    def mean(rate, **options):
        sde = dsp.SDE(dsp.linear_drift(rate), lambda t, y, args: y / 2, calculus="ito")
        ys = dsp.solve(sde, 1.0, [0, 1], keys(200), rtol=1e-3, atol=0, **options).ys
        return ys[:, 1].mean()

    # Each path is exp(rate) times a factor of its noise.
    value, gradient = jax.value_and_grad(mean)(0.3)
    assert gradient.dtype == np.float32
    assert_close(gradient, value, 1e-3)
    assert_close(mean(0.3, progress_meter=dfx.TextProgressMeter()), value, 1e-4)


@pytest.mark.slow
def test_a_second_term_keeps_the_noise_of_its_own_tree():
    tree = dsp.LevyTree(0, 1, None, (), jax.random.key(1))

    def terms(bm):
        own = dfx.ControlTerm(lambda t, y, args: jnp.array([1.0, 0]), bm)
        return dfx.MultiTerm(
            own, dfx.ControlTerm(lambda t, y, args: jnp.array([0, 1.0]), tree)
        )

    ys = dsp.solve(
        terms, np.zeros(2), [0, 0.3, 1], KEY, shape=(), rtol=1e-3, atol=1e-3
    ).ys
    assert_close(ys[1:, 1], np.array([tree.evaluate(0, 0.3), tree.evaluate(0, 1)]), 1e-6)


@slow_after_first("solver", [None, dsp.ShiftedRalston()], ids=["default", "Ralston"])
def test_dt_caps_the_step_so_that_a_pulse_is_found(solver):
    def pulse(t, y, args):
        return jnp.where((t >= 3.3) & (t <= 3.31), 100.0, 0.0)

    sde = dsp.SDE(pulse, lambda t, y, args: 0.0)
    ys = dsp.solve(
        sde, 0.0, [0, 10], KEY, dt=0.01, rtol=1e-4, atol=1e-4, solver=solver
    ).ys
    assert abs(ys[1] - 1) < 3 * 2e-4


@pytest.mark.slow
def test_the_overshoot_of_a_diffusion_that_stops_falls_with_the_tolerance():
    sde = ito(lambda y: 0.0, lambda y: jnp.where(y > 0, 1.0, 0.0))
    for tolerance in (1e-2, 1e-4):
        ys = dsp.solve(sde, 0.5, [0, 1], keys(1000), rtol=tolerance, atol=tolerance).ys
        assert ys.min() > -10 * tolerance
        assert_mean(ys[:, 1], 0.5)


@pytest.mark.slow
def test_a_batchs_gradient_through_a_custom_vjp_and_its_memory():
    @jax.custom_vjp
    def times(rate, y):
        return rate * y

    times.defvjp(
        lambda rate, y: (rate * y, (rate, y)), lambda kept, x: (x * kept[1], x * kept[0])
    )
    sde = dsp.SDE(
        lambda t, y, args: times(args, y), lambda t, y, args: y / 2, calculus="ito"
    )

    def mean(rate, key):
        return (
            dsp.solve(sde, 1.0, [0, 1], key, args=rate, rtol=1e-3, atol=0).ys[:, 1].mean()
        )

    value, gradient = jax.value_and_grad(mean)(0.3, keys(300))
    assert_close(gradient, value, 1e-3)
    assert reserved(jax.grad(mean), 0.3, keys(10_000)) < 300e6


@pytest.mark.slow
def test_a_chemical_langevin_equation_finishes_with_the_mean_of_its_rate_equations():
    changes, rates = np.array([[-1.0, 0], [1, -1]]), np.array([1.0, 2.0])
    sde = ito(lambda y: changes @ (rates * y), lambda y: changes * root(rates * y)[None])
    ys = dsp.solve(sde, np.array([100.0, 20]), [0, 1], keys(500), rtol=1e-3, atol=1e-3).ys
    assert_mean(ys[:, 1], [100 / np.e, 100 / np.e - 80 / np.e**2])


@pytest.mark.slow
@exhaustive_after_first(
    "solver", [dfx.ShARK(), dfx.HalfSolver(dfx.Heun())], ids=["ShARK", "HalfSolver"]
)
def test_diffraxs_solvers_adapt_too(solver):
    sde = dsp.SDE(lambda t, y, args: jnp.sin(y), lambda t, y, args: 0.5)
    fine = dsp.solve(sde, 1.0, [0, 1], dsp.LevyTree(0, 1, None, (), KEY), steps=256).ys
    assert_close(
        dsp.solve(sde, 1.0, [0, 1], KEY, rtol=0, atol=1e-3, solver=solver).ys, fine, 3e-3
    )


@pytest.mark.slow
def test_the_controller_takes_the_steps_of_solve():
    sde = dsp.SDE(lambda t, y, args: y - y**3, lambda t, y, args: 0.7)
    solver = dsp.ShiftedRalston()

    def both(key):
        tree = dsp.LevyTree(0, 4, None, (), key)
        theirs = dfx.diffeqsolve(
            sde.terms(tree),
            dsp.Substeps(solver, 16, ts=[0, 4]),
            *(0, 4, 1.0, 0.5),
            stepsize_controller=dsp.DyadicController(1e-3, 1e-3, per="solve"),
        )
        return theirs, dsp.solve(
            sde, 0.5, [0, 4], tree, rtol=1e-3, atol=1e-3, solver=solver
        )

    theirs, ours = jax.vmap(both)(keys(20))
    assert len(set(ours.stats["num_steps"].tolist())) > 3
    assert_close(16 * theirs.stats["num_steps"], ours.stats["num_steps"])
    assert_close(theirs.ys[:, -1], ours.ys[:, -1])


def test_tolerances_ask_for_dt_if_after_step_decides_by_the_state():
    def reset(t, y, args):
        return jnp.where(y > 1, 0, y)

    def solve(**dt):
        return dsp.solve(
            SMOOTH, 0.0, [0, 1], KEY, rtol=0.1, atol=0.1, after_step=reset, **dt
        )

    with pytest.warns(UserWarning, match="timing of `after_step`.*`dt`"):
        jax.eval_shape(solve)
    jax.eval_shape(lambda: solve(dt=0.01))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The solve failed")
def test_a_failed_solve_returns_under_a_derivative_without_jit():
    def end(y0):
        options = {"rtol": 1e-12, "atol": 1e-12, "max_steps": 32}
        solution = dsp.solve(SMOOTH, y0, [0, 1], KEY, **options)
        return solution.ys[0], solution.result

    _, slope, result = jax.jvp(end, (0.5,), (1.0,), has_aux=True)
    assert slope == 1 and result == dfx.RESULTS.max_steps_reached
