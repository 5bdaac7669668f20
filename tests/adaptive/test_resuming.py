"""A solve in legs, each from the saved states of the last."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first
from ..helpers import KEY, SOLVERS, Wave, assert_close, problem

STATES = ("solver_state", "controller_state", "made_jump")
SUBS = [dfx.SubSaveAt(steps=True), dfx.SubSaveAt(t1=True)]
SAVEAT = dfx.SaveAt(subs=SUBS, **dict.fromkeys(STATES, True))
DYADIC = dsp.DyadicController(0, 1e-4)
RULE = dsp.RuleController(lambda t, y, args: 0.01 + jax.tree.leaves(y)[0] ** 2 / 30)


def in_legs(terms, solver, controller, y, times, dt0):
    """The times of all steps, and the last state."""
    ts, states = [], {}
    for t0, t1 in zip(times[:-1], times[1:], strict=True):
        t0, t1, dt, y = jax.tree.map(lambda x: np.asarray(x, float), (t0, t1, dt0, y))
        options = {"stepsize_controller": controller, "saveat": SAVEAT} | states
        dt = None if dt is None else np.asarray(np.sign(t1 - t0) * dt)
        leg = dfx.diffeqsolve(terms, solver, t0, t1, dt, y, **options)
        states = {name: getattr(leg, name) for name in STATES}
        ts.extend(filter(np.isfinite, np.asarray(leg.ts[0])))
        y = jax.tree.map(lambda ys: ys[0], leg.ys[1])
    return np.array(ts), y


@pytest.mark.slow
@exhaustive_after_first(
    "name, controller", [("SORT", DYADIC), ("CIRSplitting", RULE)], ids=["dyadic", "rule"]
)
def test_legs_take_the_steps_of_a_single_solve(name, controller):
    terms, y0, shape = problem(name)
    terms = terms(dsp.LevyTree(0, 1, None, shape, KEY))

    def solve(*times):
        return in_legs(terms, SOLVERS[name], controller, y0, times, 1 / 8)

    whole = solve(0, 1)
    assert len(set(np.diff(whole[0]))) > 1
    for times in [(0, 0.5, 1), (0, 0.25, 0.5, 0.75, 1), (0, 0.125, 1)]:
        assert_close(solve(*times), whole)
    assert_close(solve(1, 0.5, 0), solve(1, 0))


@pytest.mark.slow
def test_under_pid_legs_agree_to_the_tolerance():
    """Diffrax saves no step length for it, so the steps differ."""
    terms, y0, shape = problem("SORT")
    pid = dfx.PIDController(0, 1e-7)
    whole, legs = (
        in_legs(terms(Wave.of_shape(shape)), dsp.SORT(), pid, y0, times, None)[1]
        for times in [(0, 1), (0, 0.3, 1)]
    )
    assert_close(legs, whole, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "times", [(0, 1e-4, 100), (0, 0, 100), (0, 50, 49, 100), (0, 0.3, 0.7, 7, 100)]
)
def test_a_leg_of_any_length_or_direction_may_follow(float32, times):
    term = dfx.ODETerm(lambda t, y, args: jnp.cos(t / 10))
    ts, y = in_legs(term, dsp.ShiftedRalston(), DYADIC, 0.0, times, None)
    assert_close(y, 10 * np.sin(10), 1e-4)
    assert ts[-1] == 100 and len(ts) < 4000
