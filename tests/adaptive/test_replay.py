"""The gradient of adaptive steps, however many blocks and saved times there are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._adaptive import replay
from diffrax_splitting._adaptive.block_sizes import BlockSizes

from ..helpers import assert_close, keys, reserved

STOCK = dsp.SDE(
    lambda t, y, rate: rate * y, lambda t, y, rate: y / 2, calculus="stratonovich"
)


def assert_slope_is_time_times_value(ts, **options):
    """The solution is exp(rate t + W / 2)."""
    weights = 2 + np.cos(np.arange(len(ts)))

    def total(rate):
        solution = dsp.solve(
            STOCK, 1.0, ts, keys(3), args=rate, rtol=1e-6, atol=0, **options
        )
        return jnp.sum(solution.ys @ weights), solution

    slope, solution = jax.jit(jax.grad(total, has_aux=True))(0.3)
    assert np.all(np.isfinite(solution.ys))
    assert abs(slope / jnp.sum(solution.ys @ (weights * ts)) - 1) < 1e-5
    return solution


def test_a_record_gives_back_what_was_written():
    halvings = np.random.default_rng(0).permutation([*[0, 1, 2] * 20, 31, 32, 50])
    record = BlockSizes.blank(len(halvings) + 30, jnp.zeros(()))
    cursor = jnp.int32(0)
    write = jax.jit(BlockSizes.written)
    for count in halvings:
        record, cursor = write(record, cursor, jnp.array(0.25), jnp.array(False))
        record, cursor = write(record, cursor, jnp.array(0.5**count), jnp.array(True))
    read = jax.jit(lambda cursor: record.part(cursor, 1).read(cursor, float))
    cursor = jnp.int32(0)
    for count in halvings:
        share, cursor = read(cursor)
        assert share == 0.5**count


@pytest.mark.slow
def test_a_gradient_reaches_each_of_very_many_saved_times():
    assert_slope_is_time_times_value(np.linspace(0, 1, 3000))


@pytest.mark.slow
@pytest.mark.default_flags
def test_a_gradient_goes_on_beyond_the_record(monkeypatch):
    monkeypatch.setattr(replay, "MOST_RECORDED", 2)
    solution = assert_slope_is_time_times_value(np.array([0, 0.7, 2]), max_steps=60)
    assert np.all(solution.stats["num_steps"] > 16 * 10)


@pytest.mark.exhaustive
def test_a_large_bound_takes_little_memory_and_changes_no_gradient():
    def slope(keys, **bound):
        def mean(rate):
            options = {"args": rate, "rtol": 1e-3, "atol": 0} | bound
            return dsp.solve(STOCK, 1.0, [0, 1], keys, **options).ys.mean()

        return jax.grad(mean)(0.3)

    def with_large_bound(keys):
        return slope(keys, max_steps=10**6)

    assert reserved(with_large_bound, keys(10_000)) < 4e8
    assert_close(with_large_bound(keys(4)), slope(keys(4)))
