"""The default solver has the right law for any Itô diffusion, at the cost that it
states."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.interpreters.partial_eval import dce_jaxpr

import diffrax_splitting as dsp
from diffrax_splitting._analysis.walker import operations

from ..helpers import KEY, assert_close, assert_mean, ito, keys, root, slope


@pytest.fixture(autouse=True)
def _as_a_user_writes_fields():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@jax.custom_jvp
def damped_tangent(y):
    return y


damped_tangent.defjvp(lambda primals, tangents: (primals[0], 0.1 * tangents[0]))


@jax.custom_vjp
def reverse_only(y):
    return y


reverse_only.defvjp(lambda y: (y, None), lambda _, cotangent: (cotangent,))


def printing(y):
    jax.debug.callback(lambda: None)
    return y


def through_a_reference(y):
    reference = jax.new_ref(jnp.zeros(()))
    reference[...] = jnp.sign(y)
    return 1.5 + reference[...] / 2


def chosen(sde, y0, shape):
    return dsp.choose_solver(sde.terms(dsp.LevyGrid(0, 1, 0.1, shape, KEY)), 0.0, y0)


STEEP = {
    "repeated knot": lambda y: jnp.interp(
        y, np.array([-1.0, 0, 0, 1]), np.array([1.0, 1, 2, 2])
    ),
    "left": lambda y: jnp.interp(y, np.array([0.0, 1]), np.array([2.0, 2]), left=1.0),
    "tanh": lambda y: 1.5 + jnp.tanh(50 * y) / 2,
    "smoothed sign": lambda y: 1.5 + y / (2 * jnp.sqrt(y**2 + 1e-8)),
    "digitize": lambda y: 1.0 + jnp.digitize(y, np.array([0.0])),
    "custom_jvp": lambda y: damped_tangent(1 + y),
    "custom_vjp": lambda y: reverse_only(1 + y),
    "callback": lambda y: printing(1 + y),
}


@pytest.mark.quick
@pytest.mark.parametrize("diffusion", STEEP.values(), ids=STEEP)
def test_without_a_drift_the_mean_stays(diffusion):
    ys = dsp.solve(ito(lambda y: 0.0, diffusion), 0.1, [0, 1], keys(4000), steps=50).ys
    assert_mean(ys[:, 1], 0.1)


@pytest.mark.quick
def test_what_is_not_understood_is_not_converted():
    for diffusion in (through_a_reference, jnp.cos, abs, lambda y: 1 / (1 + y**2)):
        assert type(chosen(ito(lambda y: 0.0, diffusion), 1.0, ())) is dsp.ItoRungeKutta
    for polynomial in (lambda y: y * (1 - y) / 3, jax.checkpoint(lambda y: y**3)):
        assert (
            type(chosen(ito(lambda y: 0.0, polynomial), 1.0, ()).solver) is dsp.ShiftedODE
        )


def test_ranks_and_a_root_whose_sign_is_in_args_keep_the_mean():
    ranks = ito(
        lambda y: 0.0, lambda y: 1.0 + jnp.argsort(jnp.argsort(y)), noise="diagonal"
    )
    assert_mean(dsp.solve(ranks, np.zeros(2), [0, 1], keys(4000), steps=50).ys[:, 1], 0)
    sde = dsp.SDE(lambda t, y, b: 0.0, lambda t, y, b: root(1 + b * y**2), calculus="ito")
    assert_mean(dsp.solve(sde, 0.1, [0, 1], keys(4000), args=-1.0, dt=0.01).ys[:, 1], 0.1)


def test_a_fast_oscillation_keeps_eulers_variance():
    sde = ito(lambda y: 0.0, lambda y: 1.5 + jnp.sin(100 * y) / 2)
    variance = dsp.solve(sde, 0.1, [0, 1], keys(8000), dt=0.01).ys[:, 1].var()
    # The limit is 1.9, Euler's method gives 2.4, and the correction by a derivative 4.5.
    assert 1.8 < variance < 3


def test_solve_and_choose_solver_agree_on_an_index_in_args():
    sde = dsp.SDE(
        lambda t, y, order: -y,
        lambda t, y, order: y[order],
        calculus="ito",
        noise="diagonal",
    )
    terms = sde.terms(dsp.LevyGrid(0, 1, 0.5, (2,), KEY))
    solver = dsp.choose_solver(terms, 0.0, np.ones(2), np.arange(2))
    solution = dsp.solve(sde, np.ones(2), [0, 1], KEY, args=np.arange(2), steps=2)
    assert solution.stats["solver"] == type(getattr(solver, "solver", solver)).__name__


def test_a_smooth_sde_is_still_undone_backwards_whether_or_not_the_times_are_traced():
    sde = ito(jnp.sin, lambda y: 1 + jnp.cos(y) / 2)
    end = dsp.solve(sde, 0.25, [0, 1], KEY, steps=512).ys[1]

    def back(ts):
        return dsp.solve(sde, end, ts, KEY, steps=512).ys[1]

    assert_close(back([1, 0]), 0.25, 1e-3)
    assert_close(jax.jit(back)(np.array([1.0, 0])), back([1, 0]), 1e-10)


@pytest.mark.slow
def test_coupled_noise_has_weak_order_2():
    """The second moments of a linear SDE whose motions do not commute, by quadrature."""
    A = np.array([[-0.5, 0.3], [0.2, -0.4]])
    B = np.array([[[0.3, 0.4], [0.0, 0.1]], [[0.1, 0.0], [-0.5, 0.2]]])
    sde = ito(lambda y: A @ y, lambda y: (B @ y).T)
    x, w = np.polynomial.hermite_e.hermegauss(3)
    nodes = np.stack(np.meshgrid(*[x] * 4), -1).reshape(-1, 4)
    weights = np.prod(np.stack(np.meshgrid(*[w / w.sum()] * 4), -1).reshape(-1, 4), 1)

    @jax.jit
    def one_step(h):
        def matrix(z):
            W, H = (h**0.5 * z[None, :2]), (h / 12) ** 0.5 * z[None, 2:]
            bm = dsp.LevyGrid.from_increments(0, h, W, KEY, H)
            solver = dsp.ItoRungeKutta("weak2")
            ends = jax.vmap(
                lambda y: dsp.solve(sde, y, [0, h], bm, steps=1, solver=solver).ys[1]
            )
            step = ends(jnp.eye(2)).T
            return jnp.kron(step, step)

        return jnp.tensordot(weights, jax.vmap(matrix)(nodes), 1)

    generator = (
        np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + sum(np.kron(b, b) for b in B)
    )
    counts = np.array([8, 16, 32])
    errors = [
        np.linalg.norm(
            np.linalg.matrix_power(one_step(1 / n), n) - scipy.linalg.expm(generator)
        )
        for n in counts
    ]
    assert abs(slope(1 / counts, errors) - 2) < 0.15
    assert chosen(sde, np.ones(2), (2,)).variant is None


def test_coupled_noise_with_jumps_keeps_the_mean():
    sde = ito(
        lambda y: 0.0, lambda y: jnp.array([[1.0, y[1] > 0], [2.0 * (y[0] > 0), 1.0]])
    )
    assert_mean(dsp.solve(sde, np.zeros(2), [0, 1], keys(8000), steps=32).ys[:, 1], 0)


def evaluations(diffusion, y0, solver=None, calculus="ito", **options):
    """Of the drift and the diffusion in one step, each marked by an operation of its
    own."""
    sde = dsp.SDE(
        lambda t, y, args: jnp.arcsinh(y),
        lambda t, y, args: diffusion(jnp.arctan(y)),
        calculus=calculus,
        **options,
    )
    program = jax.make_jaxpr(
        lambda y: dsp.solve(sde, y, [0, 1], KEY, steps=1, solver=solver).ys
    )
    live, _ = dce_jaxpr(program(y0).jaxpr, [True])
    names = [x.primitive.name for x in operations(live)]
    return names.count("asinh"), names.count("atan")


@pytest.mark.quick
def test_each_function_is_evaluated_once_for_each_point():
    def matrix(motions):
        return lambda y: jnp.outer(y, np.arange(1.0, motions + 1))

    y0 = np.ones(3)
    assert evaluations(lambda y: y, y0, noise="diagonal") == (2, 5)
    assert evaluations(matrix(2), y0) == (2, 6)
    assert evaluations(matrix(5), y0) == (2, 1)
    assert evaluations(matrix(2), y0, dsp.ItoRungeKutta("frozen")) == (2, 1)
    assert evaluations(matrix(5), y0, calculus="stratonovich") == (2, 2)
    counts = {dsp.ShiftedODE: (4, 12), dsp.LevyLeapfrog: (2, 4), dsp.Strang: (4, 4)}
    for solver, expected in counts.items():
        assert evaluations(matrix(2), y0, solver(), "stratonovich") == expected


@pytest.mark.quick
@pytest.mark.parametrize("size", [1, 4, 33])
@pytest.mark.parametrize("activation", [jnp.tanh, jax.nn.relu, jax.nn.softplus])
def test_a_network_is_evaluated_once_at_any_size(size, activation):
    network = eqx.nn.MLP(size, size, 8, 1, activation, key=KEY)
    assert evaluations(network, np.ones(size), noise="diagonal") == (2, 1)


def test_the_divergence_of_a_networks_sde_is_computed_once_a_step():
    network = eqx.nn.MLP(3, 3, 8, 1, jnp.tanh, key=KEY)
    prior = dsp.SDE(
        lambda t, y, args: jnp.arcsinh(y),
        lambda t, y, args: 2 + jnp.arctan(network(y)),
        calculus="ito",
        noise="diagonal",
    )
    posterior = dsp.with_kl(prior, drift=lambda t, y, args: jnp.sinh(y))
    program = jax.make_jaxpr(
        lambda y: dsp.solve(posterior, (y, 0.0), [0, 1], KEY, steps=1).ys
    )
    live, _ = dce_jaxpr(program(np.ones(3)).jaxpr, [True, True])
    names = [x.primitive.name for x in operations(live)]
    assert [names.count(name) for name in ("sinh", "asinh", "atan")] == [2, 1, 2]


@pytest.mark.slow
def test_the_frozen_step_has_weak_order_2_for_constant_noise():
    """From 0, one step of dy = (y² - y) dt + dW has the mean h² / 2, and the covariance
    h - h² / 2 with W. Euler's gives 0 and h."""
    sde = dsp.SDE(lambda t, y, args: y**2 - y, lambda t, y, args: 1.0)
    h = 0.25

    def step(key):
        bm = dsp.LevyGrid(0, h, h, (), key)
        y = dsp.solve(sde, 0.0, [0, h], bm, steps=1, solver=dsp.ItoRungeKutta("frozen"))
        W = bm.evaluate(0, h)
        return jnp.stack([y.ys[1] - W, (y.ys[1] - W) * W])

    assert_mean(jax.vmap(step)(keys(20_000)), [h**2 / 2, -(h**2) / 2])


