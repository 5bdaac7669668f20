import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp
from heston_option import exact_call

from ..cases import exhaustive_after_first
from ..helpers import (
    KEY,
    RUNTIME_ERROR,
    Wave,
    assert_close,
    assert_mean,
    assert_orders,
    final,
    keys,
    sde,
    slope,
)
from ..solvers.quadrature import Given, nodes

# (v0, kappa, theta, sigma, rho, rate), the maturity, and QuantLib's analytic price.
CALLS = [
    ((0.04, 1.5, 0.04, 0.3, -0.7, 0.03), 1, 9.19332),
    ((0.04, 0.5, 0.04, 1.0, -0.9, 0.0), 10, 13.08467),
    ((0.09, 1.0, 0.09, 1.0, -0.3, 0.0), 5, 21.79529),
]


@jax.jit
def simulate(parameters, maturity, dt, keys):
    def one(key):
        terms = dsp.Heston(*parameters[1:]).terms(
            dsp.LevyGrid(0, maturity, dt, (2,), key)
        )
        return final(
            terms, dsp.HestonSplitting(), (100.0, parameters[0]), dt, t1=maturity
        )

    return jax.vmap(one)(keys)


@pytest.mark.slow
@exhaustive_after_first("parameters, maturity, price", CALLS)
def test_calls_at_eight_steps_a_year(parameters, maturity, price):
    ys = simulate(np.array(parameters), float(maturity), 1 / 8, keys(400_000))
    prices, variances = map(np.asarray, ys)
    assert prices.min() > 0 and variances.min() >= 0
    discount = np.exp(-parameters[-1] * maturity)
    assert_mean(discount * prices, 100)
    # By parity. The put is bounded, so it has the smaller sampling error.
    calls = discount * np.maximum(100 - prices, 0) + 100 * (1 - discount)
    assert_mean(calls, price, allowance=0.005 * price)
    market = (dsp.Heston(*parameters[1:]), parameters[0], maturity)
    with jax.numpy_dtype_promotion("standard"):
        assert_close(exact_call(100.0, 100.0, *market), price, 1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    "variance, kappa, theta, sigma, rho",
    [
        (0.04, 1.5, 0.04, 0.3, -0.7),
        (0.3, 2.0, 0.3, 0.9, 0.4),
        (0.04, 0.0, 0.0, 0.0, 1.0),
        (0.0, 1.0, 0.25, 1.0, -1.0),
        (0.04, 0.5, 0.04, 1.0, -0.9),
        (0.9, 0.5, 0.04, 1.0, -0.3),
    ],
)
def test_the_forward_is_right_after_one_long_step(variance, kappa, theta, sigma, rho):
    parameters = np.array([variance, kappa, theta, sigma, rho, 0.05])
    assert_mean(simulate(parameters, 1.0, 1.0, keys(400_000))[0], 100 * np.exp(0.05))


def test_weak_order_two_from_the_error_of_one_step():
    """E S² has a closed form, through the characteristic function's Riccati equation."""
    kappa, theta, sigma, rho, v0 = 1.5, 0.3, 0.6, -0.6, 0.25
    model, (z, weights) = dsp.Heston(kappa, theta, sigma, rho), nodes(10, 3)

    def step(h, z):
        bm = Given(h, z[:2], jnp.array([0, z[2]]))
        return final(model.terms(bm), dsp.HestonSplitting(), (1.0, v0), h, t1=h)[0]

    hs, errors, batch = (
        np.array([0.04, 0.02, 0.01]),
        [],
        jax.jit(jax.vmap(step, (None, 0))),
    )
    beta = kappa - 2 * rho * sigma
    d = np.sqrt(beta**2 - 2 * sigma**2)
    for h in hs:
        g, decay = (beta - d) / (beta + d), np.exp(-d * h)
        level = (beta - d) * h - 2 * np.log((1 - g * decay) / (1 - g))
        exponent = kappa * theta * level + v0 * (beta - d) * (1 - decay) / (1 - g * decay)
        errors.append(
            weights @ np.asarray(batch(h, z)) ** 2 - np.exp(exponent / sigma**2)
        )
    assert abs(slope(hs, errors) - 3) < 0.15


