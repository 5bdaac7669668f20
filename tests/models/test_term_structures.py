import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first, slow_after_first
from ..helpers import (
    KEY,
    RUNTIME_ERROR,
    Wave,
    assert_close,
    assert_mean,
    final,
    keys,
    scheme,
    sde,
    slope,
)
from ..solvers.quadrature import Given, nodes

KNOTS = (0.3, 1.1)  # inside steps of 1/8


def pieces(*values):
    return lambda t: jnp.array(values)[jnp.sum(t > jnp.array(KNOTS))]


SMOOTH = (lambda t: 1 + t, lambda t: 1 + jnp.sin(3 * t) / 2, lambda t: 0.3 + t / 2)
PIECEWISE = (pieces(1.0, 3.0, 2.0), pieces(1.0, 0.5, 2.0), pieces(0.3, 0.8, 0.5))


def moments(parameters, t0, t1, y0):
    def ode(t, m):
        a, b, sigma = (float(x(t)) for x in parameters)
        return [a * (b - m[0]), (2 * a * b + sigma**2) * m[0] - 2 * a * m[1]]

    options = {"rtol": 1e-12, "atol": 1e-13, "method": "DOP853"}
    return scipy.integrate.solve_ivp(ode, (t0, t1), [y0, y0**2], **options).y[:, -1]


@pytest.mark.slow
@exhaustive_after_first("parameters, order", [(SMOOTH, 3), (PIECEWISE, 2)])
def test_the_moments_of_a_step_follow_their_odes(parameters, order):
    """Only the few steps that hold a knot have order 2, so the whole has order 2."""
    model, (z, weights) = dsp.CIR(*parameters), nodes(8, 2)

    def step(h, z):
        terms, t0 = model.terms(Given(h, *z)), 0.3 - 0.37 * h
        return final(terms, dsp.CIRSplitting(), 0.8, h, t0, t0 + h)

    hs, errors = np.array([0.02, 0.01, 0.005]), []
    batch = jax.jit(jax.vmap(step, (None, 0)))
    for h in hs:
        ys = np.asarray(batch(h, z))
        exact = moments(parameters, 0.3 - 0.37 * h, 0.3 + 0.63 * h, 0.8)
        errors.append([weights @ ys, weights @ ys**2] - exact)
    assert_close(slope(hs, errors) - order, 0, 0.15)


@pytest.mark.exhaustive
def test_smooth_parameters_keep_strong_order_one_and_a_half():
    a, b, sigma = SMOOTH
    by_hand = sde(
        lambda t, y, args: a(t) * (b(t) - y) - sigma(t) ** 2 / 4,
        lambda t, y, args: sigma(t) * jnp.sqrt(y),
    )
    terms = dsp.CIR(*SMOOTH).terms
    flows = scheme(lambda bm: dsp.to_stratonovich(terms(bm)), dsp.HighOrderStrang(), 1.0)
    study = dsp.convergence_study(
        *(terms, {"own": dsp.CIRSplitting(), "flows": flows}, 0, 1, 1.0),
        key=KEY,
        steps=(64, 256),
        num_paths=300,
        reference=scheme(by_hand, dfx.SlowRK(), 1.0),
    )
    # Averages alone would give order 1. The error of order 2 still shows at these steps.
    assert min(study.orders.values()) > 1.4, study


@pytest.mark.exhaustive
def test_error_control_sees_a_knot_in_either_direction():
    def solve(parameters, t0, t1, y0):
        terms = dsp.CIR(*parameters).terms(dsp.LevyTree(0, 1, None, (), KEY))
        control = dsp.DyadicController(0, 1e-6)
        options = {"stepsize_controller": control, "max_steps": None}
        return final(terms, dsp.CIRSplitting(), y0, None, t0, t1, **options)

    whole = jax.jit(lambda *x: solve(PIECEWISE, *x))
    leg = jax.jit(solve)
    end = leg((3.0, 0.5, 0.8), 0.3, 1.0, leg((1.0, 1.0, 0.3), 0.0, 0.3, 1.0))
    assert_close([whole(0.0, 1.0, 1.0), whole(1.0, 0.0, end)], [end, 1], 1e-4)