def test_a_network_keeps_stratonovichs_law():
    """Its units are opposite rectifiers, so it is y / 2, and the mean is exp(1 / 8)."""
    weights = np.array([[1.0], [-1.0]])
    sde = dsp.SDE(
        lambda t, y, args: 0.0,
        lambda t, y, args: weights.T @ jax.nn.relu(weights @ y) / 2,
        calculus="stratonovich",
    )
    solution = dsp.solve(sde, np.ones(1), [0, 1], keys(20_000), steps=32)
    assert solution.stats["solver"] == "StratonovichMidpoint"
    assert_mean(solution.ys[:, 1], np.exp(1 / 8))


def test_a_named_splitting_solver_warns_or_refuses():
    def solve(diffusion, solver):
        return dsp.solve(
            ito(lambda y: 0.0, diffusion), 1.0, [0, 1], KEY, steps=2, solver=solver
        )

    for name in ("repeated knot", "custom_jvp"):
        with pytest.warns(UserWarning, match="may give the wrong law"):
            solve(STEEP[name], dsp.Strang())
    with pytest.raises(TypeError, match="custom_vjp.*ItoRungeKutta"):
        solve(reverse_only, dfx.Heun())


def test_a_short_product_is_no_network():
    w = np.array([0.7, -0.4])

    def end(product):
        sde = ito(lambda y: -y, lambda y: jnp.cos(product(y)), noise="scalar")
        return dsp.solve(sde, np.ones(2), [0, 1], KEY, steps=8).ys

    assert_close(end(lambda y: w @ y), end(lambda y: (w * y).sum()))


@pytest.mark.quick
def test_a_custom_gradient_is_taken_as_a_custom_vjp():
    @jax.custom_gradient
    def doubled(y):
        return 2 * y, lambda cotangent: 2 * cotangent

    def end(diffusion, **options):
        sde = ito(lambda y: 0.0, diffusion)
        return dsp.solve(sde, 1.0, [0, 1], KEY, steps=4, **options).ys

    assert_close(end(doubled), end(lambda y: 2 * y, solver=dsp.ItoRungeKutta()))