@pytest.mark.exhaustive
def test_it_solves_the_same_sde_as_euler_at_strong_order_one_half():
    study = dsp.convergence_study(
        dsp.Heston(1.5, 0.2, 0.5, -0.6, 0.1).terms,
        {"splitting": dsp.HestonSplitting()},
        *(0, 1, jnp.array([1.0, 0.2])),
        key=KEY,
        shape=(2,),
        steps=(4, 8, 16),
        reference=dfx.Euler(),
        refinement=256,
    )
    assert_orders(study, {"splitting": 0.5})


@pytest.mark.exhaustive
@pytest.mark.parametrize("theta", [0.2, 0.0], ids=["within", "beyond"])
def test_backwards_it_solves_the_same_sde_as_heun(theta):
    kappa, sigma, rho, mu, y1 = 0.5, 0.5, -0.6, 0.1, jnp.array([1.0, 1.5])

    def stratonovich_drift(t, y, args):
        growth = mu - y[1] / 2 - rho * sigma / 4
        return jnp.stack([growth * y[0], kappa * (theta - y[1]) - sigma**2 / 4])

    def diffusion(t, y, args):
        rows = [[y[0] * (1 - rho**2) ** 0.5, y[0] * rho], [0, sigma]]
        return jnp.sqrt(y[1]) * jnp.array(rows)

    def backwards(terms, solver):
        # The price's own tails are too heavy for a steady root mean square.
        return lambda bm, dt: jnp.log(final(terms(bm), solver, y1, -dt, 1.0, 0.0))

    terms = dsp.Heston(kappa, theta, sigma, rho, mu).terms
    study = dsp.convergence_study(
        *(terms, {"backwards": backwards(terms, dsp.HestonSplitting())}, 0, 1, y1),
        key=KEY,
        shape=(2,),
        steps=(8, 16, 32),
        reference=backwards(sde(stratonovich_drift, diffusion), dfx.Heun()),
        refinement=64,
    )
    assert_orders(study, {"backwards": 0.5})


@pytest.mark.exhaustive
def test_edges_have_finite_gradients():
    rows = [[0, 1, 0.04, 1, -1, 0], [0.04, 0, 0, 0, 1, 0], [0, 0, 0, 1, 0, 0]]
    total = jax.grad(lambda row: sum(map(jnp.sum, simulate(row, 1.0, 0.25, keys(100)))))
    assert np.all(np.isfinite(jax.vmap(total)(jnp.array(rows, float))))


@pytest.mark.parametrize(
    "name, value",
    [
        ("kappa", -1),
        ("theta", np.nan),
        ("sigma", -1),
        ("rho", 1.1),
        ("mu", np.inf),
        ("rho", np.zeros(2)),
    ],
)
def test_bad_parameters(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        dsp.Heston(**{"kappa": 1, "theta": 1, "sigma": 1, "rho": 0, name: value})


def test_bad_solves():
    model, solver = dsp.Heston(10, 1, 3, 0.9), dsp.HestonSplitting()
    terms = model.terms(Wave.of_shape((2,)))

    def solve(price, variance, dt, t0, t1):
        return lambda: final(
            terms, solver, *jax.tree.map(jnp.array, ((price, variance), dt, t0, t1))
        )

    for run, message in [
        (solve(0.0, 0.1, 0.1, 0.0, 1.0), "price in `y0` must be positive"),
        (solve(1.0, -0.1, 0.1, 0.0, 1.0), "variance in `y0` must be at least 0"),
        (solve(1.0, 0.1, 5.0, 0.0, 5.0), "too long.*smaller `dt0`"),
        (lambda: final(terms, solver, 1.0), r"\(price, variance\)"),
        (lambda: model.terms(Wave.of_shape(())), r"shape=\(2,\)`; got \(\)"),
    ]:
        with pytest.raises(RUNTIME_ERROR, match=message):
            run()
