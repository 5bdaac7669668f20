"""Slow steps warn, with the line to write. Fast ones never do."""

import re
import warnings

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._brownian.positions import Row, find_cell

from ..cases import exhaustive_after_first
from ..helpers import KEY, OSCILLATOR, final

pytestmark = pytest.mark.quick
GRID, TREE, DYADIC = dsp.LevyGrid, dsp.LevyTree, dsp.DyadicController(0, 1e-3)


def said(bm, dt, t0=0.0, t1=1.0, controller=None, solver=None, **options):
    options["stepsize_controller"] = controller or dfx.ConstantStepSize()
    with warnings.catch_warnings(record=True, action="always") as caught:
        solver = solver or dsp.ShiftedEuler()
        # Arrays, so that like cases share one compiled solve.
        bm, dt, t0, t1 = jax.tree.map(
            lambda x: (
                jnp.asarray(x, jnp.result_type(x, float))
                if isinstance(x, int | float)
                else x
            ),
            (bm, dt, t0, t1),
        )
        options |= {"max_steps": 400, "throw": False, "adjoint": dfx.ForwardMode()}
        final(OSCILLATOR(bm), solver, 1.0, dt, t0, t1, **options).block_until_ready()
    return sorted({str(x.message) for x in caught})


@pytest.mark.parametrize(
    "path, layout, solve, line",
    [
        (GRID, (0, 1, 0.03), (0.03,), "LevyGrid(0, 1, 1 / 34, shape, key)"),
        (GRID, (0, 1, 0.03), (-0.03, 1.0, 0.0), "dt0=1 / 34"),
        (GRID, (0, 1, 0.1), (0.01,), "LevyGrid(0, 1, 0.01, shape, key)"),
        (GRID, (0, 1, 0.1), (0.1, 0.03, 0.93), "a grid that starts where the solve does"),
        (TREE, (0, 1, None), (0.01,), "LevyGrid(0, 1, 0.01, shape, key)"),
        (TREE, (0, 3, None), (None, 0.0, 1.0, DYADIC), "over the solve's own span"),
    ],
)
def test_slow_forms(path, layout, solve, line):
    messages = said(path(*layout, (), KEY), *solve)
    assert messages and all(line in message for message in messages)
    if "Levy" in line:
        advice, dt = re.search("`(LevyGrid.*?)` and `dt0=(.*?)`", messages[0]).groups()
        assert not said(eval(advice, vars(dsp), {"shape": (), "key": KEY}), eval(dt))


def test_diffraxs_solvers_and_a_traced_end_are_warned_too():
    [message] = said(GRID(0, 0.53, 0.05, (), KEY), 0.05, t1=0.53, solver=dfx.Heun())
    assert "use `solve`" in message and "0.53 / 11" in message


@pytest.mark.slow
def test_the_advice_for_given_increments_keeps_them(float32):
    [message] = said(GRID.from_increments(0, 1, jnp.zeros(100), KEY), 1 / 70)
    assert "their length, 0.01, " in message and "LevyGrid(" not in message


def test_saved_times_inside_steps():
    bm = GRID(0, 1, 1 / 16, (), KEY)
    [message] = said(bm, 1 / 16, saveat=dfx.SaveAt(ts=np.linspace(0, 1, 100)))
    assert "saved times" in message and "`solve`" in message and "from_times" in message
    assert not said(bm, 1 / 16, saveat=dfx.SaveAt(ts=np.arange(100) / 128))


def test_saved_times_that_are_just_fewer_than_the_steps():
    """The first step then holds none of them."""
    saveat = dfx.SaveAt(ts=np.linspace(0, 1, 100))
    [message] = said(GRID(0, 1, 0.01, (), KEY), 0.01, saveat=saveat)
    assert "saved times" in message


@pytest.mark.slow
@exhaustive_after_first("x64", [False, True])
def test_fast_forms(x64):
    with jax.enable_x64(x64):
        for layout, solve in [
            ((0, 1, 0.01), (0.01,)),
            ((0, 1, 0.03), (0.03, 0.0, 0.99)),
            ((0, 1, 1 / 252), (-2 / 252, 1.0, 0.0)),
            ((0, np.inf, 0.1), (0.05, 0.3, 7.0)),
            ((0, np.inf, 0.125), (0.125, 0.0, np.inf)),
            ((100, 101, 0.1), (0.1, 100.0, 101.0)),
        ]:
            assert not said(GRID(*layout, (), KEY), *solve)
        assert not said(TREE(0, 6.3, None, (), KEY), 0.01, 0.0, 6.3, DYADIC)
        assert not said(
            TREE(0, 1, 1e-3, (), KEY), 0.01, controller=dfx.PIDController(0, 1)
        )


def test_an_endless_solve_stays_on_the_grid_or_says_why_not():
    ts, row = np.cumsum(np.full(10**6, 0.01)), Row(*jnp.array([0, np.inf, 0.01]))
    cells, is_cell = find_cell(row, jnp.array(ts[:-1]), jnp.array(ts[1:]), 2.0**-52)
    assert is_cell.all() and cells[-1] == 10**6 - 1
    assert not said(GRID(0, np.inf, 0.01, (), KEY), 0.01, t1=np.inf)
    with jax.enable_x64(False):
        [message] = said(GRID(0, np.inf, 0.01, (), KEY), 0.01, t1=np.inf)
    assert "a power of two" in message


def test_a_query_on_another_range_is_not_compiled_again(caplog):
    GRID(0.0, 1.0, 0.25, (), KEY).evaluate(0.1, 0.2)
    with jax.log_compiles():
        GRID(-1.0, 3.5, 0.5, (), KEY).evaluate(0.3, 2.0)
    assert "Compiling" not in caplog.text


def test_steps_of_many_lengths_give_one_warning():
    bm = TREE(0, 1, None, (), KEY)
    [message] = {x for t1 in np.sqrt([0.3, 0.5, 0.7]) for x in said(bm, 0.05, t1=t1)}
    assert "use `solve`" in message and "`tol` under `PIDController`" in message
