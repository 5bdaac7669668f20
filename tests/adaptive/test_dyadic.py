import functools

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffrax_splitting as dsp
from diffrax_splitting._brownian.descent import Segment
from diffrax_splitting._brownian.positions import Row, locate

from ..cases import exhaustive_after_first
from ..helpers import KEY, OSCILLATOR, RUNTIME_ERROR, Wave, assert_close, final, keys, sde


def step_times(terms, solver, controller, t0, t1, dt0=None, y0=1.0):
    options = {"saveat": dfx.SaveAt(t0=True, steps=True), "max_steps": 2048}
    solution = dfx.diffeqsolve(
        terms, solver, t0, t1, dt0, y0, stepsize_controller=controller, **options
    )
    return solution.ts, solution.stats


def taken(ts):
    return np.asarray(ts)[np.isfinite(ts)]


@jax.jit
def oscillate(t0, t1):
    low, span = jnp.minimum(t0, t1), abs(t1 - t0)
    bm = dsp.LevyTree(low, jnp.maximum(t0, t1), None, (), KEY)
    terms = sde(lambda t, y, args: jnp.sin(y) / span, lambda t, y, args: span**-0.5)(bm)
    return step_times(terms, dsp.ShiftedRalston(), dsp.DyadicController(0, 1e-3), t0, t1)


@pytest.mark.quick
@given(st.floats(-50, 50), st.floats(0.1, 1e3), st.booleans(), st.booleans())
def test_each_step_is_a_node_and_the_last_lands_on_t1(start, span, backwards, x64):
    dtype = np.float64 if x64 else np.float32
    # In float32 a span must be resolved well enough to divide.
    low, high = dtype(start), dtype(start + (span if x64 else span + 10 * abs(start)))
    t0, t1 = (high, low) if backwards else (low, high)
    with jax.enable_x64(x64):
        ts = taken(oscillate(t0, t1)[0])
        assert ts[0] == t0 and ts[-1] == t1 and len(ts) > 16
        padded = jnp.asarray(np.resize(np.sort(ts), 2049))
        row = Row(*map(jnp.asarray, (low, high, high - low)))
        positions = locate(row, padded, float(np.finfo(dtype).eps))
        nodes = Segment(positions[:-1], positions[1:], None).is_node()
    assert np.all(np.asarray(nodes)[: len(ts) - 1])


def test_it_halves_and_doubles_within_its_limits():
    def drift(t, y, args):
        return 100 * jnp.exp(-(((t - 0.5) / 0.05) ** 2))

    controller = dsp.DyadicController(0, 1e-6, dtmin=0.003, dtmax=0.1)
    ts, stats = step_times(
        dfx.ODETerm(drift), dsp.ShiftedRalston(), controller, 0, 1, 0.02
    )
    steps = np.diff(taken(ts))
    assert steps[0] == 1 / 64
    assert set(steps) == {1 / 16, 1 / 32, 1 / 64, 1 / 128, 1 / 256}
    assert np.all(steps[1:] <= 2 * steps[:-1]) and steps[-1] == 1 / 16
    assert stats["num_rejected_steps"] > 0


def test_an_empty_span_and_a_solution_that_blows_up():
    solve = functools.partial(
        dfx.diffeqsolve,
        dfx.ODETerm(lambda t, y, args: jnp.where(t < 0.5, 1.0, jnp.nan)),
        dsp.ShiftedRalston(),
        jnp.array(0.0),
        dt0=None,
        y0=1.0,
        stepsize_controller=dsp.DyadicController(1e-3, 1e-3),
        max_steps=None,
        throw=False,
    )
    assert solve(jnp.array(0.0)).ys == 1.0
    assert solve(jnp.array(1.0)).result == dfx.RESULTS.dt_min_reached


@pytest.mark.parametrize("t0, t1", [(0.0, 1.0), (1.0, 0.0)])
def test_a_rule_gets_the_longest_aligned_step_that_it_allows(t0, t1):
    def rule(t, y, args):
        return 0.01 + 0.3 * t

    terms = OSCILLATOR(Wave.of_shape(()))
    ts, stats = step_times(terms, dfx.Euler(), dsp.RuleController(rule), t0, t1)
    expected = [t0]
    while expected[-1] != t1:
        t = expected[-1]
        fits = (h for h in 0.5 ** np.arange(9) if h <= rule(t, 0, 0) and t % h == 0)
        expected.append(t + (t1 - t0) * next(fits))
    assert list(taken(ts)) == expected
    assert stats["num_rejected_steps"] == 0


@pytest.mark.exhaustive
def test_cirs_rule_beats_fixed_steps_tenfold_near_the_boundary():
    model, solver = dsp.CIR(1.0, 1.0, 1.5), dsp.CIRSplitting()

    def solve(key, c):
        controller = dsp.RuleController(model.step_rule(c))
        terms = model.terms(dsp.LevyTree(0, 1, None, (), key))
        options = {"stepsize_controller": controller, "max_steps": None}
        solution = dfx.diffeqsolve(terms, solver, 0, 1, None, 1.0, **options)
        return solution.ys[0], solution.stats["num_steps"]

    ruled = jax.jit(lambda c: jax.lax.map(lambda key: solve(key, c), keys(1500)))
    (reference, _), (adaptive, steps) = ruled(2.0**-15), ruled(2.0**-8.7)
    fixed = jax.vmap(
        lambda key: final(
            model.terms(dsp.LevyTree(0, 1, None, (), key)), solver, 1.0, 1 / 200
        )
    )(keys(1500))
    assert 170 < steps.mean() < 210
    assert np.linalg.norm(fixed - reference) > 10 * np.linalg.norm(adaptive - reference)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: dsp.DyadicController(-1, 1), "`rtol` must be finite and not negative"),
        (lambda: dsp.DyadicController(1, np.nan), "`atol` must be"),
        (lambda: dsp.DyadicController(0, 0), "One of `rtol` and `atol` must be positive"),
        (lambda: dsp.DyadicController(1, 1, dtmin=0), "`dtmin` must be positive"),
        (lambda: dsp.DyadicController(1, 1, dtmin=2, dtmax=1), "must not exceed"),
        (lambda: dsp.RuleController(0.1), "`rule` must be a function"),
        (lambda: dsp.CIR(1, 1, 1).step_rule(0), "`c` must be positive"),
    ],
)
def test_bad_arguments(untyped, make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    "solver, controller, t1, message",
    [
        (dsp.Strang(), dsp.DyadicController(1, 1), 1, "HalfSolver"),
        (dsp.ShiftedEuler(), dsp.DyadicController(1, 1), np.inf, "`t1` must be finite"),
        (dsp.Strang(), dsp.RuleController(lambda t, y, args: jnp.ones(2)), 1, "one step"),
    ],
)
def test_bad_solves(solver, controller, t1, message):
    with pytest.raises(RUNTIME_ERROR, match=message):
        terms = OSCILLATOR(Wave.of_shape(()))
        final(terms, solver, 1.0, None, t1=t1, stepsize_controller=controller)


@pytest.mark.slow
@exhaustive_after_first(
    "controller",
    [dsp.DyadicController(0, 1e-3), dsp.RuleController(lambda t, y, args: 0.02)],
)
def test_an_ode_has_a_gradient_in_its_end_time(controller):
    def solve(t1):
        term = dfx.ODETerm(lambda t, y, args: 2 * t)
        options = {"t1": t1, "stepsize_controller": controller}
        return final(term, dsp.ShiftedRalston(), 0.0, None, **options)

    assert_close(jax.grad(solve)(1.5), 3.0)