@pytest.mark.exhaustive
# Calls struck at 80, 100 and 120, from QuantLib 1.44's `AnalyticPTDHestonEngine`.
@pytest.mark.parametrize(
    "sigma, prices",
    [
        ((0.3, 0.5, 0.2), [27.43204, 14.19442, 5.95359]),
        ((0.3, 1.0, 0.6), [27.40507, 13.36261, 4.77490]),
    ],
)
def test_quantlibs_piecewise_heston_prices(sigma, prices):
    @jax.jit
    def simulate(sigma, key):
        kappa, theta = pieces(1.5, 1.0, 3.0), pieces(0.04, 0.09, 0.02)
        model = dsp.Heston(kappa, theta, pieces(*sigma), pieces(-0.7, -0.3, -0.9), 0.03)
        terms = model.terms(dsp.LevyGrid(0, 2, 1 / 16, (2,), key))
        return final(terms, dsp.HestonSplitting(), (100, 0.04), 1 / 16, t1=2)

    ends, variances = map(np.asarray, jax.vmap(simulate, (None, 0))(sigma, keys(400_000)))
    assert ends.min() > 0 and variances.min() >= 0
    strikes, discount = np.array([80, 100, 120]), np.exp(-0.06)
    assert_mean(discount * ends, 100)
    puts = discount * np.maximum(strikes - ends[:, None], 0)
    assert_mean(puts + 100 - discount * strikes, prices)


@pytest.mark.exhaustive
@pytest.mark.quick
@pytest.mark.parametrize("x64, tolerance", [(True, 1e-9), (False, 1e-5)])
def test_the_forward_and_its_gradient_are_exact_with_knots_inside_a_step(x64, tolerance):
    def log_forward(rates):
        model = dsp.Heston(1, 0, 0, 0, lambda t: pieces(*rates)(t) + t**2 / 100)
        terms = model.terms(Wave.of_shape((2,)))
        return jnp.log(final(terms, dsp.HestonSplitting(), (1, 0), 2.0, t1=2)[0])

    with jax.enable_x64(x64):
        rates, lengths = np.array([0.05, -0.2, 0.1]), np.array([0.3, 0.8, 0.9])
        value = jax.value_and_grad(log_forward)(jnp.asarray(rates))
    assert_close(value, (rates @ lengths + 8 / 300, lengths), tolerance)


@pytest.mark.slow
def test_dense_output_with_a_long_table():
    table = jnp.linspace(0.5, 1.5, 365)
    model = dsp.CIR(1, lambda t: table[(364 * t).astype(int)], 0.5)
    terms = model.terms(dsp.LevyGrid(0, 1, 0.25, (), KEY))
    saveat = dfx.SaveAt(ts=[0.4], dense=True)
    solution = dfx.diffeqsolve(
        terms, dsp.CIRSplitting(), 0, 1, 0.25, 1.0, saveat=saveat, max_steps=4
    )
    assert_close(solution.evaluate(0.4), solution.ys[0])


def test_bad_functions():
    def solve(sigma):
        return final(dsp.CIR(1, 1, sigma).terms(Wave.of_shape(())), dsp.CIRSplitting(), 1)

    for run, message in [
        (lambda: dsp.CIR(lambda t, y: 1, 1, 1), r"function `a\(t\)`"),
        (lambda: dsp.CIR(1, lambda t: 1 if t < 1 else 2, 1), "`jnp.where`"),
        (
            lambda: dsp.Heston(1, 1, 1, lambda t: t * jnp.ones(2)),
            "`rho` must be a scalar",
        ),
        (lambda: dsp.CIR(*SMOOTH).mean(1.0, 1.0), "need constant parameters"),
        (lambda: solve(lambda t: 0.5 - t), r"`sigma\(t\)` must be finite and not neg"),
    ]:
        with pytest.raises((TypeError, *RUNTIME_ERROR), match=message):
            run()


@slow_after_first(
    "is_paid",
    [
        lambda t: (t >= 0.501) & (t < 0.501 + 1 / 365),
        lambda t: jnp.searchsorted(np.array([0.501, 0.501 + 1 / 365]), t) == 1,
        lambda t: abs(t - 0.3) < 1 / 730,
    ],
)
def test_a_dividend_of_one_day_is_integrated_exactly(is_paid):
    model = dsp.Heston(
        1.0, 0.0, 0.0, 0.0, lambda t: jnp.where(is_paid(t), 0.03 - 4, 0.03)
    )
    prices, _ = dsp.solve(model, (100, 0), [0, 1], KEY, steps=8).ys
    assert_close(prices[1], 100 * np.exp(0.03 - 4 / 365), 1e-9)


def test_a_term_structure_may_jump_by_a_remainder():
    def end(level):
        return dsp.solve(dsp.CIR(1.0, level, 0.0), 1.0, [0.51, 1.51], KEY, steps=1).ys

    # The level has the mean 1.5 over the step.
    expected = 1.5 - 0.5 * np.exp(-1)
    assert_close(end(lambda t: 1 + t % 1)[-1], expected, 1e-8)
