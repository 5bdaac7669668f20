"""Each gives the result of clean input, or a message that names the argument."""

import dataclasses
import datetime

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import io_callback

import diffrax_splitting as dsp
from diffrax_splitting._analysis.walker import operations

from ..helpers import KEY, assert_close, assert_mean, ito, keys, reserved

DECAY = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5, noise="diagonal")
CLEAN = {
    "sde": DECAY,
    "y0": np.array([1.0, 2.0]),
    "ts": [0, 0.5, 1],
    "key": KEY,
    "dt": 0.5,
}
DATES = pd.date_range("2020-01-01", periods=3)


@dataclasses.dataclass
class Parameters:
    rate: float


@pytest.mark.quick
def test_columns_of_a_table_are_arrays():
    expected = dsp.solve(**CLEAN).ys
    for changes in (
        {"ts": pd.Series([0, 0.5, 1], index=[7, 8, 9])},
        {"ts": pd.Index([0, 0.5, 1])},
        {"y0": pd.Series([1, 2])},
        {"args": {"rates": pd.Series([1.0, 2.0])}},
    ):
        assert_close(dsp.solve(**CLEAN | changes).ys, expected)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"ts": DATES}, "`ts` must be numbers.*timedelta64"),
        ({"ts": DATES.to_numpy()}, "`ts` must be numbers.*timedelta64"),
        ({"ts": [datetime.date(2020, 1, d) for d in (1, 2)]}, "`ts` must be numbers"),
        ({"ts": ["0", "1"]}, "`ts` must be a list"),
        ({"y0": [1.0, 2.0]}, r"`y0` is a list.*array\(\[1.0, 2.0\]\)"),
        ({"y0": "1"}, "`y0` must be a number"),
        ({"sde": dsp.SDE(DECAY.drift, DECAY.diffusion)}, "jax.vmap"),
        ({"args": Parameters(1.0)}, "`args`.*Parameters.*register_dataclass"),
        ({"args": pd.DataFrame({"a": [1.0]})}, "`args`.*to_numpy"),
        ({"dt": 1e-320}, "Raise `dt`.*jax.random.split"),
        (
            {"sde": dsp.SDE(lambda t, y, args: 1j * y, DECAY.diffusion, noise="scalar")},
            "complex `y0`",
        ),
        (
            {"sde": dsp.SDE(DECAY.drift, lambda t, y, args: 1j, noise="scalar")},
            "complex `y0`",
        ),
        (
            {"key": dfx.UnsafeBrownianPath((2,), KEY), "estimate_error": True},
            "UnsafeBrownianPath.*LevyTree",
        ),
        (
            {"key": dfx.UnsafeBrownianPath((2,), KEY), "rtol": 0.1, "atol": 0.1},
            "UnsafeBrownianPath.*LevyTree",
        ),
    ],
)
def test_what_cannot_work_names_its_remedy(changes, message, untyped):
    with pytest.raises((ValueError, TypeError), match=message):
        dsp.solve(**CLEAN | changes)


def test_a_half_precision_state_is_stepped_in_float32(float32):
    expected = dsp.solve(**CLEAN).ys
    for dtype in (jnp.bfloat16, jnp.float16):
        changes = {"y0": jnp.array([1, 2], dtype), "ts": jnp.array([0, 0.5, 1], dtype)}
        ys = dsp.solve(**CLEAN | changes).ys
        assert ys.dtype == np.float32
        assert_close(ys, expected, 1e-6)


def test_a_callback_with_an_effect_runs_in_a_batch():
    def drift(t, y, args):
        return io_callback(np.negative, jax.ShapeDtypeStruct(y.shape, y.dtype), y)

    sde = dsp.SDE(drift, DECAY.diffusion, noise="diagonal")
    batch = {"key": keys(2), "dt": 0.2}
    assert_close(
        dsp.solve(**CLEAN | batch | {"sde": sde}).ys, dsp.solve(**CLEAN | batch).ys
    )


def test_every_statistic_of_a_batch_has_its_axis():
    stats = dsp.solve(**CLEAN | {"key": keys(3)}).stats
    assert {x.shape for x in jax.tree.leaves(stats)} == {(3,)}
    assert np.all(stats["max_steps"] >= stats["num_steps"])


def test_a_nearly_singular_correlation_keeps_its_covariance():
    x = np.linspace(0, 1, 50)
    correlation = np.exp(-((x[:, None] - x) ** 2) / 0.02)
    sde = dsp.SDE(
        lambda t, y, args: 0.0,
        lambda t, y, args: 1.0,
        noise="diagonal",
        correlation=correlation,
    )

    def end(W):
        bm = dsp.LevyGrid.from_increments(0, 1, W[None], KEY)
        return dsp.solve(sde, np.zeros(50), [0, 1], bm, steps=1).ys[1]

    columns = jax.vmap(end)(jnp.eye(50))
    assert_close(columns.T @ columns, correlation, 1e-8)


