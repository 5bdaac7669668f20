import functools

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffrax_splitting as dsp
from diffrax_splitting._brownian import increments

from ..cases import exhaustive_after_first, slow_after_first
from ..helpers import KEY, assert_close, keys

KINDS = st.sampled_from(["grid", "tree", "capped"])
SEEDS = st.integers(0, 2**31)
ORIGINS = st.sampled_from([0.0, -3.7, 1 / 3, 4096.0])
SPANS = st.floats(1e-2, 1e3)
# Grid points, dyadic points and points that are neither.
SHARES = st.one_of(
    st.integers(0, 7).map(lambda k: k / 7),
    st.integers(0, 64).map(lambda k: k / 64),
    st.floats(0.001, 1),
)
TOL = 1e-3


def make(kind, key, t0, span, **options):
    if kind == "grid":
        return dsp.LevyGrid(t0, t0 + span, span / 7, (4,), key, **options)
    tol = None if kind == "tree" else TOL * span
    return dsp.LevyTree(t0, t0 + span, tol, (4,), key, **options)


@functools.partial(jax.jit, static_argnums=0)
def query(kind, seed, t0, span, a, b):
    """(h, W, H, K, n) between two shares of the span, scaled to a span of 1."""
    bm = make(kind, jr.key(seed), t0, span)
    inc = bm.evaluate(t0 + a * span, t0 + b * span, use_levy=True)
    return inc.dt / span, *(x / jnp.sqrt(span) for x in (inc.W, inc.H, inc.K)), inc.n


def chen(a, b):
    (ha, Wa, Ha, Ka), (hb, Wb, Hb, Kb) = a[:4], b[:4]
    p, q = ha / (ha + hb), hb / (ha + hb)
    B = q * Wa - p * Wb
    K = p**2 * Ka + q**2 * Kb + p * q * (Ha - Hb) / 2 + (q - p) * B / 12
    return ha + hb, Wa + Wb, p * Ha + q * Hb + B / 2, K


@pytest.mark.quick
@given(KINDS, SEEDS, ORIGINS, SPANS, st.lists(SHARES, min_size=3, max_size=3))
def test_chens_relation(kind, seed, t0, span, shares):
    a, b, c = sorted(shares)
    if min(b - a, c - b) < TOL:
        a, b, c = a / 2, b / 2 + 0.1, c / 2 + 0.2
    ask = functools.partial(query, kind, seed, t0, span)
    rounding = 1e-13 * (1 + abs(t0) / span) / (c - a)
    assert_close(chen(ask(a, b), ask(b, c)), ask(a, c)[:4], rounding)


@given(KINDS, SEEDS, ORIGINS, SPANS, SHARES, SHARES)
def test_the_swing_is_the_side_with_more_area(kind, seed, t0, span, a, b):
    a, b = sorted((a, b))
    if b - a < 2 * TOL:
        a, b = a / 2, b / 2 + 0.25
    ask = functools.partial(query, kind, seed, t0, span)
    first, second = ask(a, (a + b) / 2), ask((a + b) / 2, b)
    np.testing.assert_array_equal(ask(a, b)[4], np.sign(first[2] - second[2]))


@given(KINDS, SEEDS, ORIGINS, SPANS, SHARES, SHARES)
def test_reversal_negates_all_but_H(kind, seed, t0, span, a, b):
    h, W, H, K, n = query(kind, seed, t0, span, a, b)
    assert_close(query(kind, seed, t0, span, b, a), (-h, -W, H, -K, -n), 1e-14)


@pytest.mark.exhaustive
@given(KINDS, SEEDS, st.lists(st.tuples(SHARES, SHARES), min_size=5, max_size=5))
def test_order_and_batching_of_queries_do_not_matter(kind, seed, pairs):
    ask = functools.partial(query, kind, seed, 0.0, 1.0)
    one_by_one = [ask(a, b) for a, b in reversed(pairs)][::-1]
    together = jax.vmap(ask)(*np.transpose(pairs))
    assert_close(together, [np.stack(x) for x in zip(*one_by_one, strict=True)], 1e-14)


