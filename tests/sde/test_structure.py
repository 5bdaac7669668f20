"""Coupling and shared noise are found exactly."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
from jax.scipy.special import ndtr

import diffrax_splitting as dsp
from diffrax_splitting._sde.equation import equation_at
from diffrax_splitting._sde.structure import is_uncoupled

from ..helpers import KEY, RUNTIME_ERROR, Wave, assert_close, ito

pytestmark = pytest.mark.quick
WEIGHTS = np.linspace(-1, 1, 5)


def correction(terms, y):
    return dsp.to_stratonovich(terms, assume_smooth=True).terms[0].vf(0.0, y, None)


def diagonal(entries, size):
    def field(t, y, args):
        return lx.DiagonalLinearOperator(entries(y))

    return dfx.ControlTerm(field, Wave.of_shape((size,)))


def exact(entries, y):
    return -jnp.diag(jax.jacfwd(entries)(y)) * entries(y) / 2


def test_every_coupling_of_weight_zero_has_its_gradient():
    y = jnp.linspace(0.5, 2, 8)

    def total(c, i, j, how):
        def entries(y):
            return (y / 2).at[i].add(c * y[j])

        return how(entries) @ y

    def ours(entries):
        return correction(diagonal(entries, 8), y)

    def gradient(how):
        return jax.grad(lambda c, i, j: total(c, i, j, how))

    pairs = np.indices((8, 8)).reshape(2, -1)
    both = [gradient(ours), gradient(lambda entries: exact(entries, y))]
    assert_close(*(jax.jit(jax.vmap(f, (None, 0, 0)))(0.0, *pairs) for f in both))
    for i, j in [(0, 1), (7, 0), (3, 6)]:
        assert_close(*(f(0.0, i, j) for f in both))


def network(x):
    return jnp.tanh(WEIGHTS * x) @ WEIGHTS


LOCAL = {
    "elementwise": lambda y: jnp.where(y > 1, jnp.sqrt(y), jax.nn.softplus(y)),
    "network": jax.vmap(network),
    "halves": lambda y: jnp.concatenate([jnp.sin(x) for x in jnp.split(y, 2)]),
    "loop": lambda y: jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x) * y, y),
    "branch": lambda y: jax.lax.cond(y.sum() > 0, jnp.sin, jnp.cos, y),
    "neighbours": lambda y: y * jnp.roll(y, 1) + jnp.roll(y, -1),
    "indices": lambda y: y * y[np.arange(y.size) ^ 1],
}
GLOBAL = {
    "mean": lambda y: y * y.mean(),
    "sorted": lambda y: y * jnp.sort(-y),
    "running": jnp.cumprod,
    "spreading": lambda y: jax.lax.fori_loop(0, 6, lambda _, x: jnp.roll(x, 1) + y, y),
    "matrix": lambda y: jnp.sin(np.tri(y.size) @ y),
}


@pytest.mark.parametrize("name", LOCAL | GLOBAL)
def test_the_correction_of_diagonal_noise(name):
    entries, y = (LOCAL | GLOBAL)[name], jnp.linspace(0.5, 1.5, 12)
    assert_close(correction(diagonal(entries, 12), y), exact(entries, y))


@pytest.mark.parametrize("name", LOCAL)
def test_local_noise_costs_in_proportion_to_its_dimension(name):
    def operations(size):
        term = diagonal(LOCAL[name], size)
        program = jax.make_jaxpr(lambda y: correction(term, y))(jnp.ones(size))
        return str(program)

    # The sum over every column would take them 64 at a time.
    assert "[64," not in operations(100_000)
    assert "[64," in str(
        jax.make_jaxpr(lambda y: correction(diagonal(GLOBAL["mean"], 99), y))(
            jnp.ones(99)
        )
    )


def grid(t0=0.0, t1=1.0, dt=0.25, key=KEY, area=dsp.LevyAreaWithSwing):
    return dsp.LevyGrid(t0, t1, dt, (), key, area)


def tree(tol=0.1, key=KEY, area=dfx.BrownianIncrement):
    return dfx.VirtualBrownianTree(0, 1, tol, (), key, area)


def of_two(first, second):
    terms = [dfx.ControlTerm(lambda t, y, args: y / 2, bm) for bm in (first, second)]
    return correction(dfx.MultiTerm(*terms), 1.0)


def test_one_brownian_motion_is_known_however_it_is_written():
    same = [grid(t1=2.0), grid(area=dfx.SpaceTimeLevyArea), grid(dt=jnp.array(0.25))]
    for other in [*same, dsp.LevyTree(0, 0.25, 0.01, (), KEY)]:
        assert_close(of_two(grid(), other), -1 / 2)
    for other in (grid(key=jr.key(1)), tree()):
        assert_close(of_two(grid(), other), -1 / 4)
    for other in (grid(dt=0.5), grid(t0=-1.0), dsp.LevyTree(0, 1, None, (), KEY)):
        with pytest.raises(RUNTIME_ERROR, match="split the key"):
            of_two(grid(), other)
    assert_close(of_two(tree(), tree(0.01)), -1 / 2)
    assert_close(of_two(tree(), tree(key=jr.key(1))), -1 / 4)
    with pytest.raises(RUNTIME_ERROR, match="made from one key"):
        of_two(tree(), tree(area=dfx.SpaceTimeLevyArea))


def test_given_increments_are_one_motion_only_if_they_are_the_same_noise():
    def given(W, key=KEY):
        return dsp.LevyGrid.from_increments(0, 1, jnp.array(W), key)

    assert_close(of_two(given([0.1, 0.2]), given([0.1, 0.2])), -1 / 2)
    assert_close(of_two(given([0.1, 0.2]), given([0.1, 0.3])), -1 / 4)
    with pytest.raises(RUNTIME_ERROR, match="the same increments"):
        of_two(given([0.1, 0.2]), given([0.1, 0.2], jr.key(1)))


def test_paths_of_two_shapes_share_their_first_coordinates():
    wide = dsp.LevyGrid(0, 1, 0.25, (2,), KEY)
    terms = dfx.MultiTerm(
        dfx.ControlTerm(lambda t, y, args: y, grid()),
        dfx.ControlTerm(lambda t, y, args: y * jnp.array([2.0, 5.0]), wide),
    )
    assert_close(correction(terms, 1.0), -(9 + 25) / 2)


def test_a_models_terms_are_corrected_once():
    for terms in (
        dsp.CIR(1, 1, 1).terms(grid()),
        dsp.Heston(1, 1, 1, 0).terms(Wave.of_shape((2,))),
    ):
        with pytest.raises(ValueError, match="Apply it once"):
            dsp.to_stratonovich(dsp.to_stratonovich(terms))


@pytest.mark.quick
@pytest.mark.parametrize(
    "function",
    [
        lambda y: jnp.polyval(jnp.arange(3.0), y),
        *(jnp.log2, jnp.sinc, ndtr, jax.scipy.special.digamma, jnp.i0),
    ],
)
def test_an_elementwise_function_couples_nothing(function):
    terms = ito(lambda y: 0.0, function, noise="diagonal").terms(Wave.of_shape((3,)))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert is_uncoupled(equation_at(terms, 0.0, np.ones(3), None))
