"""`LevyGrid.from_increments`."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from diffrax_splitting._analysis.walker import operations

from ..cases import by_solver
from ..helpers import (
    KEY,
    NONLINEAR,
    RUNTIME_ERROR,
    SOLVERS,
    assert_close,
    assert_mean,
    final,
    keys,
    problem,
)

GIVEN = dsp.LevyGrid.from_increments


def cells(bm, count):
    ts = jnp.linspace(bm.t0, bm.t1, count + 1)
    return jax.vmap(lambda s, t: bm.evaluate(s, t, use_levy=True))(ts[:-1], ts[1:])


@pytest.mark.exhaustive
@pytest.mark.quick
@pytest.mark.parametrize("names", ["W", "WH", "WHK"])
def test_given_its_own_cells_a_grid_is_itself_on_any_interval(names):
    shape = {
        "a": jax.ShapeDtypeStruct((2,), float),
        "b": jax.ShapeDtypeStruct((), complex),
    }
    bm = dsp.LevyGrid(1.0, 3.0, 0.05, shape, KEY)
    own = {name: jax.tree.map(np.asarray, getattr(cells(bm, 40), name)) for name in names}
    given = GIVEN(1.0, 3.0, key=KEY, **own)
    query = jax.jit(lambda bm, s, t: bm.evaluate(s, t, use_levy=True))
    for s, t in [
        (1.1, 1.15),
        (1.1, 1.125),
        (2.97, 3.0),
        (1.33, 1.71),
        (2.9, 1.2),
        (2.0, 2.0),
    ]:
        assert_close(query(given, s, t), query(bm, s, t))


@pytest.mark.slow
def test_the_conditional_law_is_a_brownian_bridge():
    W, ts = np.array([0.7, -0.2]), np.array([0.1, 0.4, 0.5, 0.8])
    ys = jax.vmap(lambda key: jax.vmap(GIVEN(0, 1, W, key).evaluate)(ts))(keys(20_000))
    mean = np.interp(ts, [0, 0.5, 1], [0, 0.7, 0.5])
    assert_close(ys[:, 2], 0.7)
    free = np.delete(np.asarray(ys) - mean, 2, axis=1)
    assert_mean(free, 0)
    covariance = [[0.08, 0.02, 0], [0.02, 0.08, 0], [0, 0, 0.12]]
    assert_mean(free[:, :, None] * free[:, None], covariance)


@pytest.mark.exhaustive
def test_derivatives_in_the_noise_with_steps_finer_than_the_cells():
    def solve(values, adjoint=dfx.RecursiveCheckpointAdjoint()):  # noqa: B008
        bm = GIVEN(0, 1, values[0], KEY, values[1], values[2])
        return final(NONLINEAR(bm), dsp.HighOrderStrang(), 1.0, 1 / 8, adjoint=adjoint)

    values = np.random.default_rng(0).normal(size=(3, 3)) * [[0.5], [0.1], [0.02]]
    nudges = 1e-6 * np.eye(9).reshape(9, 3, 3)
    up, down = jax.vmap(solve)(
        np.concatenate([values + nudges, values - nudges])
    ).reshape(2, 3, 3)
    assert_close(jax.grad(solve)(values), (up - down) / 2e-6, 1e-6)
    assert_close(jax.jacfwd(solve)(values, dfx.ForwardMode()), (up - down) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    "W, H, message",
    [
        (np.arange(3), None, "`W` must have a floating-point dtype; got int"),
        (np.array([1, np.nan]), None, "`W` must be finite"),
        (np.ones(2), np.array([1, np.inf]), "`H` must be finite"),
        (
            np.ones((3, 2)),
            np.ones(3),
            r"`H` must have the shape of `W`, \(3, 2\); got \(3,\)",
        ),
        ((np.ones(3), np.ones(4)), None, "same number of cells"),
        ([0.1, 0.2], None, "first axis.*jnp.asarray"),
        (np.ones(0), None, "one cell or more"),
    ],
)
def test_bad_values(W, H, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GIVEN(0, 1, W, KEY, H)


def test_a_traced_nan():
    with pytest.raises(RUNTIME_ERROR, match="`W` must be finite"):
        jax.jit(lambda W: GIVEN(0, 1, W, KEY).evaluate(0, 1))(jnp.array([jnp.nan]))


@pytest.mark.exhaustive
def test_a_batch_of_data_on_one_key_equals_a_loop():
    def increment(W, t0):
        return GIVEN(t0, 1, W, KEY).evaluate(0.25, 0.5, use_levy=True)

    W, starts = np.random.default_rng(0).normal(size=(3, 4)), jnp.zeros(3)
    each = [jax.jit(increment)(x, starts[0]) for x in W]
    expected = jax.tree.map(lambda *xs: np.stack(xs), *each)
    assert_close(jax.vmap(increment, (0, None))(W, starts[0]), expected)
    assert_close(jax.vmap(increment)(W, starts), expected)


@pytest.mark.slow
@by_solver(
    "name", ["ShiftedRalston", "HighOrderStrang", "ShiftedODE", "ExponentialSplitting"]
)
def test_a_solve_is_smooth_in_the_data(name):
    terms, y0, _ = problem(name)

    def solve(w):
        return final(terms(GIVEN(0, 1, jnp.array([w, 0.3]), KEY)), SOLVERS[name], y0, 0.5)

    ys = jax.vmap(solve)(jnp.linspace(-2, 2, 4001))
    assert abs(np.diff(ys, 2)).max() < 1e-5


@pytest.mark.slow
def test_inferred_noise_has_the_kalman_posterior_whatever_the_key():
    def end(z, key):
        bm = GIVEN(0, 1, z / 8**0.5, key, jnp.zeros(8), jnp.zeros(8))
        return dsp.solve(
            dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 1.0),
            0.0,
            [0, 0.5, 1],
            bm,
            steps=8,
        ).ys

    def posterior_mean(key):
        """Of y(1/2), given y(1) = 2 with a noise of 0.1."""
        offset, rows = end(jnp.zeros(8), key), jax.jacfwd(end)(jnp.zeros(8), key)
        return offset[1] + rows[1] @ rows[2] * (2 - offset[2]) / (
            rows[2] @ rows[2] + 0.01
        )

    variance = -np.expm1([-1, -2]) / 2
    exact = 2 * variance[0] * np.exp(-0.5) / (variance[1] + 0.01)
    assert_close(jax.vmap(posterior_mean)(keys(5)), exact, 3e-3)


def test_a_gradient_in_the_data_costs_in_proportion_to_them():
    def program(count):
        def end(W):
            sde = dsp.SDE(lambda t, y, args: jnp.sin(y), lambda t, y, args: 1.0)
            return dsp.solve(sde, 1.0, [0, 1], GIVEN(0, 1, W, KEY), steps=count).ys[1]

        return jax.make_jaxpr(jax.grad(end))(jnp.zeros(count)).jaxpr

    # The loop over steps must not hold the cells, or each turn would add to all of them.
    def touches(jaxpr, count):
        # A loop within a query's branch runs only for a step that crosses many cells.
        branches = [x for x in operations(jaxpr) if x.primitive.name == "cond"]
        inner = {
            id(x) for y in branches for z in y.params["branches"] for x in operations(z)
        }
        loops = [
            x
            for x in operations(jaxpr)
            if x.primitive.name == "scan" and id(x) not in inner
        ]
        return sum(
            x.params["length"]
            for x in loops
            if any(count in v.aval.shape for v in x.params["jaxpr"].invars)
        )

    assert 0 < touches(program(8192), 8192) <= 8192 / 128
