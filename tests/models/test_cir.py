import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import diffrax_splitting as dsp

from ..cases import slow
from ..helpers import (
    KEY,
    RUNTIME_ERROR,
    VARIANTS,
    Wave,
    assert_close,
    assert_matches_table,
    assert_mean,
    assert_orders,
    final,
    keys,
    scheme,
    sde,
    slope,
)
from ..solvers.quadrature import Given, nodes


def exact_law(a, b, sigma, y0, t):
    scale = sigma**2 * -np.expm1(-a * t) / (4 * a)
    return scipy.stats.ncx2(
        4 * a * b / sigma**2, y0 * np.exp(-a * t) / scale, scale=scale
    )


def stratonovich_form(a, b, sigma):
    return sde(
        lambda t, y, args: a * (b - y) - sigma**2 / 4,
        lambda t, y, args: sigma * jnp.sqrt(y),
    )


@pytest.mark.exhaustive
def test_errors_match_an_independent_implementation():
    table = {
        "cubic": [8.68e-4, 9.98e-5, 1.47e-5],
        "swing": [1.12e-3, 2.00e-4, 2.20e-5],
        "linear": [1.65e-3, 3.12e-4, 3.83e-5],
        "Euler": [9.68e-2, 4.49e-2, 2.22e-2],
        "Strang": [2.34e-2, 5.81e-3, 1.46e-3],
    }
    terms = dsp.CIR(1, 1, 1).terms
    solvers = {variant: dsp.CIRSplitting(variant) for variant in VARIANTS[::-1]}
    solvers["Euler"] = dfx.Euler()
    solvers["Strang"] = scheme(
        lambda bm: dsp.to_stratonovich(terms(bm)), dsp.Strang(), 1.0
    )
    options = {"steps": (8, 32, 128), "num_paths": 10_000, "refinement": 8}
    study = dsp.convergence_study(terms, solvers, 0, 1, 1.0, key=KEY, **options)
    assert_matches_table(study, table, 0.1)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_order_away_from_zero_against_slowrk():
    a, b, sigma = 0.4, 3.0, 0.7
    by_hand = stratonovich_form(a, b, sigma)
    study = dsp.convergence_study(
        dsp.CIR(a, b, sigma).terms,
        {variant: dsp.CIRSplitting(variant) for variant in VARIANTS},
        *(0, 1, 0.8),
        key=KEY,
        steps=(128, 256, 512),
        reference=scheme(by_hand, dfx.SlowRK(), 0.8),
    )
    assert_orders(study, dict.fromkeys(VARIANTS, 1.5))


@pytest.mark.quick
@pytest.mark.parametrize("a, b, sigma, y0", [(1.7, 0.6, 1.1, 0.4), (0.4, 2.5, 0.7, 1.9)])
def test_moments_of_one_step_are_right_to_fifth_order(a, b, sigma, y0):
    model, (z, weights) = dsp.CIR(a, b, sigma), nodes(8, 2)

    def step(h, z):
        return final(model.terms(Given(h, *z)), dsp.CIRSplitting(), y0, h, t1=h)

    hs, errors, batch = (
        np.array([0.12, 0.06, 0.03]) / a,
        [],
        jax.jit(jax.vmap(step, (None, 0))),
    )
    for h in hs:
        y, exact = np.asarray(batch(h, z)), exact_law(a, b, sigma, y0, h).stats()
        assert_close((model.mean(y0, h), model.variance(y0, h)), exact)
        errors.append(np.subtract([weights @ y, weights @ (y - weights @ y) ** 2], exact))
    assert np.all(abs(slope(hs, errors) - 5) < 0.15)


def simulate(parameters, key, steps, t1=1.0):
    """The path on the grid, from (a, b, sigma, y0)."""
    a, b, sigma, y0 = parameters
    terms = dsp.CIR(a, b, sigma).terms(dsp.LevyGrid(0, t1, t1 / steps, (), key))
    options = {"saveat": dfx.SaveAt(t0=True, steps=True), "max_steps": steps}
    return dfx.diffeqsolve(terms, dsp.CIRSplitting(), 0, t1, t1 / steps, y0, **options).ys


