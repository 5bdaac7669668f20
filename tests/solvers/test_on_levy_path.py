import diffrax as dfx
import jax
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import KEY, OSCILLATOR, assert_close, assert_mean, final, keys, sde

WALK = sde(lambda t, y, args: 0.0, lambda t, y, args: 1.0)


def tree(key=KEY):
    return dfx.VirtualBrownianTree(0, 2, 1e-3, (), key)


@pytest.mark.slow
def test_it_is_the_solver_on_a_grid_of_the_trees_key():
    grid = dsp.LevyGrid(0, 2, 2 / 7, (), tree().key)
    expected = final(OSCILLATOR(grid), dsp.ShiftedRalston(), 1.0, 2 / 7, t1=2.0)
    solver = dsp.OnLevyPath(dsp.ShiftedRalston(), 0.3)
    assert_close(final(OSCILLATOR(tree()), solver, 1.0, 2 / 7, t1=2.0), expected)
    with pytest.raises(ValueError, match="OnLevyPath"):
        final(OSCILLATOR(tree()), dsp.ShiftedRalston(), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver, controller",
    [
        (dsp.OnLevyPath(dsp.ShiftedRalston(), 0.25), dfx.ConstantStepSize()),
        (dsp.OnLevyPath(dsp.ShiftedRalston()), dfx.PIDController(1e-3, 1e-3)),
        (dsp.OnLevyPath(dfx.ShARK(), 0.25), dfx.ConstantStepSize()),
    ],
)
def test_legs_on_one_tree_have_independent_noise(solver, controller):
    def leg(key, t0):
        return final(
            WALK(tree(key)), solver, 0.0, 0.25, t0, t0 + 1, stepsize_controller=controller
        )

    legs = jax.vmap(jax.vmap(leg, (None, 0)), (0, None))(keys(4000), np.arange(2.0))
    assert_mean(legs[:, :, None] * legs[:, None], np.eye(2))
