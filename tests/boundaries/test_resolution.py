"""Steps that no bridge describes give the right answer, or fail."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._analysis.walker import operations

from ..cases import slow_after_first
from ..helpers import assert_mean, ito, keys

STIFF = dsp.SDE(dsp.linear_drift(-1000.0), lambda t, y, args: 2000**0.5)
WIENER = ito(lambda y: 0.0, lambda y: 1.0)
# The chances of a hit are 4e-5 and 0. A bridge would give 98% and 61%.
OUT_OF_REACH = {
    "stiff": (STIFF, 0.0, [0, 1], 0.01, lambda t, y, args: 6 - y),
    "no noise there": (dsp.CIR(1, 1, 1.3), 1.0, [0, 5], 0.05, lambda t, y, args: y),
}


def has_failed(solution):
    return np.asarray(solution.result != dfx.RESULTS.successful)


@pytest.mark.slow
@pytest.mark.parametrize("problem", OUT_OF_REACH)
def test_no_path_reports_a_false_hit(problem):
    sde, y0, ts, dt, distance = OUT_OF_REACH[problem]
    solution = jax.jit(lambda keys: dsp.solve(sde, y0, ts, keys, dt=dt, until=distance))(
        keys(500)
    )
    times = solution.stats["hit_time"]
    assert np.array_equal(np.isnan(times), has_failed(solution))
    assert np.all(times[~has_failed(solution)] == np.inf)


@slow_after_first("problem", OUT_OF_REACH)
def test_a_chance_in_doubt_is_not_a_number(problem):
    sde, y0, ts, dt, distance = OUT_OF_REACH[problem]
    with pytest.warns(RuntimeWarning, match="do not resolve the boundary.*`dt`"):
        solution = dsp.solve(sde, y0, ts, keys(500), dt=dt, survival=distance)
    chances = solution.stats["survival"][:, -1]
    assert np.array_equal(np.isnan(chances), has_failed(solution))
    assert np.all(chances[~has_failed(solution)] > 0.999)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
@pytest.mark.parametrize("hook", ["until", "survival"])
@pytest.mark.parametrize(
    "sde, y0, steps, distance",
    [
        (STIFF, 0.0, 100, lambda t, y, args: 20 - y),
        (ito(lambda y: 0.0, lambda y: 0.3 * y), 1.0, 4, lambda t, y, args: y),
        (
            dsp.Heston(1.5, 0.04, 0.8, -0.7),
            (100, 0.04),
            4,
            lambda t, y, args: jnp.log(120 / y[0]),
        ),
    ],
    ids=["far from stiff", "stock at zero", "variance on the way"],
)
def test_a_good_estimate_is_not_spoilt(hook, sde, y0, steps, distance):
    solution = dsp.solve(sde, y0, [0, 1], keys(20_000), steps=steps, **{hook: distance})
    assert not has_failed(solution).any()


@pytest.mark.slow
def test_tolerances_resolve_a_stiff_mode_near_a_boundary():
    options = {"rtol": 1e-3, "atol": 1e-3, "until": lambda t, y, args: 6 - y}
    solution = dsp.solve(STIFF, 0.0, [0, 1], keys(200), **options)
    assert np.all(solution.stats["hit_time"] == np.inf)


@pytest.mark.slow
def test_a_last_time_too_late_for_any_step_fails(float32):
    options = {"rtol": 1e-3, "atol": 1e-3, "until": lambda t, y, args: 1 - abs(y)}
    usual = dsp.solve(WIENER, 0.0, [0, 1e6], keys(2000), **options)
    assert_mean(usual.stats["hit_time"], 1)
    with pytest.warns(RuntimeWarning, match="2000 of 2000 paths.*do not resolve"):
        absurd = dsp.solve(WIENER, 0.0, [0, 1e20], keys(2000), **options)
    assert np.all(np.isnan(absurd.stats["hit_time"]))


def test_no_loop_of_a_batch_does_arithmetic_in_its_condition():
    """`vmap` computes a condition twice. In float32 the two may disagree for ever."""

    def hit_time(key):
        sde = ito(lambda y: 0.0, lambda y: 1.0, noise="diagonal")
        options = {"rtol": 0.01, "atol": 0.01, "until": lambda t, y, args: 1 - y @ y}
        return dsp.solve(sde, jnp.zeros(2), [0, 1], key, **options).stats["hit_time"]

    program = jax.make_jaxpr(jax.vmap(hit_time))(keys(3))
    loops = [x for x in operations(program.jaxpr) if x.primitive.name == "while"]
    conditions = [operations(x.params["cond_jaxpr"].jaxpr) for x in loops]
    names = {x.primitive.name for condition in conditions for x in condition}
    assert loops
    assert not names & {"mul", "div", "add", "sub", "dot_general"}