simulate_many = jax.jit(jax.vmap(simulate, (None, 0, None)), static_argnums=2)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
@pytest.mark.parametrize("ratio", [0.5, 1.0, 1.5, 4.0, 12.0])
def test_law_and_bond_price_at_any_volatility(ratio):
    a, b, y0 = 0.8, 0.3, 0.2
    sigma = np.sqrt(ratio * 4 * a * b)
    ys = np.asarray(simulate_many(np.array([a, b, sigma, y0]), keys(100_000), 64))
    assert np.all(np.isfinite(ys) & (ys >= 0))

    y, law = ys[:, -1], exact_law(a, b, sigma, y0, 1)
    assert_mean(y, law.mean())
    assert_mean((y - law.mean()) ** 2, law.var())
    for level in (0.1, 0.3, 1.0):
        assert_mean(y < level, law.cdf(level))

    root = np.sqrt(a**2 + 2 * sigma**2)
    denominator = 2 * root + (a + root) * np.expm1(root)
    factor = (2 * root * np.exp((a + root) / 2) / denominator) ** (2 * a * b / sigma**2)
    bond = factor * np.exp(-2 * np.expm1(root) / denominator * y0)
    assert_mean(np.exp(-np.trapezoid(ys, dx=1 / 64)), bond)


@pytest.mark.exhaustive
def test_beyond_the_boundary_it_converges_weakly():
    a, b, sigma, y0 = parameters = np.array([0.8, 0.3, np.sqrt(48 * 0.24), 0.2])
    scale = sigma**2 * -np.expm1(-a) / (4 * a)
    stretch = 1 + 2 * scale
    laplace = np.exp(-y0 * np.exp(-a) / stretch) * stretch ** (-2 * a * b / sigma**2)
    coarse, fine = (
        np.exp(-np.asarray(simulate_many(parameters, keys(2_000_000), steps)[:, -1]))
        for steps in (1, 8)
    )
    assert abs(fine.mean() - laplace) < abs(coarse.mean() - laplace) / 3


@pytest.mark.slow
def test_backwards_beyond_the_boundary_it_is_a_cir_within_it():
    """Reversing time negates the Stratonovich drift, ab - σ²/4 - ay."""
    a, b, sigma, y1 = 0.8, 0.3, 2.0, 0.2

    def solve(key):
        terms = dsp.CIR(a, b, sigma).terms(dsp.LevyGrid(0, 1, 1 / 64, (), key))
        return final(terms, dsp.CIRSplitting(), y1, -1 / 64, 1.0, 0.0)

    y = np.asarray(jax.vmap(solve)(keys(100_000)))
    law = exact_law(-a, (sigma**2 / 2 - a * b) / -a, sigma, y1, 1)
    assert y.min() >= 0
    assert_mean(y, law.mean())
    for level in (0.3, 1.0, 5.0):
        assert_mean(y < level, law.cdf(level))


@pytest.mark.exhaustive
def test_backwards_beyond_the_boundary_at_full_order():
    a, b, sigma = 0.1, 0.3, 0.7
    by_hand = stratonovich_form(a, b, sigma)
    terms = dsp.CIR(a, b, sigma).terms

    def there_and_back(bm, dt):
        there = final(by_hand(bm), dfx.SlowRK(), 6.0, 1 / 1024)
        return final(terms(bm), dsp.CIRSplitting(), there, -dt, 1.0, 0.0)

    study = dsp.convergence_study(
        *(terms, {"backwards": there_and_back}, 0, 1, 6.0),
        key=KEY,
        steps=(32, 64, 128),
        reference=lambda bm, dt: jnp.array(6.0),
        refinement=8,
    )
    assert_orders(study, {"backwards": 1.5})


