"""Slow steps warn once, with the line to write. Fast ones never do."""

import re
import warnings

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._brownian.positions import Row, find_cell

from ..helpers import KEY, OSCILLATOR, final

pytestmark = pytest.mark.quick
GRID, TREE, DYADIC = dsp.LevyGrid, dsp.LevyTree, dsp.DyadicController(0, 1e-3)


def said(bm, dt, t0=0.0, t1=1.0, controller=None):
    options = {"stepsize_controller": controller or dfx.ConstantStepSize()}
    with warnings.catch_warnings(record=True, action="always") as caught:
        terms, solver = OSCILLATOR(bm), dsp.ShiftedEuler()
        eqx.filter_eval_shape(final, terms, solver, 1.0, dt, t0, t1, **options)
    return [str(x.message) for x in caught]


@pytest.mark.parametrize(
    "path, layout, solve, line",
    [
        (GRID, (0, 1, 0.03), (0.03,), "LevyGrid(0, 1, 1 / 34, shape, key)"),
        (GRID, (0, 1, 0.03), (-0.03, 1.0, 0.0), "dt0=-1 / 34"),
        (GRID, (0, 1, 0.1), (0.01,), "LevyGrid(0, 1, 0.01, shape, key)"),
        (GRID, (0, 1, 0.1), (0.1, 0.03, 0.93), "LevyGrid(0.03, 0.93, 0.1, shape, key)"),
        (TREE, (0, 1, None), (0.01,), "LevyGrid(0, 1, 0.01, shape, key)"),
        (
            TREE,
            (0, 3, None),
            (None, 0.0, 1.0, DYADIC),
            "LevyTree(0, 1, None, shape, key)",
        ),
        (
            GRID,
            (0, 1, 0.03),
            (None, 0.0, 1.0, DYADIC),
            "LevyTree(0, 1, None, shape, key)",
        ),
    ],
)
def test_slow_forms(path, layout, solve, line):
    [message] = said(path(*layout, (), KEY), *solve)
    assert line in message
    advice = re.search(r"`(Levy\w+\(.*?\))`", message)[1]
    bm = eval(advice, vars(dsp), {"shape": (), "key": KEY})
    dt = re.search("and `dt0=(.*?)`", message)
    assert not said(bm, dt and eval(dt[1]), *solve[1:])


@pytest.mark.parametrize("x64", [False, True])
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
    assert "a finite `t1`, or 2**-7" in message
