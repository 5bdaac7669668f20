"""The wait for a first answer, and what a user can set to shorten it or a run."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

import diffrax_splitting as dsp

from .exotics import heston_step
from .problems import euler_scan, keys
from .timing import Entry, compiled, print_header, print_row, race, ratio, rounded

_WELL = dsp.SDE(lambda t, y, depth: depth * y - y**3, lambda t, y, depth: 0.7)
_HESTON = dsp.Heston(1.5, 0.04, 0.3, -0.7)
_WAYS = {"fixed": {"steps": 100}, "adaptive": {"rtol": 1e-3, "atol": 1e-3}}


def _well(depth: Array, keys: Array, **steps: object) -> Array:
    return dsp.solve(_WELL, 0.1, [0, 5], keys, args=depth, **steps).ys.mean()


def _heston(model: dsp.Heston, keys: Array) -> Array:
    return dsp.solve(model, (100, 0.04), [0, 1], keys, dt=1 / 50).ys[0].mean()


def _scan_of_heston(model: dsp.Heston, keys: Array) -> Array:
    def price(key: Array) -> Array:
        step = functools.partial(heston_step, model, h=1 / 50)
        return euler_scan(step, (100.0, 0.04), h=1 / 50, shape=(50, 2), key=key)[0][0]

    return jax.vmap(price)(keys).mean()


def first_calls() -> None:
    """On 1000 paths."""
    fixed, adaptive = (functools.partial(_well, **steps) for steps in _WAYS.values())
    contests = {
        "Heston, over the scan": (_heston, _scan_of_heston, _HESTON),
        "a tolerance, over fixed steps": (adaptive, fixed, 1.0),
    }

    def seconds(function: Callable, parameters: object) -> float:
        return compiled(function, parameters, keys(1000), tries=2).compile_seconds

    print_header("first call", "seconds", "the other's", "ratio")
    for name, (*functions, parameters) in contests.items():
        for what, transform in {"value": lambda f: f, "gradient": jax.grad}.items():
            ours, other = (seconds(transform(f), parameters) for f in functions)
            print_row(f"{name}: {what}", *map(rounded, (ours, other, ours / other)))


def _in_new_process(**environment: str) -> np.ndarray:
    """For each of `_WAYS`, the seconds to compile and to run."""
    command = [sys.executable, "-m", __name__]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return np.loadtxt(output.splitlines())


def _print_times() -> None:
    mesh = jax.make_mesh((jax.device_count(),), ("paths",))
    batch = keys(10_000)
    if jax.device_count() > 1:
        batch = jax.device_put(batch, NamedSharding(mesh, PartitionSpec("paths")))
    for steps in _WAYS.values():
        entry = compiled(functools.partial(_well, **steps), 1.0, batch)
        race(entry, rounds=20)
        # The least, since processes cannot take turns and the load may differ.
        print(entry.compile_seconds, min(entry.seconds))


def settings() -> None:
    """On 10,000 paths of a double well. Settings of JAX each need a new process."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        compiling, running = _in_new_process(**cache).T
        cached = _in_new_process(**cache)[:, 0]
    wide = "--xla_cpu_prefer_vector_width=512"
    gains = {
        "a warm persistent cache, for compiling": compiling / cached,
        "float32, over float64": _in_new_process(JAX_ENABLE_X64="1")[:, 1] / running,
        "two CPU devices": running / _in_new_process(JAX_NUM_CPU_DEVICES="2")[:, 1],
        "vectors of 512 bits": running / _in_new_process(XLA_FLAGS=wide)[:, 1],
    }
    print_header("speed-up", *_WAYS)
    for name, gain in gains.items():
        print_row(name, *map(rounded, gain))

    def gradient(**steps: object) -> Entry:
        return compiled(jax.grad(functools.partial(_well, **steps)), 1.0, keys(10_000))

    by_count = gradient(steps=100)
    by_length = gradient(dt=0.05)
    race(by_count, by_length, rounds=9)
    print_header("a gradient", "time", "compiling", "memory")
    print_row(
        "`dt`, over `steps`",
        ratio(by_length, by_count),
        rounded(by_length.compile_seconds / by_count.compile_seconds),
        rounded(by_length.bytes / by_count.bytes),
    )


if __name__ == "__main__":
    _print_times()