@pytest.mark.slow
def test_traced_parameters_on_both_sides_of_the_boundary_do_not_mix():
    rows = jnp.array([[1, 1, sigma, 0.1] for sigma in (1.0, 2.0, 2.001, 5.0)])
    batch = jax.vmap(lambda row: simulate(row, KEY, 8))(rows)
    one = jax.jit(lambda row: simulate(row, KEY, 8))
    assert_close(batch, np.stack([one(row) for row in rows]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("x64", [slow(True), False])
def test_edges_stay_finite_with_finite_gradients(x64):
    rows = [
        [1, 1, 1, 0],
        [0, 1, 0, 1],
        [0, 1, 1, 1],
        [0, 0, 1, 0],
        [1, 0, 1, 0.1],
        [1, 1, 0, 2],
        [1, 1, 2, 0],
        [0.3, 0.7, 2 * np.sqrt(0.21), 0],
        [1, 1, 7, 0],
        [1e4, 1, 1, 1],
    ]

    def total(row, key):
        ys = simulate(row, key, 8)
        return ys.sum(), ys

    with jax.enable_x64(x64):
        by_key = jax.vmap(jax.grad(total, has_aux=True), (None, 0))
        gradients, ys = jax.vmap(by_key, (0, None))(jnp.array(rows), keys(200))
    assert np.all(np.isfinite(gradients)) and np.all(np.isfinite(ys)) and ys.min() >= 0
    assert_close(ys[5, :, -1], np.full(200, 1 + np.exp(-1)), 1e-6)


def test_a_vector_of_factors_equals_each_alone():
    a, sigma, y0 = np.array([[1.0, 2.0], [0.5, 4.0], [1.0, 0.1]])
    bm, solver = Wave.of_shape((2,)), dsp.CIRSplitting("cubic")
    together = final(dsp.CIR(a, 1, sigma).terms(bm), solver, y0)
    for i in range(2):
        terms = dsp.CIR(a[i], 1, sigma[i]).terms(Wave(bm.weights[i]))
        assert_close(together[i], final(terms, solver, y0[i]))


def test_to_stratonovich_keeps_the_exact_flows():
    terms = dsp.CIR(1.7, 0.6, 1.1).terms(Wave.of_shape(()))
    general = final(dsp.to_stratonovich(terms), dsp.HighOrderStrang("linear"), 0.4)
    assert_close(general, final(terms, dsp.CIRSplitting(), 0.4), 1e-14)


def test_a_model_made_of_python_floats_is_differentiable():
    def mean(model):
        return final(model.terms(Wave(jnp.array(0.0))), dsp.CIRSplitting(), 2.0)

    gradient = eqx.filter_grad(mean)(dsp.CIR(1, 1, 0))
    assert_close((gradient.a, gradient.b), (-1 / np.e, 1 - 1 / np.e))


@pytest.mark.parametrize("name", ["a", "b", "sigma"])
@pytest.mark.parametrize("value", [-1.0, np.nan, np.array([1.0, -1.0])])
def test_bad_parameters(name, value):
    with pytest.raises(
        ValueError, match=f"`{name}` must be finite and not negative; got"
    ):
        dsp.CIR(**{"a": 1, "b": 1, "sigma": 1, name: value})


def test_bad_solves():
    bm, solver = Wave.of_shape(()), dsp.CIRSplitting()
    model, volatile = dsp.CIR(1, 1, 1), dsp.CIR(1, 1, 3)
    updated = eqx.tree_at(lambda model: model.b, model, jnp.array(-1.0))
    for run, message in [
        (lambda: final(model.terms(bm), solver, -0.1), "`y0` must be at least 0"),
        (lambda: eqx.filter_jit(updated.terms)(bm), "`b` must be finite and not neg"),
        (lambda: final(model.terms(bm), solver, jnp.ones(3)), r"\(3,\).*shape \(\)"),
        (
            lambda: final(dsp.CIR(np.ones(2), 1, 1).terms(bm), solver, 1.0),
            r"shape \(2,\)",
        ),
        (lambda: dsp.to_stratonovich(volatile.terms(bm)), "sigma=3.*CIRSplitting"),
    ]:
        with pytest.raises(RUNTIME_ERROR, match=message):
            run()