@given(st.integers(0, 2**31), st.floats(0.01, 0.99))
def test_splits_agree_with_the_formulae_written_out(seed, p):
    rng, q = np.random.default_rng(seed), 1 - p
    W, H, K = parent = increments.Span(*jnp.asarray(rng.normal(size=3)))
    z, one = jnp.asarray(rng.normal(size=6)), jnp.ones(())

    def part(surprise, centre, share):
        mean = increments.expect(parent, centre * one, share * one)
        return np.add(mean, surprise)

    Z, X, Y = z[:3] / np.sqrt([16, 768, 2880])
    for side in (1, -1):
        half = part(increments.surprise_of_half(one, z, side * one), -side / 2, 1 / 2)
        expected = [
            W / 2 + side * (3 * H / 2 + Z),
            H / 4 - Z / 2 + side * (15 * K / 4 + X),
            K / 8 - X / 2 + side * Y,
        ]
        assert_close(half, np.array(expected))

    scales = 1 / np.sqrt([1, 12, 720])
    a, b = z[:3] * scales * np.sqrt(p), z[3:] * scales * np.sqrt(q)
    dW, dH, dK = np.subtract(parent, chen((p, *a), (q, *b))[1:])
    bridge = 6 * p * q * dH + 60 * p * q * (q - p) * dK
    first, second = (
        increments.surprise_of_cut(one, z, p * one, jnp.array(x)) for x in (True, False)
    )
    to_a = np.array([p * dW + bridge, p**2 * (dH + 30 * q * dK), p**3 * dK])
    to_b = np.array([q * dW - bridge, q**2 * (dH - 30 * p * dK), q**3 * dK])
    assert_close((part(first, -q, p), part(second, p, q)), (a + to_a, b + to_b))


@pytest.mark.slow
@exhaustive_after_first("kind", ["grid", "capped"])
def test_levy_area_selects_and_does_not_change_the_path(kind):
    areas = (dfx.BrownianIncrement, dfx.SpaceTimeLevyArea, dfx.SpaceTimeTimeLevyArea)
    for s, t in [(0.0, 1 / 7), (0.2, 0.9)]:
        full = make(kind, KEY, 0.0, 1.0).evaluate(s, t, use_levy=True)
        for area in areas:
            bm = make(kind, KEY, 0.0, 1.0, levy_area=area)
            inc = bm.evaluate(s, t, use_levy=True, some_future_keyword=1)
            assert type(inc) is area
            leaves = jax.tree.leaves(inc)
            assert_close(leaves, jax.tree.leaves(full)[: len(leaves)], 1e-15)
            assert_close(bm.evaluate(s, t), full.W, 1e-15)


@slow_after_first("kind", ["grid", "tree"])
def test_nested_batches_of_keys_and_times_equal_a_loop(kind):
    def ask(key, t):
        return make(kind, key, 0.0, 1.0, levy_area=dfx.BrownianIncrement).evaluate(t)

    times = jnp.array([0.3, 1 / 7, 1.0])
    batch = jax.vmap(jax.vmap(ask, (None, 0)), (0, None))(keys(6), times)
    assert_close(
        batch, np.array([[ask(key, t) for t in times] for key in keys(6)]), 1e-14
    )


@slow_after_first("kind", ["grid", "tree", "capped"])
def test_edges_of_the_range(kind):
    ask = functools.partial(query, kind, 0, 0.0, 0.1)
    assert_close(ask(0.3, 0.3), (0.0, *[np.zeros(4)] * 4), 0)
    assert all(np.isfinite(x).all() for x in ask(1 - 2e-14, 1.0))
    round_trip = float(np.float32(0.1)) / 0.1
    assert round_trip > 1
    assert_close(ask(0.5, round_trip)[1:], ask(0.5, 1.0)[1:], 0)
    assert_close(ask(1 / 7, np.nextafter(2 / 7, 1))[1:4], ask(1 / 7, 2 / 7)[1:4], 0)


@pytest.mark.slow
def test_both_styles_of_key_and_both_precisions_give_one_path():
    def ask(key):
        bm = dsp.LevyGrid(0, 1, 0.25, (100,), key, dfx.SpaceTimeLevyArea)
        return bm.evaluate(0.125, 0.75, use_levy=True)

    expected = ask(jr.key(5))
    assert_close(ask(jr.PRNGKey(5)), expected, 0)
    with jax.enable_x64(False):
        single = ask(jr.key(5))
    assert single.W.dtype == np.float32
    assert_close(single, expected, 3e-6)


def test_a_grid_does_not_depend_on_its_end():
    paths = [dsp.LevyGrid(0.0, t1, 0.1, (), KEY) for t1 in (0.75, np.inf)]
    assert_close(*(bm.evaluate(0.2, 0.7) for bm in paths), 0)
