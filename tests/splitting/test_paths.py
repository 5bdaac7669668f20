import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffrax_splitting as dsp
from diffrax_splitting import paths

from ..helpers import KEY, assert_close, assert_mean

pytestmark = pytest.mark.quick

HIGH = ("HS1", "HS2", "HS2_cubic", "SO1", "SO2", "SO2_cubic")
HIGH += ("HS2_quadratic", "SO2_quadratic")
# (increment, time integral, second moment, cross terms)
EXPECTED = {name: (True, True, True, True) for name in HIGH} | {
    "SO2_smooth": (True, True, True, True),
    "LT1": (True, False, False, True),
    "LT2": (True, False, False, True),
    "strang": (True, False, True, True),
    "strang_ninomiya": (True, False, True, True),
    "SO3": (True, True, False, True),
    "SO4": (True, True, False, True),
}
NORMALS = st.floats(-5, 5).filter(lambda x: abs(x) > 1e-3)
INCREMENTS = st.builds(
    lambda h, w, a, k, n: dsp.LevyAreaWithSwing(
        *map(jnp.asarray, (h, w * h**0.5, a * (h / 12) ** 0.5, k * (h / 720) ** 0.5, n))
    ),
    st.floats(1e-6, 10),
    NORMALS,
    NORMALS,
    NORMALS,
    st.sampled_from([-1.0, 1.0]),
)


def integrals(pieces):
    """The end of the path, ∫ω dτ and ∫ω² dτ over a unit of time, by Simpson's rule."""
    level = first = second = 0
    for share, noise in pieces:
        points = level, level + noise / 2, level + noise
        first += share * points[1]
        second += share * (points[0] ** 2 + 4 * points[1] ** 2 + points[2] ** 2) / 6
        level = points[2]
    return level, first, second


@pytest.mark.parametrize("name", paths.__all__)
def test_built_in_paths_meet_the_conditions_they_should(name):
    conditions = dsp.order_conditions(getattr(paths, name))
    assert conditions == dsp.OrderConditions(*EXPECTED[name])
    assert conditions.strong_order == (1.5 if name in (*HIGH, "SO2_smooth") else 1.0)


def test_conditions_in_float32(float32):
    assert dsp.order_conditions(paths.HS2).strong_order == 1.5
    assert dsp.order_conditions(paths.SO4).strong_order == 1.0


def shifted(middle):
    def path(inc):
        rest = (inc.W - middle(inc)) / 2
        return [(0, rest + inc.H), (1, middle(inc)), (0, rest - inc.H)]

    return path


@pytest.mark.parametrize(
    "path, expected",
    [
        (lambda inc: [(0.9, 0), (0, inc.W)], (False, False, False, True)),
        (lambda inc: [(1, 0), (0, inc.W + inc.H)], (False, False, False, True)),
        (lambda inc: paths.HS1(inc)[::-1], (True, False, True, True)),
        (
            shifted(lambda inc: inc.W - 1.01 * jnp.sqrt(inc.dt) * inc.n),
            (True, True, False, True),
        ),
        (shifted(lambda inc: inc.W - inc.dt * inc.n), (True, True, False, True)),
        (shifted(lambda inc: inc.W - jnp.sqrt(inc.dt)), (True, True, True, False)),
        (shifted(lambda inc: inc.W - math.sqrt(720) * inc.K), (True, True, True, True)),
    ],
)
def test_each_condition_can_fail_alone(path, expected):
    assert dsp.order_conditions(path) == dsp.OrderConditions(*expected)


@pytest.mark.slow
@given(st.sampled_from(HIGH), INCREMENTS)
def test_high_order_paths_match_both_integrals_and_reverse(name, inc):
    path = getattr(paths, name)
    assert_close(integrals(path(inc))[:2], (inc.W, inc.W / 2 + inc.H))
    backwards = dsp.LevyAreaWithSwing(inc.dt, -inc.W, inc.H, -inc.K, -inc.n)
    assert_close(path(backwards), [(share, -w) for share, w in path(inc)[::-1]])


@given(INCREMENTS)
def test_cubic_paths_give_the_conditional_mean_of_the_square(inc):
    W, H, K = inc.W, inc.H, inc.K
    mean = W**2 / 3 + W * H + 6 * H**2 / 5 - 2 * W * K + 120 * K**2 / 7 + 3 * inc.dt / 70
    for path in (paths.HS2_cubic, paths.SO2_cubic):
        assert_close(integrals(path(inc))[2], mean)


@pytest.mark.slow
def test_errors_in_the_integral_of_the_square_against_a_fine_path():
    bm, steps = dsp.LevyGrid(0.0, 1.0, 1 / 64, (40_000,), KEY), 64
    level = square = 0
    for i in range(steps):
        inc = bm.evaluate(i / steps, (i + 1) / steps, use_levy=True)
        _, first, second = integrals(paths.SO2_cubic(inc))
        square += (level**2 + 2 * level * first + second) / steps
        level += inc.W
    whole = bm.evaluate(0.0, 1.0, use_levy=True)
    for path, mean_square in [
        (paths.SO2, 7 / 3600 - 1 / (384 * np.pi)),
        (paths.SO2_cubic, 1 / 3675),
    ]:
        error = (square - integrals(path(whole))[2]) / 2
        assert_mean(error, 0)
        assert_mean(error**2, mean_square)


@pytest.mark.parametrize(
    "path, message",
    [
        ("HS1", "must be a function.*diffrax_splitting.paths"),
        (lambda inc: inc.W, "must return a list of pieces"),
        (lambda inc: [], "must return a list of pieces"),
        (lambda inc: [(1, 0, inc.W)], "Piece 0.*must be a pair"),
        (lambda inc: [(0, inc.W), (inc.dt, 0)], "Δτ of piece 1.*fixed number.*inc.dt"),
        (lambda inc: [(np.nan, inc.W)], "Δτ of piece 0.*got nan"),
        (lambda inc: [(1, jnp.ones(2) * inc.W)], "Δω of piece 0.*scalar"),
        (lambda inc: [(0.5, 0), (0, inc.W)], "must add up.*add up to 0.5"),
        (lambda inc: [(1, 0), (0, inc.W / 2)], "must add up.*mend the Δω"),
    ],
)
def test_malformed_paths(untyped, path, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsp.PathSplitting(path)
