import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first
from ..helpers import (
    KEY,
    Wave,
    assert_close,
    assert_matches_table,
    assert_orders,
    final,
    keys,
)


@pytest.mark.exhaustive
def test_errors_match_an_independent_implementation():
    table = {"swing": [6.12e-3, 2.46e-4], "cubic": [4.10e-3, 1.28e-4]}
    study = dsp.convergence_study(
        dsp.FitzHughNagumo(1, 1, 1, 1, 1).terms,
        {variant: dsp.HighOrderStrang(variant) for variant in table},
        *(0, 5, jnp.zeros(2)),
        key=KEY,
        shape=(2,),
        steps=(40, 320),
        reference=dfx.ShARK(),
    )
    assert_matches_table(study, table, 0.03)


@pytest.mark.exhaustive
def test_order_at_other_parameters_with_a_tuple_state():
    study = dsp.convergence_study(
        dsp.FitzHughNagumo(2.0, 0.3, -0.4, 1.5, 0.5).terms,
        {"linear": dsp.HighOrderStrang("linear")},
        *(0, 1, (0.5, 0.0)),
        key=KEY,
        shape=(2,),
        reference=dfx.ShARK(),
    )
    assert_orders(study, {"linear": 1.5})


@pytest.mark.quick
@pytest.mark.parametrize(
    "epsilon, gamma", [(1, 1), (0.01, 1.5), (4, 1), (4.001, 1), (10, 0.1), (1e-4, 0)]
)
@pytest.mark.parametrize("h", [0.01, 3.0])
def test_the_flow_is_the_papers_splitting_in_every_regime(epsilon, gamma, h):
    """Oscillating, critically damped and overdamped."""

    def cubic(y):
        v = scipy.integrate.solve_ivp(
            lambda t, v: (v - v**3) / epsilon,
            (0, h / 2),
            y[:1],
            "LSODA",
            rtol=1e-11,
            atol=1e-13,
        ).y[0, -1]
        return np.array([v, y[1] + 0.7 * h / 2])

    y0 = np.array([0.4, -0.2])
    linear = scipy.linalg.expm(h * np.array([[0, -1 / epsilon], [gamma, -1]]))
    drift, _ = (
        dsp.FitzHughNagumo(epsilon, gamma, 0.7, 1, 1).terms(Wave.of_shape((2,))).terms
    )
    actual = drift.vector_field.flow(0.0, jnp.asarray(y0), None, h)
    assert_close(actual, cubic(linear @ cubic(y0)), 1e-8)


@pytest.mark.slow
@exhaustive_after_first("x64", [True, False])
def test_it_stays_finite_where_euler_blows_up(x64):
    def solve(solver):
        def one(epsilon, v0, key):
            bm = dsp.LevyGrid(0, 5, 1 / 64, (2,), key)
            terms = dsp.FitzHughNagumo(epsilon, 1, 1, 1, 1).terms(bm)
            return final(terms, solver, jnp.array([v0, 0]), 1 / 64, t1=5.0)

        epsilon = jnp.array([1.0, 0.01, 0.01, 1e-3])
        return jax.vmap(one)(epsilon, jnp.array([100.0, 100.0, 0.0, 0.0]), keys(4))

    with jax.enable_x64(x64):
        assert np.abs(solve(dsp.HighOrderStrang())).max() < 10
        assert not np.isfinite(solve(dfx.Euler())[:2]).any()


@pytest.mark.slow
def test_stiff_parameters_converge_to_an_explicit_fine_solve():
    study = dsp.convergence_study(
        dsp.FitzHughNagumo(0.01, 1.5, 0.8, 0.3, 0.3).terms,
        {"cubic": dsp.HighOrderStrang()},
        *(0, 0.5, jnp.array([1.0, 0.0])),
        key=KEY,
        shape=(2,),
        steps=(128, 512),
        num_paths=100,
        reference=dfx.ShARK(),
    )
    assert study.orders["cubic"] > 1.35 and study.errors["cubic"][-1] < 0.01


@pytest.mark.parametrize(
    "name, value", [("epsilon", 0), ("gamma", -1), ("beta", np.nan), ("sigma2", -1)]
)
def test_bad_parameters(name, value):
    parameters = dict.fromkeys(["epsilon", "gamma", "beta", "sigma1", "sigma2"], 1)
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        dsp.FitzHughNagumo(**parameters | {name: value})
