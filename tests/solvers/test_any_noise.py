"""`LevyLeapfrog` and `StrangLogODE(subintervals=...)` on any noise."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import (
    KEY,
    OSCILLATOR,
    assert_close,
    assert_mean,
    assert_orders,
    final,
    keys,
    sde,
    slope,
)

# Clark and Cameron's example: the second component is ∫W₀ dW₁.
AREA = sde(lambda t, y, args: 0 * y, lambda t, y, args: jnp.diag(jnp.array([1, y[0]])))
MIXING = np.random.default_rng(0).normal(size=(2, 3, 2))
THREE = sde(
    lambda t, y, args: jnp.sin(y[::-1]) - t,
    lambda t, y, args: 0.6 * jnp.cos(MIXING @ y + t),
)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "solver, variance",
    [(dfx.Heun(), 1 / 4), (dsp.LevyLeapfrog(), 1 / 20), (dsp.StrangLogODE(4), 1 / 80)],
)
def test_what_is_left_of_the_levy_area(solver, variance):
    def error(key):
        bm, ts = dsp.LevyGrid(0, 1, 1 / 512, (2,), key), jnp.linspace(0, 1, 513)
        steps = jax.lax.map(lambda t: bm.evaluate(t, t + 1 / 512), ts[:-1])
        exact = (jnp.cumsum(steps[:, 0]) - steps[:, 0] / 2) @ steps[:, 1]
        return final(AREA(bm), solver, jnp.zeros(2), 1.0)[1] - exact

    assert_mean(jax.jit(jax.vmap(error))(keys(4000)) ** 2, variance, allowance=1 / 2048)


@pytest.mark.exhaustive
def test_the_leapfrog_has_order_one_and_a_half_for_additive_noise():
    growing = sde(lambda t, y, args: jnp.sin(y), lambda t, y, args: 1 + t)
    for terms in (OSCILLATOR, growing):
        study = dsp.convergence_study(
            *(terms, {"ours": dsp.LevyLeapfrog()}, 0, 1, 1.0),
            key=KEY,
            steps=(32, 64, 128),
            num_paths=500,
            reference=dfx.ShARK(),
        )
        assert_orders(study, {"ours": 1.5})


@pytest.mark.exhaustive
@pytest.mark.parametrize("terms, noises, t0", [(AREA, 2, 0.0), (THREE, 3, 1.0)])
def test_the_log_ode_has_order_one_with_as_many_parts_as_steps(terms, noises, t0):
    counts, sign = [4, 8, 16], 1 - 2 * t0

    def errors(key):
        problem = terms(dsp.LevyGrid(0, 1, 2.0**-15, (noises,), key))

        def solve(solver, count):
            options = {"t0": t0, "t1": 1 - t0, "max_steps": None}
            return final(problem, solver, jnp.ones(2), sign / count, **options)

        fine = solve(dfx.Heun(), 2**15)
        return jnp.stack([solve(dsp.StrangLogODE(n), n) - fine for n in counts])

    sizes = np.sqrt(np.mean(jax.jit(jax.vmap(errors))(keys(300)) ** 2, axis=(0, 2)))
    assert abs(slope(1 / np.array(counts), sizes) - 1) < 0.15


@pytest.mark.exhaustive
def test_the_area_spans_terms_and_pytrees_and_takes_ito_terms():
    solver = dsp.StrangLogODE(subintervals=3)
    paths = [dsp.LevyGrid(0, 1, 1 / 3, (), key) for key in keys(2)]
    cells = [
        jax.vmap(lambda t, x=x: x.evaluate(t, t + 1 / 3, use_levy=True))(
            jnp.arange(3) / 3
        )
        for x in paths
    ]
    W, H, K = (jnp.stack([getattr(x, name) for x in cells], axis=1) for name in "WHK")
    bm = dsp.LevyGrid.from_increments(0, 1, W, KEY, H, K)
    whole = sde(
        lambda t, y, args: 0 * y, lambda t, y, args: jnp.diag(jnp.array([y[0], y[0]]))
    )(bm)

    def column(i):
        def field(t, y, args):
            rows = {"a": y["a"] * (i == 0), "b": y["a"] * (i == 1)}
            return lx.PyTreeLinearOperator(rows, jax.eval_shape(lambda: y))

        return dfx.ControlTerm(field, paths[i])

    parts = dsp.to_stratonovich(dfx.MultiTerm(column(0), column(1)))
    expected = final(dsp.to_stratonovich(whole), solver, jnp.ones(2), 1.0)
    assert_close(final(parts, solver, {"a": 1, "b": 1}, 1.0), tuple(expected))


@pytest.mark.exhaustive
def test_memory_does_not_grow_with_the_parts():
    def memory(parts):
        def solve(y0, key):
            bm = dsp.LevyGrid(0, 1, 1 / parts, (2,), key)
            options = {"adjoint": dsp.ScanAdjoint()}
            return final(AREA(bm), dsp.StrangLogODE(parts), y0, 1.0, **options)[1]

        program = jax.jit(jax.vmap(jax.grad(solve), (None, 0))).lower(
            jnp.ones(2), keys(64)
        )
        return program.compile().memory_analysis().temp_size_in_bytes

    assert memory(4096) < 1.1 * memory(4)


@pytest.mark.parametrize("value", [0, 2.0, True])
def test_bad_subintervals(untyped, value):
    with pytest.raises((TypeError, ValueError), match="`subintervals` must be"):
        dsp.StrangLogODE(subintervals=value)