def test_correlations_by_name():
    def sde(correlation):
        fields = (lambda t, y, args: 0.0), (lambda t, y, args: 1.0)
        return dsp.SDE(*fields, noise="diagonal", correlation=correlation)

    y0 = {"spot": 0.0, "vol": 0.0, "rate": 0.0}
    ys = dsp.solve(sde({("vol", "spot"): -0.7}), y0, [0, 1], keys(8000), steps=1).ys
    assert_mean(ys["spot"][:, 1] * ys["vol"][:, 1], -0.7)
    assert_mean(ys["spot"][:, 1] * ys["rate"][:, 1], 0)
    with pytest.warns(UserWarning, match=r"sorted keys.*\('spot', 'vol'\)"):
        dsp.solve(sde(np.eye(3)), y0, [0, 1], KEY, steps=1)
    with pytest.raises(ValueError, match="`correlation` names"):
        dsp.solve(sde({("spot", "price"): 0.5}), y0, [0, 1], KEY, steps=1)


@pytest.mark.slow
def test_a_state_of_many_arrays_has_the_solution_of_one():
    sde = dsp.SDE(
        lambda t, y, args: jax.tree.map(jnp.sin, y),
        lambda t, y, args: jax.tree.map(lambda x: x / 2, y),
        calculus="ito",
        noise="diagonal",
    )
    y0 = np.linspace(1, 2, 20)
    options = {
        "steps": 4,
        "after_step": lambda t, y, args: jax.tree.map(lambda x: x / 2, y),
    }
    many = dsp.solve(sde, list(y0), [0, 1], keys(2), **options).ys
    assert_close(np.stack(many, -1), dsp.solve(sde, y0, [0, 1], keys(2), **options).ys)


def test_a_gradient_that_saves_every_step_takes_linear_memory(float32):
    def memory(steps):
        def loss(y0):
            ts = np.arange(steps + 1.0)
            return dsp.solve(DECAY, y0, ts, keys(64), steps=steps).ys.sum()

        return reserved(jax.grad(loss), np.ones(8, np.float32))

    assert memory(30_000) < 12 * memory(3000)


@pytest.mark.slow
def test_a_million_given_increments_take_a_few_times_their_memory():
    def end(W):
        bm = dsp.LevyGrid.from_increments(0, 1, W, KEY)
        return dsp.solve(DECAY, 0.0, [0, 1], bm, steps=len(W)).ys

    assert reserved(end, np.zeros(10**6)) < 10 * 8e6


@pytest.mark.quick
def test_our_own_matrix_products_ask_for_full_precision():
    """By default a GPU or a TPU rounds their inputs to about three digits."""
    wide = dsp.SDE(DECAY.drift, lambda t, y, args: np.eye(6), correlation=np.eye(6))
    posterior = dsp.with_kl(wide, drift=lambda t, y, args: 1 - y)
    model = dsp.CIR(lambda t: 1 + t, 1.0, 0.5)

    def solves(key):
        return (
            dsp.solve(posterior, (np.ones(6), 0.0), [0, 1], key, steps=2).ys,
            dsp.solve(model, 1.0, [0, 1], key, rtol=0.1, atol=0.1).ys,
        )

    program = jax.make_jaxpr(solves)(KEY).jaxpr
    products = [x for x in operations(program) if x.primitive.name == "dot_general"]
    highest = jax.lax.Precision.HIGHEST
    assert {x.params["precision"] for x in products} == {(highest, highest)}


def test_a_key_in_the_state_is_refused():
    still = ito(lambda y: 0.0, lambda y: 0.0)
    with pytest.raises(TypeError, match="`y0`.*`jumps`.*`inputs`"):
        dsp.solve(still, (1.0, KEY), [0, 1], KEY, steps=1)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 4, "estimate_error": True, "until": lambda t, y, args: y[0] + 0.1},
        {"rtol": 1e-2, "atol": 1e-2, "save": lambda t, y, args: y},
    ],
)
@pytest.mark.slow
def test_an_entry_that_never_moves_may_be_infinite(options):
    sde = ito(lambda y: (-y[0], 0.0), lambda y: (1.0, 0.0), noise="scalar")
    solution = dsp.solve(sde, (0.0, -np.inf), [0, 1], keys(8), **options)
    assert np.all(solution.result == dfx.RESULTS.successful)
    assert np.all(np.isfinite(solution.ys[0])) and np.all(solution.ys[1] == -np.inf)


def test_a_state_of_many_arrays_warns_before_the_wait():
    still = ito(lambda y: 0.0, lambda y: 0.0)
    with pytest.raises(UserWarning, match="40 arrays in its state.*Stack them"):
        dsp.solve(still, [0.0] * 40, [0, 1], KEY, steps=1)


@pytest.mark.slow
def test_a_bound_on_steps_may_be_beyond_any_integer_and_a_batch_empty(float32):
    sde = ito(lambda y: -y, lambda y: 1.0)
    tolerances = {"rtol": 0.1, "atol": 0.1}
    usual = dsp.solve(sde, 1.0, [0, 1], KEY, **tolerances)
    assert_close(
        dsp.solve(sde, 1.0, [0, 1], KEY, max_steps=10**12, **tolerances).ys, usual.ys
    )
    options = {"steps": 2, "until": lambda t, y, args: y}
    assert dsp.solve(sde, 1.0, [0, 1], keys(2)[:0], **options).ys.shape == (0, 2)


@pytest.mark.slow
def test_a_term_structure_may_draw_from_a_key():
    def ends(level):
        return dsp.solve(dsp.CIR(1.0, level, 0.5), 1.0, [0, 1], KEY, steps=4).ys

    slope = float(jax.random.uniform(KEY))
    drawn = ends(lambda t: 1 + jax.random.uniform(KEY) * t)
    assert_close(drawn, ends(lambda t: 1 + slope * t))
