"""Every solver, with the options of `diffeqsolve`."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optimistix as optx
import pytest

import diffrax_splitting as dsp

from ..helpers import (
    KEY,
    MAIN,
    SOLVERS,
    Wave,
    assert_close,
    assert_mean,
    final,
    keys,
    problem,
    sde,
)

EACH = pytest.mark.parametrize("name", SOLVERS)
# One of each implementation of a step: the rest differ only in their path.
FAMILIES = pytest.mark.parametrize("name", [*MAIN, "StrangLogODE", "HestonSplitting"])


def smooth(name):
    terms, y0, shape = problem(name)
    return terms(Wave.of_shape(shape)), SOLVERS[name], y0


def at(ys, index):
    return jax.tree.map(lambda y: y[index], ys)


@pytest.mark.quick
@FAMILIES
def test_float32_with_x64_off_agrees_with_float64(name):
    def solve():
        terms, y0, shape = problem(name)
        return final(terms(dsp.LevyGrid(0, 1, 0.25, shape, KEY)), SOLVERS[name], y0)

    with jax.enable_x64(False):
        single = solve()
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} == {"float32"}
    assert_close(single, solve(), 1e-5)


@EACH
def test_float32_state_stays_so_with_x64_on(name):
    terms, y0, shape = problem(name)
    bm = dsp.LevyTree(0.0, 1.0, None, jax.ShapeDtypeStruct(shape, jnp.float32), KEY)
    y0, dt, t0, t1 = jax.tree.map(jnp.float32, (y0, 0.25, 0, 1))
    ys = eqx.filter_eval_shape(final, terms(bm), SOLVERS[name], y0, dt, t0, t1)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(ys)} == {"float32"}


@FAMILIES
def test_a_batch_equals_a_loop(name):
    """Over keys, `y0`, parameters and `t1` at once. One has `t0 == t1`."""

    def solve(key, scale, p, t1):
        terms, y0, shape = problem(name, p)
        y0 = jax.tree.map(lambda y: scale * y, y0)
        return final(
            terms(dsp.LevyGrid(0, 1, 0.25, shape, key)), SOLVERS[name], y0, t1=t1
        )

    legacy_keys = jr.split(jr.PRNGKey(0), 4)
    t1 = jnp.array([1.0, 0.6, 0.75 + 2e-15, 0.0])
    inputs = legacy_keys, jnp.linspace(1, 2, 4), jnp.linspace(1, 0.7, 4), t1
    batch, one = jax.vmap(solve)(*inputs), jax.jit(solve)
    for i in range(4):
        assert_close(at(batch, i), one(*at(inputs, i)))
    assert_close(at(batch, 3), jax.tree.map(lambda y: 2 * y, problem(name)[1]))


@FAMILIES
def test_saving_resuming_and_step_to(name):
    terms, solver, y0 = smooth(name)
    subs = [
        dfx.SubSaveAt(steps=True),
        dfx.SubSaveAt(ts=jnp.array([0.125, 0.5]), fn=lambda t, y, args: (t, y)),
    ]
    saveat = dfx.SaveAt(subs=subs, dense=True)
    whole = dfx.diffeqsolve(terms, solver, 0, 1, 0.25, y0, saveat=saveat, max_steps=4)
    steps, (_, chosen) = whole.ys
    assert_close(at(chosen, 1), at(steps, 1))
    assert_close(at(chosen, 0), jax.tree.map(lambda a, b: (a + b[0]) / 2, y0, steps))
    assert_close(whole.evaluate(0.75), at(steps, 2))

    saveat = dfx.SaveAt(t1=True, solver_state=True, controller_state=True, made_jump=True)
    first = dfx.diffeqsolve(terms, solver, 0, 0.5, 0.25, y0, saveat=saveat)
    states = {
        x: getattr(first, x) for x in ("solver_state", "controller_state", "made_jump")
    }
    assert_close(final(terms, solver, at(first.ys, 0), t0=0.5, **states), at(steps, 3))

    step_to = dfx.StepTo(np.linspace(0, 1, 5))
    assert_close(
        final(terms, solver, y0, None, stepsize_controller=step_to), at(steps, 3)
    )


@FAMILIES
def test_an_event_with_a_root_finder_and_a_progress_meter(name, capsys):
    terms, solver, y0 = smooth(name)
    event = dfx.Event(lambda t, y, args, **_: t - 0.6, optx.Newton(1e-10, 1e-10))
    options = {"event": event, "progress_meter": dfx.TextProgressMeter()}
    solution = dfx.diffeqsolve(terms, solver, 0, 1, 0.25, y0, **options)
    jax.effects_barrier()
    assert solution.result == dfx.RESULTS.event_occurred
    assert_close(solution.ts[0], 0.6, 1e-9)
    assert "%" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["HighOrderStrang", "ShiftedRalston", "CIRSplitting"])
def test_python_numbers_numpy_arrays_and_shapes(name):
    solver, bm = SOLVERS[name], Wave.of_shape(())

    def terms(a, b):
        if name == "CIRSplitting":
            return dsp.CIR(a, b, a).terms(bm)
        return sde(lambda t, y, args: b - y, lambda t, y, args: a * jnp.ones_like(y))(bm)

    one, two = jnp.array(1.0), jnp.array(2.0)
    expected = final(terms(one, two), solver, one, one, one - 1, two)
    assert_close(final(terms(1, 2), solver, 1, 1, 0, 2), expected)
    vector = final(
        terms(np.float64(1), np.array(2.0)), solver, np.ones(1), 1, 0, np.array(2.0)
    )
    assert vector.shape == (1,)
    assert_close(vector[0], expected)


@pytest.mark.parametrize(
    "name", [x for x in SOLVERS if x not in ("LieTrotter", "HestonSplitting")]
)
def test_there_and_back_returns_to_the_start(name):
    terms, y0, shape = problem(name)

    @jax.jit
    @jax.vmap
    def miss(key, dt):
        sde = terms(dsp.LevyGrid(0, 1, 1 / 128, shape, key))

        def leg(y, span):
            t0, t1 = span
            return final(sde, SOLVERS[name], y, dt * (t1 - t0), t0, t1), None

        start = jax.tree.map(lambda y: jnp.asarray(y, float), y0)
        back, _ = jax.lax.scan(leg, start, jnp.array([[0.0, 1.0], [1.0, 0.0]]))
        return jnp.linalg.norm(jnp.ravel(jnp.array(back) - jnp.array(y0)))

    coarse, fine = (miss(keys(50), jnp.full(50, dt)).mean() for dt in (1 / 8, 1 / 128))
    # A sixteenth of the step, at order 1 or more. Exact flows leave only rounding.
    assert fine < max(coarse / 12, 1e-12)


@pytest.mark.parametrize("name", MAIN)
def test_on_diffraxs_paths_the_law_is_that_on_ours(name):
    terms, y0, shape = problem(name)
    area = dfx.SpaceTimeTimeLevyArea if name == "SORT" else dfx.SpaceTimeLevyArea

    def moments(make):
        def solve(key):
            y = final(
                terms(make(key)), SOLVERS[name], y0, 1 / 8, adjoint=dfx.ForwardMode()
            )
            y = jax.tree.leaves(y)[0]
            return jnp.stack([y, y**2])

        return np.asarray(jax.vmap(solve)(keys(10_000)))

    ours = moments(lambda key: dsp.LevyGrid(0, 1, 1 / 8, shape, key))
    tree = moments(lambda key: dfx.VirtualBrownianTree(0, 1, 1 / 16, shape, key, area))
    assert_mean(tree - ours, 0)
    assert_mean(moments(lambda key: dfx.UnsafeBrownianPath(shape, key, area)) - ours, 0)


def test_the_swing_from_two_halves_is_the_paths_own():
    def solve(area):
        terms, y0, _ = problem("HighOrderStrang")
        bm = dsp.LevyGrid(0, 1, 0.25, (), KEY, area)
        return final(terms(bm), dsp.HighOrderStrang("swing"), y0)

    class Opaque(Wave):
        levy_area = dfx.SpaceTimeLevyArea
        shape = jax.ShapeDtypeStruct((), jnp.float64)

        def evaluate(self, t0, t1=None, left=True, use_levy=False):
            return self.weights.evaluate(t0, t1, left, use_levy)

    terms, y0, _ = problem("HighOrderStrang")
    bm = Opaque(dsp.LevyGrid(0, 1, 0.25, (), KEY, dfx.SpaceTimeLevyArea))
    assert_close(
        final(terms(bm), dsp.HighOrderStrang(), y0), solve(dsp.LevyAreaWithSwing)
    )


@EACH
def test_citation_and_calculus(name, capsys):
    solver = SOLVERS[name]
    for cited in (solver, dfx.HalfSolver(solver)):
        dfx.citation(solver=cited)
        assert "arXiv:2210.17543" in capsys.readouterr().out
    dfx.citation(solver=dfx.Heun())
    assert "2210.17543" not in capsys.readouterr().out
    is_ito = name in ("CIRSplitting", "HestonSplitting")
    assert isinstance(solver, dfx.AbstractItoSolver) == is_ito
    assert isinstance(solver, dfx.AbstractStratonovichSolver) != is_ito
