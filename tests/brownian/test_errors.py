import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import KEY, RUNTIME_ERROR, keys

BOTH = pytest.mark.parametrize("path", [dsp.LevyGrid, dsp.LevyTree])


@BOTH
@pytest.mark.parametrize(
    "arguments, message",
    [
        ((0, 1, 0.0, (), KEY), "`(dt|tol)` must be positive and finite; got 0.0"),
        ((0, 1, -0.1, (), KEY), "`(dt|tol)` must be positive"),
        ((0, 1, np.nan, (), KEY), "`(dt|tol)` must be positive"),
        ((1, 1, 0.1, (), KEY), "`t0` must be less than `t1`; got t0=1 and t1=1"),
        ((2, 1, 0.1, (), KEY), "`t0` must be less than `t1`"),
        ((-np.inf, 1, 0.1, (), KEY), "`t0` must be finite"),
        ((0, 1, 0.1, jax.ShapeDtypeStruct((), jnp.int32), KEY), "`shape`.*got int32"),
        ((0, 1, 0.1, 3, KEY), "`shape` must be a tuple"),
        ((0, 1, 0.1, (2**29,), KEY), "`shape` may hold"),
        ((0, 1, 0.1, (), 42), r"`key`.*got 42.*jax.random.key\(seed\)"),
        ((0, 1, 0.1, (), keys(2)), "`key` must be one key.*vmap"),
        ((0, 1, 0.1, (), KEY, "space-time"), "`levy_area` must be one of"),
    ],
)
def test_bad_arguments(untyped, path, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        path(*arguments)


def test_a_tree_needs_an_end():
    with pytest.raises(ValueError, match="`t1` must be finite.*LevyGrid"):
        dsp.LevyTree(0, np.inf, None, (), KEY)


@BOTH
def test_a_traced_bad_argument(path):
    with pytest.raises(RUNTIME_ERROR, match="`(dt|tol)` must be positive"):
        eqx.filter_jit(lambda dt: path(0, 1, dt, (), KEY))(jnp.array(-1.0))


@BOTH
def test_queries_outside_the_range(path):
    bm = path(0.0, 2.0, 0.5, (), KEY)
    batch = eqx.filter_jit(jax.vmap(lambda t: bm.evaluate(t, t + 0.5)))
    for t in (2.0, -0.5, 1.501, np.nan):
        with pytest.raises(ValueError, match="outside its range, from t0=0.0 to t1=2.0"):
            bm.evaluate(t, t + 0.5)
        with pytest.raises(RUNTIME_ERROR, match="outside its range, from t0=0.0 to t1=2"):
            batch(jnp.array([0.0, t]))


def test_more_cells_than_float32_can_tell_apart(float32):
    with pytest.raises(ValueError, match=r"limit is 1.4e\+06 cells.*dt=1e-07.*float64"):
        dsp.LevyGrid(0, 1, 1e-7, (), KEY)
    with pytest.raises(ValueError, match="limit.*float64"):
        dsp.LevyGrid(4096, 4097, 1e-4, (), KEY)
    endless = dsp.LevyGrid(0, np.inf, 1.0, (), KEY)
    with pytest.raises(RUNTIME_ERROR, match="limit.*float64"):
        eqx.filter_jit(endless.evaluate)(jnp.array(1e7), jnp.array(1e7 + 1))


def test_a_derivative_in_time_is_refused():
    with pytest.raises(RuntimeError, match="time of a Brownian query"):
        jax.grad(dsp.LevyTree(0, 1, None, (), KEY).evaluate)(0.5)


@pytest.mark.slow
def test_a_query_out_of_range_is_nan_where_errors_are():
    program = """
import jax, jax.numpy as jnp, diffrax_splitting as dsp
for path in (dsp.LevyGrid, dsp.LevyTree):
    query = jax.jit(lambda t: path(0, 1, 0.5, (), jax.random.key(0)).evaluate(0.5, t))
    assert jnp.isnan(query(1.5)) and jnp.isfinite(query(0.75))
"""
    environment = os.environ | {"EQX_ON_ERROR": "nan"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
