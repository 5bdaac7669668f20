import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..helpers import KEY, Wave, assert_close, assert_orders, final, ito, scheme, sde


def zero(t, y, args):
    return jax.tree.map(jnp.zeros_like, y)


def correction(terms, y):
    return dsp.to_stratonovich(terms).terms[0].vf(0.0, y, None)


def by_jacobian(matrix, y):
    return -jnp.einsum("ijk,kj->i", jax.jacfwd(matrix)(y), matrix(y)) / 2


@pytest.mark.exhaustive
def test_geometric_brownian_motion_against_its_closed_form():
    ito = sde(lambda t, y, args: 0.3 * y, lambda t, y, args: 0.8 * y)
    study = dsp.convergence_study(
        lambda bm: dsp.to_stratonovich(ito(bm)),
        {"splitting": dsp.HighOrderStrang(), "SlowRK": dfx.SlowRK()},
        *(0, 1, 1.0),
        key=KEY,
        reference=lambda bm, dt: jnp.exp(0.3 - 0.32 + 0.8 * bm.evaluate(0, 1)),
    )
    # Drift and noise commute here, which leaves only RK4's error: order 2.
    assert_orders(study, {"splitting": 2.0})
    assert study.orders["SlowRK"] > 1.35


@pytest.mark.exhaustive
def test_a_nonlinear_sde_against_its_stratonovich_form_worked_by_hand():
    def g(t, y, args):
        return 1 + jnp.cos(y) / 2

    ito = sde(lambda t, y, args: jnp.sin(y) - y, g)
    by_hand = sde(lambda t, y, args: jnp.sin(y) - y + g(t, y, args) * jnp.sin(y) / 4, g)
    study = dsp.convergence_study(
        lambda bm: dsp.to_stratonovich(ito(bm)),
        {
            "splitting": dsp.HighOrderStrang(),
            "Milstein": scheme(ito, dfx.ItoMilstein(), 1.0),
        },
        *(0, 1, 1.0),
        key=KEY,
        reference=scheme(by_hand, dfx.SlowRK(), 1.0),
    )
    assert_orders(study, {"splitting": 1.5, "Milstein": 1.0})


@pytest.mark.quick
@pytest.mark.parametrize("size", [6, 70])
@pytest.mark.parametrize("shift", [0, 1, 32])
@pytest.mark.parametrize("wrap", [jnp.diag, lx.DiagonalLinearOperator])
def test_the_correction_whether_or_not_a_diagonal_is_coupled(size, shift, wrap):
    def diagonal(y):
        return jnp.sin(y) + jnp.roll(y, shift) ** 2

    y = jnp.linspace(0.1, 2, size)
    terms = sde(zero, lambda t, y, args: wrap(diagonal(y)))(Wave.of_shape((size,)))
    actual = jax.jit(lambda y: correction(terms, y))(y)
    assert_close(actual, by_jacobian(lambda y: jnp.diag(diagonal(y)), y))


def test_diagonal_noise_costs_a_few_evaluations_in_any_dimension():
    size, calls = 5000, []

    def diffusion(t, y, args):
        jax.debug.callback(lambda: calls.append(1))
        return lx.DiagonalLinearOperator(jnp.sin(y))

    terms, y = sde(zero, diffusion)(Wave.of_shape((size,))), jnp.linspace(0, 3, size)
    assert_close(jax.jit(lambda y: correction(terms, y))(y), -jnp.sin(2 * y) / 4)
    jax.effects_barrier()
    assert len(calls) <= 9


@pytest.mark.slow
def test_gradients_pass_through_both_routes_for_a_diagonal():
    def total(y, coupling):
        def diagonal(y):
            return jnp.sin(y) + coupling * y[::-1]

        terms = sde(zero, lambda t, y, args: lx.DiagonalLinearOperator(diagonal(y)))
        ours = correction(terms(Wave.of_shape((6,))), y)
        return jnp.stack(
            [ours.sum(), by_jacobian(lambda y: jnp.diag(diagonal(y)), y).sum()]
        )

    for coupling in (0.0, 0.5):
        ours, expected = jax.jacrev(total)(jnp.linspace(0.3, 1.1, 6), coupling)
        assert_close(ours, expected)
        ours, expected = jax.jacrev(total, 1)(jnp.linspace(0.3, 1.1, 6), coupling)
        assert_close(ours, expected)


