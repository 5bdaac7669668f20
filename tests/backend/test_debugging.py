"""JAX's tools for debugging, and its mutable arrays, in each loop of `solve`."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.experimental import checkify

import diffrax_splitting as dsp

from ..cases import slow_after_first
from ..helpers import KEY, assert_close, ito, keys

JUMPS = dsp.Jumps(lambda t, y, args: 1.0, lambda t, y, args, key: y + jr.normal(key))
LOOPS = {
    "until": {"dt": 0.1, "until": lambda t, y, args: 2 - y},
    "tolerances": {"rtol": 0.1, "atol": 0.1},
    "jumps": {"dt": 0.1, "jumps": JUMPS},
}
DECAY = ito(lambda y: -y, lambda y: 1.0)


def ends(sde, loop, key=KEY):
    return dsp.solve(sde, 1.0, [0, 1], key, **LOOPS[loop]).ys[..., -1]


@pytest.mark.quick
@slow_after_first("loop", LOOPS)
def test_checkify_sees_into_a_field(loop):
    def drift(y):
        checkify.check(y < 0.9, "too high")
        return -y

    error, _ = checkify.checkify(lambda: ends(ito(drift, lambda y: 1.0), loop))()
    assert "too high" in error.get()


@pytest.mark.slow
def test_a_bad_index_is_found_with_tolerances():
    def solve(index):
        return ends(ito(lambda y: jnp.arange(3.0)[index], lambda y: 1.0), "tolerances")

    error, _ = checkify.checkify(solve, checkify.index_checks)(jnp.array(7))
    assert "index 7 is out of bounds" in error.get()


@pytest.mark.quick
@slow_after_first("loop", LOOPS)
def test_a_field_may_read_a_mutable_array(loop):
    def sde(read):
        return ito(lambda y: -read() * y, lambda y: read() * y)

    weight = jax.new_ref(jnp.array(0.5))
    assert_close(ends(sde(lambda: weight[...]), loop), ends(sde(lambda: 0.5), loop), 1e-9)


@pytest.mark.exhaustive  # Each check collects the garbage of the whole process.
@pytest.mark.parametrize("loop", LOOPS)
def test_no_tracer_leaks(loop):
    with jax.checking_leaks():
        assert jax.eval_shape(lambda: ends(DECAY, loop, keys(3))).shape == (3,)


@pytest.mark.slow
def test_no_key_is_reused():
    def payoff(bm, dt):
        return dsp.solve(DECAY, 1.0, [0, 1], bm, dt=dt, jumps=[JUMPS, JUMPS]).ys[-1]

    with jax.debug_key_reuse(True):
        estimate = dsp.quasi_monte_carlo(payoff, jr.key(0), 256, t0=0, t1=1, dt=0.5)
    assert abs(estimate.mean - np.exp(-1)) < 4.5 * estimate.standard_error


@pytest.mark.quick
def test_a_step_function_is_seen_inside_any_call():
    """JAX 0.12 expands `searchsorted` only as it lowers it."""
    edges = jnp.array([0.0, 1.0])
    sde = ito(lambda y: -y, lambda y: 1.0 + jnp.searchsorted(edges, y).astype(y.dtype))
    with pytest.raises(ValueError, match="may not be smooth"):
        dsp.solve(sde, 1.0, [1, 0], KEY, dt=0.1)
