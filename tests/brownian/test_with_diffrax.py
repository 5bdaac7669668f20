"""Diffrax's solvers on our paths."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first
from ..helpers import (
    KEY,
    NONLINEAR,
    OSCILLATOR,
    assert_mean,
    final,
    keys,
    langevin,
    sde,
    slope,
)

LANGEVIN = langevin(1.0, 1.0, lambda x, args: x + jnp.sin(x))
GBM = sde(lambda t, y, args: y / 4, lambda t, y, args: y / 2)
CASES = {
    "ito": (GBM, 1.0, None, {dfx.Euler: 0.5}),
    "additive": (
        OSCILLATOR,
        1.0,
        dsp.ShiftedRalston(),
        {dfx.ShARK: 1.5, dfx.GeneralShARK: 1.5},
    ),
    "general": (NONLINEAR, 1.0, dsp.HighOrderStrang(), {dfx.Heun: 1.0, dfx.SlowRK: 1.5}),
    "langevin": (LANGEVIN, (1.0, 0.0), dsp.SORT(), {dfx.ShOULD: 3.0, dfx.QUICSORT: 3.0}),
}


@pytest.mark.slow
@exhaustive_after_first(
    # Order 3 needs all of W, H and K to be right, so that case stands for the tree.
    "path, case",
    [(dsp.LevyTree if x == "langevin" else dsp.LevyGrid, x) for x in CASES],
)
def test_diffrax_solvers_keep_their_orders(path, case):
    terms, y0, reference, orders = CASES[case]
    # Not powers of two, so that the tree's steps are not its nodes.
    dts = 1 / np.array([20, 40, 80])

    def errors(key):
        bm = path(0.0, 1.0, 1 / 640, (), key)
        if reference is None:
            exact = jnp.exp(1 / 8 + bm.evaluate(0.0, 1.0) / 2)
        else:
            exact = final(terms(bm), reference, y0, 1 / 640)

        def at(dt):
            ys = [final(terms(bm), solver(), y0, dt) for solver in orders]
            return [jnp.sum((jnp.array(y) - jnp.array(exact)) ** 2) for y in ys]

        return jax.lax.map(at, dts)

    squares = jax.jit(jax.vmap(errors))(keys(1000))
    for square, order in zip(squares, orders.values(), strict=True):
        assert abs(slope(dts, np.sqrt(square.mean(axis=0))) - order) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("path", [dsp.LevyGrid, dsp.LevyTree])
def test_steps_that_do_not_fit_the_grid_or_the_span(path):
    """`dt0=0.3` steps to 0.3, 0.5, 0.75 and 1."""
    terms = sde(lambda t, y, args: 0.0, lambda t, y, args: t)
    solve = jax.vmap(
        lambda key: final(
            terms(path(0, 1, 0.07, (), key)), dsp.ShiftedRalston(), 0.0, 0.3
        )
    )
    assert_mean(solve(keys(20_000)) ** 2, 1 / 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("path, steps", [(dsp.LevyGrid, 10**7), (dsp.LevyTree, 10**5)])
def test_a_long_solve_has_the_right_law_and_needs_no_more_memory(path, steps):
    """It sums the squares of its increments: 1 to within √(2 / steps)."""

    class QuadraticVariation(dfx.ControlTerm):
        def vf_prod(self, t, y, args, control):
            return control**2

    def compiled(steps):
        def solve():
            bm = path(0.0, 1.0, 1 / steps, (), KEY)
            term = QuadraticVariation(lambda t, y, args: 1.0, bm)
            return final(term, dsp.LieTrotter(), 0.0, 1 / steps, max_steps=steps)

        return jax.jit(solve).lower().compile()

    short, long = compiled(1000), compiled(steps)
    assert abs(long() - 1) < 4.5 * np.sqrt(2 / steps)
    sizes = [f.memory_analysis().temp_size_in_bytes for f in (short, long)]
    assert sizes[1] <= sizes[0] + 1024
