"""Outside any trace, a large batch runs in chunks."""

import os
import signal
import threading

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._backend.threads import SHARING_PASS

from ..helpers import KEY, RUNTIME_ERROR, assert_close, keys

DECAY = dsp.SDE(lambda t, y, rate: -rate * y, lambda t, y, rate: 1.0)


def solve(keys, sde=DECAY, rate=0.5, **options):
    return dsp.solve(sde, 1.0, [0, 0.5, 1], keys, args=rate, steps=2, **options)


@pytest.mark.quick
def test_chunks_give_what_one_program_gives(float32):
    many = jr.split(KEY, (3, 6000))
    chunked, whole = solve(many), jax.jit(solve)(many)
    assert jax.tree.structure(chunked) == jax.tree.structure(whole)
    assert jax.tree.map(lambda x: (x.shape, x.dtype), (chunked.ys, chunked.stats)) == (
        jax.tree.map(lambda x: (x.shape, x.dtype), (whole.ys, whole.stats))
    )
    assert_close(chunked, whole, 1e-5)


@pytest.mark.quick
def test_xla_has_the_pass_that_narrow_chunks_leave_out(tmp_path):
    options = {"xla_dump_to": str(tmp_path), "xla_dump_hlo_pass_re": SHARING_PASS}
    jax.jit(jnp.sin, compiler_options=options)(jnp.ones(3))
    assert list(tmp_path.glob(f"*after_{SHARING_PASS}*"))


def test_a_long_vector_runs_in_chunks_too(float32):
    sde = dsp.SDE(DECAY.drift, DECAY.diffusion, noise="diagonal")

    def ends(keys):
        return dsp.solve(sde, jnp.ones(17), [0, 1], keys, args=0.5, steps=2).ys

    many = keys(17_000)
    assert_close(ends(many)[-1], ends(many[-1]), 1e-5)


def test_another_number_of_keys_compiles_nothing(caplog):
    fewer, more = keys(17_000), keys(30_001)
    solve(fewer)
    with jax.log_compiles():
        assert solve(more).ys.shape == (30_001, 3)
    assert "Compiling" not in caplog.text


def test_plain_keys_may_be_used_inside_a_trace():
    many = keys(17_000)

    def mean(rate):
        sde = dsp.SDE(lambda t, y, args: -rate * y, DECAY.diffusion)
        return solve(many, sde).ys.mean()

    assert_close(jax.grad(mean)(0.5), (mean(0.501) - mean(0.499)) / 0.002, 1e-5)


def test_chunks_may_read_a_mutable_array():
    rate = jax.new_ref(jnp.array(0.5))
    sde = dsp.SDE(lambda t, y, args: -rate[...] * y, DECAY.diffusion)
    many = keys(50_000)
    for value in (0.5, 2.0):
        rate[...] = value
        assert_close(solve(many, sde).ys, solve(many, rate=value).ys)


def test_an_error_in_a_chunk_reaches_the_caller():
    sde = dsp.SDE(lambda t, y, args: eqx.error_if(-y, y > 3, "too far"), DECAY.diffusion)
    with pytest.raises(RUNTIME_ERROR, match="too far"):
        solve(keys(17_000), sde)


def test_a_meter_counts_the_paths(capsys):
    solve(keys(4 * 4096), progress_meter=dfx.TextProgressMeter())
    jax.effects_barrier()
    assert "25.00%" in capsys.readouterr().out


def test_ctrl_c_stops_a_long_run(request):
    # A process that a shell starts in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    chunks_begun = []
    first = threading.Lock()

    def interrupt():
        chunks_begun.append(None)
        if first.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)

    def after_step(t, y, args):
        jax.debug.callback(interrupt)
        return y

    num_chunks = 20 * os.cpu_count()
    with pytest.raises(KeyboardInterrupt):
        dsp.solve(
            DECAY,
            1.0,
            [0, 1],
            keys(4096 * num_chunks),
            args=0.5,
            steps=1,
            after_step=after_step,
        )
    assert 0 < len(chunks_begun) < num_chunks / 2


def last_value(key):
    return solve(key).ys[-1]


@pytest.mark.parametrize("target_error", [None, 0.004])
def test_an_estimator_on_threads_gives_what_one_program_gives(target_error):
    def estimate(key):
        return dsp.monte_carlo(
            last_value, key, 70_001, batch_size=1000, target_error=target_error
        )

    threaded = estimate(KEY)
    assert (threaded.num_paths < 70_001) == (target_error is not None)
    assert_close(threaded, jax.jit(estimate)(KEY))


@pytest.mark.slow
def test_scrambles_on_threads_give_what_one_program_gives():
    def estimate(key):
        return dsp.quasi_monte_carlo(
            lambda bm, dt: jnp.exp(bm.evaluate(0, 1)), key, 2**15, t0=0, t1=1, dt=1
        )

    assert_close(estimate(KEY), jax.jit(estimate)(KEY))


def test_another_number_of_paths_compiles_nothing(caplog):
    dsp.monte_carlo(last_value, KEY, 40_000)
    with jax.log_compiles():
        assert int(dsp.monte_carlo(last_value, KEY, 300_001).num_paths) == 300_001
    assert "Compiling" not in caplog.text
