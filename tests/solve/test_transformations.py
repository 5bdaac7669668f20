"""Meetings of `solve` and JAX that are about more than a value."""

import collections

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax import lax

import diffrax_splitting as dsp

from ..helpers import KEY, assert_close, ito, keys, reserved

pytestmark = pytest.mark.quick
DECAY = ito(lambda y: -y, lambda y: 0.5)
FAR = {"steps": 4, "until": lambda t, y, args: 9 - y}
TOLERANCES = {"rtol": 0.1, "atol": 0.1}
STOPPING = pytest.mark.parametrize(
    "options", [FAR, TOLERANCES], ids=["until", "adaptive"]
)


def test_a_map_over_a_strike_that_only_save_reads():
    def payoff(strike):
        options = FAR | {"save": lambda t, y, args: y - strike}
        return dsp.solve(DECAY, 1.0, [0, 1], keys(3), **options).ys

    values = jax.vmap(payoff)(np.array([0.0, 2.0]))
    assert_close(values[0], dsp.solve(DECAY, 1.0, [0, 1], keys(3), steps=4).ys)
    assert_close(values[1], values[0] - 2)


@STOPPING
def test_paths_that_read_each_other_must_keep_in_step(options):
    flock = ito(lambda y: lax.pmean(y, "p") - y, lambda y: 0.5)
    solve = jax.vmap(
        lambda key: dsp.solve(flock, 1.0, [0, 1], key, **options), axis_name="p"
    )
    with pytest.raises(ValueError, match="reads the other paths.*`dt` or `steps` alone"):
        solve(keys(3))


def test_a_path_may_read_its_own_number():
    ramp = ito(lambda y: lax.axis_index("p").astype(float), lambda y: 0.0)
    solve = jax.vmap(lambda key: dsp.solve(ramp, 0.0, [0, 1], key, **FAR), axis_name="p")
    assert_close(solve(keys(3)).ys[:, -1], np.arange(3))


def test_a_trace_for_one_key_stays_small_under_a_later_map(float32):
    simulate = jax.jit(lambda key: dsp.solve(DECAY, 1.0, [0, 1], key, steps=512).ys)
    simulate.trace(KEY)

    def euler(key):
        noise = jr.normal(key, (512,))
        return lax.scan(lambda y, W: (y - y / 512 + W, None), 1.0, noise)[0]

    many = jax.ShapeDtypeStruct((200_000,), KEY.dtype)
    assert reserved(jax.vmap(simulate), many) < 2 * reserved(jax.vmap(euler), many)


@pytest.mark.slow
def test_the_derivative_of_recorded_steps_survives_a_map_and_an_outer_derivative():
    def end(rate, key):
        terms = ito(lambda y: -rate * y, lambda y: 0.5).terms(
            dsp.LevyTree(0, 1, None, (), key)
        )
        options = {"adjoint": dsp.ScanAdjoint(), "max_steps": 32}
        options["stepsize_controller"] = dsp.DyadicController(0.1, 0.1)
        return dfx.diffeqsolve(terms, dsp.ShiftedEuler(), 0, 1, None, 1.0, **options).ys

    def total(factor, rate):
        return lax.map(lambda key: factor * end(rate, key), keys(2)).sum()

    mixed = jax.grad(jax.grad(total), argnums=1)(1.0, 1.0)
    ends = jax.jit(total)
    assert_close(mixed, (ends(1.0, 1 + 1e-6) - ends(1.0, 1 - 1e-6)) / 2e-6, 1e-6)


@STOPPING
def test_a_callback_in_a_field_is_called_once_for_each_evaluation(options):
    calls = collections.Counter()

    def drift(t, y, args):
        jax.debug.callback(lambda *xs: calls.update([tuple(map(float, xs))]), t, y)
        return -y

    sde = dsp.SDE(drift, DECAY.diffusion)
    dsp.solve(sde, 1.0, [0, 1], KEY, solver=dsp.ShiftedEuler(), **options)
    jax.effects_barrier()
    # A few points are read twice on purpose, such as the end of a step for its error.
    assert len(calls) >= 4 and np.median(list(calls.values())) == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [FAR, TOLERANCES], ids=["until", "adaptive"])
def test_without_jit_a_field_sees_plain_values(options):
    seen = []

    def drift(t, y, args):
        if not isinstance(y, jax.core.Tracer):
            seen.append(float(y))
        return -y

    def solve():
        sde = dsp.SDE(drift, DECAY.diffusion)
        return dsp.solve(sde, 1.0, [0, 1], KEY, solver=dsp.ShiftedEuler(), **options).ys

    expected = solve()
    with jax.disable_jit():
        assert_close(solve(), expected)
    assert len(set(seen)) >= 4


@STOPPING
def test_a_field_may_search_a_table(options):
    """JAX 0.12 expands that operation only when it lowers a program."""
    knots = jnp.array([0.5, 2.0])
    sde = dsp.SDE(
        lambda t, y, args: jnp.searchsorted(knots, t).astype(float), lambda *_: 0.0
    )
    assert_close(dsp.solve(sde, 0.0, [0, 0.5, 1], keys(2), **options).ys[:, -1], 0.5)
