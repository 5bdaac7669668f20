"""Every solver, with the options of `diffeqsolve`."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import diffrax_splitting as dsp

from ..cases import by_solver
from ..helpers import (
    DISTINCT,
    KEY,
    MAIN,
    SOLVERS,
    Wave,
    assert_close,
    assert_mean,
    final,
    keys,
    langevin,
    problem,
    sde,
)

EACH = pytest.mark.parametrize("name", DISTINCT)


def smooth(name):
    terms, y0, shape = problem(name)
    return terms(Wave.of_shape(shape)), SOLVERS[name], y0


def at(ys, index):
    return jax.tree.map(lambda y: y[index], ys)


@EACH
def test_float32_state_stays_so_with_x64_on(name):
    terms, y0, shape = problem(name)
    bm = dsp.LevyTree(0.0, 1.0, None, jax.ShapeDtypeStruct(shape, jnp.float32), KEY)
    y0, dt, t0, t1 = jax.tree.map(jnp.float32, (y0, 0.25, 0, 1))
    ys = eqx.filter_eval_shape(final, terms(bm), SOLVERS[name], y0, dt, t0, t1)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(ys)} == {"float32"}


@pytest.mark.slow
@by_solver("name", DISTINCT)
def test_saving_resuming_and_step_to(name):
    terms, solver, y0 = smooth(name)
    subs = [
        dfx.SubSaveAt(steps=True),
        dfx.SubSaveAt(ts=jnp.array([0.125, 0.5]), fn=lambda t, y, args: (t, y)),
    ]
    states = ("solver_state", "controller_state", "made_jump")
    saveat = dfx.SaveAt(subs=subs, dense=True, **dict.fromkeys(states, True))
    whole, first = (
        dfx.diffeqsolve(terms, solver, 0, t1, 0.25, y0, saveat=saveat, max_steps=4)
        for t1 in jnp.array([1.0, 0.5])
    )
    steps, (_, chosen) = whole.ys
    assert_close(at(chosen, 1), at(steps, 1))
    # Half of a step of `Substeps` is one step of its solver.
    halfway = final(terms, getattr(solver, "solver", solver), y0, 0.125, t1=0.125)
    assert_close([at(chosen, 0), whole.evaluate(0.125)], [halfway] * 2)
    assert_close(whole.evaluate(0.75), at(steps, 2))

    saved = {state: getattr(first, state) for state in states}
    assert_close(final(terms, solver, at(first.ys[0], 1), t0=0.5, **saved), at(steps, 3))

    step_to = dfx.StepTo(np.linspace(0, 1, 5))
    assert_close(
        final(terms, solver, y0, None, stepsize_controller=step_to), at(steps, 3)
    )


@pytest.mark.slow
@by_solver("name", DISTINCT)
def test_an_event_with_a_root_finder_and_a_progress_meter(name, capsys):
    terms, solver, y0 = smooth(name)
    event = dfx.Event(lambda t, y, args, **_: t - 0.6, optx.Newton(1e-10, 1e-10))
    options = {"event": event, "progress_meter": dfx.TextProgressMeter()}
    solution = dfx.diffeqsolve(terms, solver, 0, 1, 0.25, y0, **options)
    jax.effects_barrier()
    assert solution.result == dfx.RESULTS.event_occurred
    assert_close(solution.ts[0], 0.6, 1e-9)
    assert "%" in capsys.readouterr().out


@pytest.mark.slow
@by_solver("name", DISTINCT)
def test_python_integers_and_numpy_arrays(name):
    solver, bm = SOLVERS[name], Wave.of_shape(problem(name)[2])

    def written_with(number, state):
        one, two, y0 = number(1), number(2), state(1)
        if name == "SORT":
            return langevin(two, one, lambda x, args: x)(bm), (y0, y0)
        if name == "CIRSplitting":
            return dsp.CIR(one, two, one).terms(bm), y0
        if name == "HestonSplitting":
            return dsp.Heston(two, one, one, -one, one).terms(bm), (y0, y0)
        return sde(lambda t, y, args: two - y, lambda t, y, args: state(2))(bm), y0

    def of_jax(x):
        return jnp.asarray(x, float)

    terms, y0 = written_with(of_jax, of_jax)
    state = solver.init(terms, 0.0, 1.0, y0, None)
    expected = solver.step(terms, 0.0, 1.0, y0, None, state, False)[0]

    terms, y0 = written_with(int, int)
    assert_close(final(terms, solver, y0, 1, 0, 1), expected)

    # The state of Heston has one shape, and Langevin noise has the state's.
    shape = () if name == "HestonSplitting" else (1,)
    bm = Wave.of_shape(shape) if name == "SORT" else bm
    terms, y0 = written_with(np.float64, lambda x: np.full(shape, float(x)))
    actual = final(terms, solver, y0, np.float64(1), np.array(0.0), np.array(1.0))
    assert {leaf.shape for leaf in jax.tree.leaves(actual)} == {shape}
    assert_close(jax.tree.map(jnp.squeeze, actual), expected)


@pytest.mark.exhaustive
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


@pytest.mark.slow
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


@pytest.mark.parametrize("name", SOLVERS)
def test_citation_and_calculus(name, capsys):
    solver = SOLVERS[name]
    for cited in (solver, dfx.HalfSolver(solver)):
        dfx.citation(solver=cited)
        assert "arXiv:2210.17543" in capsys.readouterr().out
    dfx.citation(solver=dfx.Heun())
    assert "2210.17543" not in capsys.readouterr().out
    models = ("CIRSplitting", "HestonSplitting")
    is_ito = name in (*models, "ItoRungeKutta", "ShiftedMidpoint")
    assert isinstance(solver, dfx.AbstractItoSolver) == is_ito
    assert isinstance(solver, dfx.AbstractStratonovichSolver) != is_ito
