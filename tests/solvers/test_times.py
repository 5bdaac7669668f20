"""Every solver over awkward spans and in batches.

Each is compiled once, with every time as an input. `SORT` reads all of W, H and K, so it
stands for them on the tree.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import by_solver, exhaustive_after_first
from ..helpers import DISTINCT, SOLVERS, Wave, assert_close, final, keys, problem

COUNT = 64


class Setting(NamedTuple):
    t0: float = 0.0
    t1: float = 1.0
    dt: float = 0.25
    origin: float = 0.0  # of the path, and of the fields' clock
    span: float = 1.0
    cell: float = 1 / 128
    p: float = 1.0


def brownian(name, path, key, s):
    return path(s.origin, s.origin + s.span, s.cell, problem(name)[2], key)


def solve(name, path, key, y0, s):
    terms = problem(name, s.p, s.origin)[0](brownian(name, path, key, s))
    y0 = jax.tree.structure(problem(name)[1]).unflatten(list(y0))
    return jnp.stack(jax.tree.leaves(final(terms, SOLVERS[name], y0, s.dt, s.t0, s.t1)))


def start(name):
    return np.array(jax.tree.leaves(problem(name)[1]))


@functools.cache
def compiled(name, path):
    return jax.jit(jax.vmap(functools.partial(solve, name, path)))


def batch(name, path, y0=None, **setting):
    y0 = np.tile(start(name), (COUNT, 1)) if y0 is None else y0
    setting = Setting(*(np.full(COUNT, x, float) for x in Setting(**setting)))
    return np.asarray(compiled(name, path)(jr.key_data(keys(COUNT)), y0, setting))


@functools.partial(jax.jit, static_argnums=(0, 1))
def increments(path, shape, span, cell):
    return jax.vmap(lambda k: path(0, span, cell, shape, k).evaluate(0, span))(
        keys(COUNT)
    )


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def check_far_origins(run):
    steps = {"dt": 1e-4, "cell": 1e-4, "span": 8e-4}
    expected = run(t1=8e-4, **steps)
    for origin in (4096.0, -3.0):
        assert_close(
            run(t0=origin, t1=origin + 8e-4, origin=origin, **steps), expected, 1e-9
        )


def check_a_tiny_horizon(run, name, path):
    """So short a solve is one Euler step, to a few parts in a million."""
    terms, y0, shape = problem(name)
    terms, y0 = terms(Wave.of_shape(shape)), jax.tree.map(jnp.asarray, y0)
    W = increments(path, shape, 1e-11, 1e-14)
    euler = jax.vmap(lambda W: terms.vf_prod(0.0, y0, None, (1e-11, W)))(W)
    euler = np.transpose(jax.tree.leaves(euler))
    change = run(t1=1e-11, dt=1e-14, span=1e-11, cell=1e-14) - start(name)
    assert rms(change - euler) < 1e-4 * rms(euler)


def check_steps_that_fit_neither_the_grid_nor_the_span(run):
    fine = run(dt=1 / 128)
    assert rms(run(dt=0.3) - fine) < 2 * rms(run(dt=0.25) - fine)


def check_the_ends(run, name):
    assert_close(run(t0=0.3, t1=0.3), np.tile(start(name), (COUNT, 1)), 0)
    assert_close(run(t0=0.5, t1=0.75 + 2e-15), run(t0=0.5, t1=0.75), 1e-6)
    assert_close(run(t0=0.75, t1=0.75 + 2e-15), run(t0=0.75, t1=0.75), 1e-6)
    beyond = float(np.float32(0.1))
    assert_close(run(t1=beyond, span=0.1), run(t1=0.1, span=0.1), 1e-7)


def check_there_and_back(run, name):
    def miss(dt):
        return rms(run(run(dt=dt), t0=1.0, t1=0.0, dt=-dt) - start(name))

    # A sixteenth of the step, at order 1 or more. Exact flows leave only rounding.
    assert miss(1 / 128) < max(miss(1 / 8) / 12, 1e-12)


@pytest.mark.slow
@exhaustive_after_first(
    "name, path",
    # `Substeps` halves a step that ends beyond the path, and so reads other noise.
    [*((x, dsp.LevyGrid) for x in DISTINCT if x != "Substeps"), ("SORT", dsp.LevyTree)],
)
def test_awkward_times(name, path):
    run = functools.partial(batch, name, path)
    check_far_origins(run)
    check_a_tiny_horizon(run, name, path)
    check_steps_that_fit_neither_the_grid_nor_the_span(run)
    check_the_ends(run, name)
    # Like Euler's method, it reads Itô's sense along the solve, and so undoes nothing.
    if name != "ShiftedMidpoint":
        check_there_and_back(run, name)


def check_against_a_loop(name, t1, dtype, tolerance):
    """Over keys, `y0`, parameters and `t1` at once. The batch has legacy keys."""
    y0 = np.outer(np.linspace(1, 2, COUNT), start(name))
    p, t1 = np.linspace(1, 0.7, COUNT), np.resize(t1, COUNT)
    together = batch(name, dsp.LevyGrid, y0, p=p, t1=t1)
    with jax.enable_x64(dtype == np.float64):
        one = jax.jit(functools.partial(solve, name, dsp.LevyGrid))
        for i, key in enumerate(keys(COUNT)):
            alone = one(key, y0[i], Setting(p=p[i], t1=t1[i]))
            assert alone.dtype == dtype
            assert_close(alone, together[i], tolerance)


@pytest.mark.slow
@by_solver("name", DISTINCT)
def test_a_batch_equals_a_loop(name):
    check_against_a_loop(name, [1.0, 0.6, 0.75 + 2e-15, 0.0], np.float64, 1e-12)


@pytest.mark.quick
@by_solver("name", DISTINCT)
def test_float32_with_x64_off_agrees_with_float64(name):
    """On the grid. Off it, the rounding of a time holds noise of its square root."""
    check_against_a_loop(name, [1.0, 0.5, 0.0], np.float32, 1e-5)