def test_pytrees_and_operators():
    def matrix(y):
        return jnp.array([[y[0] * y[1], 1.0], [jnp.sin(y[0]), y[1] ** 2]])

    def diffusion(t, y, args):
        rows = dict(zip("ab", matrix((y["a"], y["b"])), strict=True))
        return lx.PyTreeLinearOperator(rows, jax.eval_shape(lambda: y))

    y = jnp.array([0.4, 1.3])
    actual = correction(sde(zero, diffusion)(Wave.of_shape((2,))), {"a": y[0], "b": y[1]})
    assert_close(actual, tuple(by_jacobian(matrix, y)))


def test_terms_that_share_a_path_have_cross_corrections():
    @jax.jit
    def of_two(first, second):
        return correction(
            dfx.MultiTerm(
                dfx.ControlTerm(lambda t, y, args: y, dsp.LevyGrid(0, 1, 1, (), first)),
                dfx.ControlTerm(
                    lambda t, y, args: 2 * y, dsp.LevyGrid(0, 1, 1, (), second)
                ),
            ),
            1.0,
        )

    assert_close(of_two(KEY, KEY), -9 / 2)
    assert_close(of_two(KEY, jax.random.key(1)), -5 / 2)


def test_flows_are_kept():
    bm = dsp.LevyGrid(0, 1, 0.25, (), KEY)
    drift, noise = sde(lambda t, y, args: -30 * y, lambda t, y, args: y / 10)(bm).terms
    terms = dfx.MultiTerm(
        dsp.with_flow(drift, lambda t, y, args, h: y * jnp.exp(-30 * h)),
        dsp.with_flow(noise, lambda t, y, args, w: y * jnp.exp(w / 10)),
    )
    y = final(dsp.to_stratonovich(terms), dsp.HighOrderStrang(), 1.0)
    assert_close(jnp.log(y), -30.005 + bm.evaluate(0, 1) / 10, 1e-9)


def test_misuse(untyped):
    terms = sde(zero, lambda t, y, args: y)(Wave.of_shape(()))
    with pytest.raises(ValueError, match="Apply it once"):
        dsp.to_stratonovich(dsp.to_stratonovich(terms))
    with pytest.raises(TypeError, match="got a tuple.*MultiTerm"):
        dsp.to_stratonovich(terms.terms)


@pytest.mark.parametrize(
    "diagonal, commutes",
    [(jnp.sin, True), (jnp.ones_like, True), (lambda y: y[::-1], False)],
)
def test_noise_commutes_only_if_each_entry_sees_its_own_state(diagonal, commutes):
    terms = sde(zero, lambda t, y, args: lx.DiagonalLinearOperator(diagonal(y)))
    check = jax.jit(lambda y: dsp.noise_commutes(terms(Wave.of_shape((2,))), 0.0, y))
    assert check(np.array([1.0, 2.0])) == commutes


def test_noise_commutes_across_terms():
    def noises(*fields):
        return dfx.MultiTerm(
            *(
                dfx.ControlTerm(lambda t, y, args, g=g: g(y), Wave.of_shape(()))
                for g in fields
            )
        )

    assert dsp.noise_commutes(noises(jnp.sin, lambda y: 2 * jnp.sin(y)), 0, 1)
    assert not dsp.noise_commutes(noises(jnp.sin, jnp.cos), 0, 1)


@pytest.mark.parametrize("calculus", ["stratonovich", None])
@pytest.mark.parametrize("solver", [None, dsp.LevyLeapfrog(), dfx.Heun()])
def test_an_ito_term_beside_a_plain_one_is_refused(calculus, solver):
    gbm = ito(lambda y: 0.1 * y, lambda y: 0.5 * y)

    def terms(bm):
        return dfx.MultiTerm(gbm.terms(bm), dfx.ControlTerm(gbm.diffusion, bm))

    with pytest.raises(ValueError, match="must all be in one calculus"):
        dsp.solve(
            terms, 1.0, [0, 1], KEY, steps=2, shape=(), calculus=calculus, solver=solver
        )
