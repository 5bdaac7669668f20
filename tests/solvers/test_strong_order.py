"""Strong orders, each against a closed form or one of Diffrax's solvers."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import slow
from ..helpers import (
    ADDITIVE,
    GENERAL,
    KEY,
    NONLINEAR,
    OSCILLATOR,
    VARIANTS,
    Wave,
    assert_close,
    assert_matches_table,
    assert_orders,
    final,
    keys,
    problem,
    sde,
    slope,
)

HIGH_ORDER_STRANG = {variant: dsp.HighOrderStrang(variant) for variant in VARIANTS}
SHIFTED_RALSTON = {variant: dsp.ShiftedRalston(variant) for variant in VARIANTS}


def study(terms, solvers, y0, reference, t0=0.0, t1=1.0, **options):
    options = {"steps": (16, 32, 64, 128), "refinement": 8} | options
    return dsp.convergence_study(
        terms, solvers, t0, t1, y0, key=KEY, reference=reference, **options
    )


def declared(solvers):
    return {
        name: solver.strong_order(NONLINEAR(Wave(1.0)))
        for name, solver in solvers.items()
    }


@pytest.mark.slow
def test_every_general_solver_on_time_dependent_scalar_noise():
    solvers = GENERAL | HIGH_ORDER_STRANG
    solvers |= {f"shifted {v}": dsp.ShiftedODE(v) for v in ("linear", "swing")}
    del solvers["HighOrderStrang"]
    terms, y0, _ = problem("HighOrderStrang")
    # With longer steps, terms of order 2 still show in the most accurate variants.
    result = study(terms, solvers, y0, dfx.SlowRK(), steps=(128, 256, 512))
    # `LevyLeapfrog` declares its order for any noise, and scalar noise commutes.
    assert_orders(result, declared(solvers) | {"LevyLeapfrog": 1.0})


@pytest.mark.exhaustive
def test_the_remaining_paths_and_a_users_own():
    def own(inc):
        middle = inc.W - 720**0.5 * inc.K
        rest = (inc.W - middle) / 2
        return [(0, rest + inc.H), (1, middle), (0, rest - inc.H)]

    paths = {name: getattr(dsp.paths, name) for name in ("LT2", "SO3", "SO4")}
    solvers = {name: dsp.PathSplitting(p) for name, p in (paths | {"own": own}).items()}
    assert list(declared(solvers).values()) == [1, 1, 1, 1.5]
    assert_orders(study(NONLINEAR, solvers, 1.0, dfx.SlowRK()), declared(solvers))


def coupled_drift(t, y, args):
    return jnp.sin(y[::-1]) - y / 2


def diagonal(t, y, args):
    return lx.DiagonalLinearOperator(1 + jnp.cos(y) / 2)


def commuting_matrices(t, y, args):
    """A rotation, a scaling and a mixture of the two: three noises for two states."""
    turned = jnp.stack([-y[1], y[0]])
    return jnp.stack([0.6 * turned, 0.3 * y, 0.2 * (y - turned)], axis=1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("diffusion, size", [slow(diagonal, 2), (commuting_matrices, 3)])
def test_multidimensional_commutative_noise(diffusion, size):
    terms, y0 = sde(coupled_drift, diffusion), jnp.array([1.0, -0.5])
    assert dsp.noise_commutes(terms(Wave.of_shape((size,))), 0.0, y0)
    solvers = HIGH_ORDER_STRANG | {"log": dsp.StrangLogODE()}
    result = study(terms, solvers, y0, dfx.SlowRK(), shape=(size,), num_paths=500)
    assert_orders(result, declared(solvers))


@pytest.mark.exhaustive
def test_order_one_half_where_the_noise_does_not_commute():
    def diffusion(t, y, args):
        return jnp.array([[1, 0], [0, jnp.sin(y[0])]])

    terms, y0 = sde(coupled_drift, diffusion), jnp.array([1.0, -0.5])
    assert not dsp.noise_commutes(terms(Wave.of_shape((2,))), 0.0, y0)
    solvers = {"splitting": dsp.HighOrderStrang()}
    result = study(
        terms, solvers, y0, dfx.Heun(), shape=(2,), steps=(4, 16, 64), refinement=64
    )
    assert_orders(result, {"splitting": 0.5})


@pytest.mark.slow
def test_additive_solvers_with_time_dependent_diffusion():
    terms = sde(
        lambda t, y, args: jnp.sin(y + t) / 2, lambda t, y, args: 2 + jnp.sin(3 * t)
    )

    def increment_only(bm, dt):
        plain = dsp.LevyGrid(0.0, 1.0, bm.dt, (), KEY, dfx.BrownianIncrement)
        plain = eqx.tree_at(lambda path: path.seed, plain, bm.seed)
        return final(terms(plain), dsp.ShiftedEuler(), 1.0, dt)

    solvers = SHIFTED_RALSTON | {"euler": dsp.ShiftedEuler()}
    result = study(
        terms, solvers | {"W": increment_only}, 1.0, dfx.ShARK(), steps=(128, 256, 512)
    )
    assert_orders(result, declared(solvers) | {"W": 1.0})
    assert np.all(result.errors["W"] != result.errors["euler"])


@pytest.mark.exhaustive
def test_linear_time_dependence_of_additive_noise_is_exact():
    """∫ t dW over [0, 1] is W / 2 - H."""
    bm = dsp.LevyGrid(0.0, 1.0, 1.0, (), KEY)
    terms = sde(lambda t, y, args: 0.0, lambda t, y, args: t)(bm)
    inc = bm.evaluate(0.0, 1.0, use_levy=True)
    for solver in ADDITIVE.values():
        assert_close(final(terms, solver, 0.0, 1.0), inc.W / 2 - inc.H)


@pytest.mark.exhaustive
def test_oscillator_errors_match_an_independent_implementation():
    table = {
        "euler": [1.70e-2, 3.97e-3, 9.74e-4],
        "linear": [3.23e-3, 3.41e-4, 3.98e-5],
        "swing": [2.87e-3, 2.33e-4, 2.27e-5],
        "cubic": [2.56e-3, 1.84e-4, 1.44e-5],
    }
    solvers = SHIFTED_RALSTON | {"euler": dsp.ShiftedEuler()}
    result = study(
        OSCILLATOR, solvers, 1.0, dfx.ShARK(), steps=(8, 32, 128), refinement=16
    )
    assert_matches_table(result, table, 0.03)


@pytest.mark.exhaustive
def test_nonlinear_errors_match_an_independent_implementation():
    table = {
        "linear": [2.32e-3, 2.98e-4, 3.77e-5],
        "swing": [1.38e-3, 1.82e-4, 2.19e-5],
        "cubic": [7.54e-4, 9.18e-5, 1.12e-5],
        "shifted": [1.27e-3, 1.16e-4, 1.21e-5],
        "log": [5.73e-3, 7.53e-4, 9.69e-5],
    }
    solvers = HIGH_ORDER_STRANG | {"shifted": dsp.ShiftedODE(), "log": dsp.StrangLogODE()}
    result = study(
        NONLINEAR, solvers, 1.0, dfx.SlowRK(), steps=(8, 32, 128), refinement=16
    )
    assert_matches_table(result, table, 0.03)


@pytest.mark.exhaustive
def test_backwards_in_time_at_full_order():
    terms, y0, _ = problem("HighOrderStrang")
    solvers = HIGH_ORDER_STRANG | {"log": dsp.StrangLogODE(), "strang": dsp.Strang()}
    dts = 1 / np.array([16, 32, 128])

    def misses(key):
        # The forward solve is Diffrax's, and each backward solve must undo it.
        equation = terms(dsp.LevyGrid(0, 1, 1 / 128, (), key))
        y1 = final(equation, dfx.SlowRK(), y0, 1 / 2048)

        def back(dt):
            return [final(equation, x, y1, -dt, 1.0, 0.0) - y0 for x in solvers.values()]

        return jax.lax.map(back, dts)

    errors = np.sqrt(np.mean(np.square(jax.jit(jax.vmap(misses))(keys(400))), axis=1))
    assert np.all(abs(slope(dts, errors.T) - list(declared(solvers).values())) < 0.15)


@pytest.mark.slow
def test_orders_in_float32(float32):
    solvers = {"splitting": dsp.HighOrderStrang("linear")}
    result = study(NONLINEAR, solvers, 1.0, dfx.SlowRK(), steps=(4, 8, 16, 32))
    assert_orders(result, {"splitting": 1.5})


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "area, variant",
    [
        (dfx.SpaceTimeLevyArea, "quadratic"),
        slow(dfx.SpaceTimeLevyArea, "swing"),
        slow(dfx.SpaceTimeTimeLevyArea, "cubic"),
    ],
)
def test_on_diffraxs_tree(area, variant):
    dts = 1 / np.array([4, 8, 16, 32])
    solver = dsp.HighOrderStrang("swing" if variant == "swing" else None)

    def errors(key):
        terms = NONLINEAR(dfx.VirtualBrownianTree(0, 1, 2**-8, (), key, area))
        exact = final(terms, dfx.SlowRK(), 1.0, 2**-8)
        return jax.lax.map(lambda dt: final(terms, solver, 1.0, dt), dts) - exact

    rms = np.sqrt(np.mean(jax.jit(jax.vmap(errors))(keys(1000)) ** 2, axis=0))
    assert abs(slope(dts, rms) - 1.5) < 0.15
    # The error tells which variant was chosen.
    if variant == "quadratic":  # It lies between the swing and the linear variant.
        assert 1.82e-4 < rms[-1] < 2.98e-4
    else:
        assert abs(rms[-1] / {"swing": 1.82e-4, "cubic": 9.18e-5}[variant] - 1) < 0.2


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "drift_solver, noise_solver, order",
    [
        (dfx.Heun(), dfx.Tsit5(), 1.5),
        slow(dfx.Euler(), None, 1.0),
        slow(None, dfx.Heun(), 1.0),
    ],
)
def test_inner_solvers_set_the_order(drift_solver, noise_solver, order):
    solver = dsp.HighOrderStrang(drift_solver=drift_solver, noise_solver=noise_solver)
    assert declared({"inner": solver}) == {"inner": order}
    result = study(NONLINEAR, {"inner": solver}, 1.0, dfx.SlowRK(), num_paths=500)
    assert_orders(result, {"inner": order})
