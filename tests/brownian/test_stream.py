"""The path that a key gives is a stored format. These values must never change."""

import jax
import jax.random as jr
import numpy as np
import pytest
import scipy.special
from jax.extend.random import threefry_2x32

import diffrax_splitting as dsp

from ..helpers import assert_close

pytestmark = pytest.mark.quick


def block(key, counter):
    return [int(x) for x in threefry_2x32(np.uint32(key), np.uint32(counter))]


def specified_node(key, coordinate, level, index):
    """(W, H, K, n) of a node in cells of length 1, as the manual specifies it."""
    seed = block(jr.key_data(key), [0x4C657679, 0x70617468])

    def normals(level, index, draws):
        key = [seed[0] ^ (level << 21 | index >> 32), seed[1]]
        for draw in draws:
            high, low = block(key, [index % 2**32, draw << 28 | coordinate])
            tail = ((high % 2**31 << 31) + low % 2**31 + 0.5) / 2**62
            yield scipy.special.ndtri(tail / 2) * (1 if high >> 31 else -1)

    W, H, K = list(normals(0, index >> level, range(9, 12))) / np.sqrt([1, 12, 720])
    for depth in range(level + 1):
        scales = np.sqrt(2.0**depth * np.array([16, 768, 2880]))
        Z, X, Y = list(normals(depth, index >> (level - depth), range(3))) / scales
        if depth == level:
            return W, H, K, np.sign(15 * K / 4 + X)
        side = -1 if index >> (level - depth - 1) & 1 else 1
        W, H, K = (
            W / 2 + side * (3 * H / 2 + Z),
            H / 4 - Z / 2 + side * (15 * K / 4 + X),
            K / 8 - X / 2 + side * Y,
        )


def fields(bm, s, t):
    inc = bm.evaluate(s, t, use_levy=True)
    return np.array([inc.W, inc.H, inc.K, inc.n])


@pytest.mark.parametrize(
    "level, index", [(0, 0), (0, 5), (3, 21), (0, 2**33 + 1), (36, 2**35 + 7)]
)
def test_the_stream_follows_its_specification(level, index):
    bm = dsp.LevyGrid(0, np.inf, 1, (2,), jr.key(7))
    actual = fields(bm, index / 2**level, (index + 1) / 2**level)
    for coordinate in range(2):
        assert_close(
            actual[:, coordinate],
            np.array(specified_node(jr.key(7), coordinate, level, index)),
        )


@pytest.mark.parametrize("x64, tolerance", [(True, 1e-12), (False, 2e-5)])
@pytest.mark.parametrize(
    "path, size, s, t, expected",
    [
        (
            dsp.LevyGrid,
            0.1,
            0.3,
            0.4,
            [-0.2898758500555, -0.1008494699019, 0.007653649598, 1.0],
        ),
        (
            dsp.LevyGrid,
            0.25,
            0.15625,
            1.0625,
            [-0.7312112161548, -0.3910578291129, -0.0031656995585, -1.0],
        ),
        (
            dsp.LevyTree,
            None,
            0.375,
            1.71875,
            [-0.2174003888515, 0.0522346504527, -0.0142882754928, -1.0],
        ),
        (
            dsp.LevyTree,
            0.1,
            0.3,
            0.9,
            [0.052908974769, 0.1127112610632, 0.0311353645926, 1.0],
        ),
    ],
)
def test_pinned_values(x64, tolerance, path, size, s, t, expected):
    with jax.enable_x64(x64):
        actual = fields(path(0.0, 2.0, size, (2,), jr.key(2026)), s, t)[:, 1]
    assert_close(actual, np.array(expected), tolerance)
