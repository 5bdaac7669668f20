import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import slow_after_first
from ..helpers import KEY, assert_close


def sample(key):
    z = jr.normal(key, (3,))
    return {"vector": z, "event": z[0] > 1, "complex": jax.lax.complex(z[1], z[2])}


def all_samples(sample, count):
    values = jax.vmap(lambda i: sample(jr.fold_in(KEY, i)))(jnp.arange(count))
    return jax.tree.map(np.asarray, values)


@pytest.mark.quick
@slow_after_first("batch_size", [1, 37, 1000, 10**6])
def test_it_equals_numpy_whatever_the_batch_size(batch_size):
    estimate = dsp.monte_carlo(sample, KEY, 1000, batch_size=batch_size)
    values = all_samples(sample, 1000)
    assert_close(estimate.mean, jax.tree.map(lambda x: x.mean(0), values))
    errors = jax.tree.map(lambda x: x.std(0, ddof=1) / 1000**0.5, values)
    assert_close(estimate.standard_error, errors)
    assert (estimate.num_paths, estimate.num_nonfinite) == (1000, 0)


def test_a_large_mean_costs_no_accuracy_in_float32(float32):
    def offset(key):
        return 1e4 + jr.normal(key)

    estimate = dsp.monte_carlo(offset, KEY, 10**6, batch_size=50)
    values = all_samples(offset, 10**6).astype(float)
    assert abs(float(estimate.mean) - values.mean()) <= np.spacing(np.float32(1e4))
    assert abs(float(estimate.standard_error) * 1e3 / values.std() - 1) < 1e-4


def test_memory_is_flat_in_the_number_of_paths_even_under_grad():
    def memory(transform, count):
        def mean(scale):
            return dsp.monte_carlo(
                lambda key: jnp.sin(scale * jr.normal(key)), KEY, count
            ).mean

        compiled = jax.jit(transform(mean)).lower(1.0).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(lambda f: f, 10**8) < 1.05 * memory(lambda f: f, 10**6)
    assert memory(jax.grad, 10**8) < 10**8 / 50  # Far below one byte a path.


def test_under_jit_vmap_and_grad():
    def mean(scale):
        estimate = dsp.monte_carlo(
            lambda key: (scale * jr.normal(key)) ** 2, KEY, 500, batch_size=64
        )
        return estimate.mean

    scales, square = jnp.array([1.0, 2.0]), np.mean(all_samples(jr.normal, 500) ** 2)
    assert_close(jax.jit(jax.vmap(jax.grad(mean)))(scales), 2 * scales * square)


@pytest.mark.parametrize("progress", [False, True])
def test_it_stops_at_the_target(progress, capsys):
    options = {"batch_size": 1000, "target_error": 0.01, "progress": progress}
    estimate = dsp.monte_carlo(jr.normal, KEY, 10**6, **options)
    assert estimate.standard_error <= 0.01 and 10_000 <= estimate.num_paths <= 11_000
    assert_close(estimate.mean, all_samples(jr.normal, int(estimate.num_paths)).mean())
    assert ("path/s" in capsys.readouterr().err) == progress


def test_a_missed_target_warns():
    with pytest.warns(RuntimeWarning, match="above `target_error=0.001`"):
        dsp.monte_carlo(jr.normal, KEY, 1000, target_error=0.001)


def test_it_does_not_stop_before_a_rare_event_has_happened():
    options = {"batch_size": 1000, "target_error": 1e-3}
    assert (
        dsp.monte_carlo(lambda key: jr.uniform(key) < 2e-5, KEY, 10**6, **options).mean
        > 0
    )


@pytest.mark.parametrize("drop", [False, True])
def test_non_finite_samples_are_counted_and_reported(drop):
    def logarithm(key):
        return jnp.log(2 + jr.normal(key))

    values = all_samples(logarithm, 1000)
    bad = int(np.isnan(values).sum())
    with pytest.warns(RuntimeWarning, match=f"{bad} of 1000 samples are not finite"):
        estimate = dsp.monte_carlo(
            logarithm, KEY, 1000, batch_size=300, drop_nonfinite=drop
        )
    assert estimate.num_nonfinite == bad > 0
    np.testing.assert_allclose(estimate.mean, np.nanmean(values) if drop else np.nan)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"num_paths": 1}, "`num_paths` must be at least 2; got 1"),
        ({"num_paths": 1e6}, "`num_paths` must be a Python integer"),
        ({"num_paths": 2**32}, "`num_paths` may be"),
        ({"batch_size": 0}, "`batch_size` must be at least 1"),
        ({"target_error": 0.0}, "`target_error` must be positive"),
        ({"key": 0}, "`key` must be a JAX random key"),
        ({"devices": []}, "`devices` must be a list of JAX devices"),
        ({"sample": lambda key: None}, "at least one number"),
        ({"sample": lambda key: "one"}, "must return numbers or arrays; got a str"),
    ],
)
def test_bad_arguments(untyped, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsp.monte_carlo(**{"sample": jr.normal, "key": KEY, "num_paths": 10} | change)


def test_a_progress_bar_explains_what_it_needs(monkeypatch):
    with pytest.raises(ValueError, match="cannot be shown under `jit`"):
        jax.jit(lambda key: dsp.monte_carlo(jr.normal, key, 10, progress=True))(KEY)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="tqdm"):
        dsp.monte_carlo(jr.normal, KEY, 10, progress=True)
