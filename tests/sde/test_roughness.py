"""`to_stratonovich` is right, or says that it may not be."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import slow_after_first
from ..helpers import KEY, Wave, assert_mean, ito, keys, root

pytestmark = pytest.mark.quick
KNOTS, Y = np.linspace(-1, 1, 5), np.array([0.3, 0.6])


def trace_correction(diffusion, **options):
    terms = ito(lambda y: 0.0, diffusion, noise="diagonal").terms(Wave.of_shape((2,)))
    drift = dsp.to_stratonovich(terms, **options).terms[0]
    batched = jax.vmap(lambda y: drift.vf(0.0, y, None), axis_name="particles")
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        jax.eval_shape(batched, Y[None])


@pytest.mark.parametrize(
    "diffusion, named",
    [
        (lambda y: jnp.where(y > 0, 2.0, 1.0), "a comparison"),
        (
            lambda y: jnp.asarray(KNOTS)[jnp.searchsorted(KNOTS, y)],
            "(a comparison|an operation)",
        ),
        (lambda y: jax.lax.cond(y[0] > 0, jnp.sin, jnp.cos, y), "a comparison"),
        (lambda y: jnp.copysign(1.0, y), "a rounding"),
        (lambda y: y / abs(y), "a divisor"),
        (lambda y: abs(y) / y, "a divisor"),
        (lambda y: y * abs(y) ** -1, "a divisor"),
        (lambda y: jnp.arctan(1 / y), "a divisor"),
        (lambda y: y * y[0] / (y**2).sum(), "a divisor"),
        (lambda y: jnp.arctan2(y, -1.0), "an angle"),
        (lambda y: jnp.arctan(jnp.tan(y)), "an angle"),
        (lambda y: jnp.log(1j * y - 1).imag, "an angle"),
        (lambda y: y[jnp.argmax(y)] * y, "an index"),
        (lambda y: jnp.interp(y, KNOTS, KNOTS**2, left=0.0), "a table"),
        (jax.scipy.special.gammaln, "an operation not known"),
        (lambda y: jnp.sqrt(1 + jnp.ones(2) * KNOTS[0] * y**2), "a root"),
        (jnp.floor, "a rounding"),
        (lambda y: jnp.asarray(KNOTS)[y.astype(int)], "a rounding"),
        (lambda y: jax.lax.stop_gradient(y) / 2, "a stopped gradient"),
        (lambda y: y * jax.lax.stop_gradient(y.max()), "a stopped gradient"),
        (lambda y: jax.lax.pmean(y, "particles"), "a collective"),
        (root, "a root"),
        (lambda y: jnp.sqrt(abs(y)), "a root"),
        (lambda y: jnp.sqrt(jnp.maximum(y, 1e-12)), "a root"),
        (lambda y: jnp.sqrt(jnp.maximum(y, 0) + 1e-12), "a root"),
        (lambda y: jnp.sqrt(1 - y**2), "a root"),
        (lambda y: y**0.7, "a root or a power"),
        (lambda y: jnp.linalg.eigh(jnp.outer(y, y))[0], "a matrix root"),
    ],
)
def test_what_a_derivative_gets_wrong_is_named(diffusion, named):
    with pytest.warns(
        UserWarning, match=f"through {named}.*ItoRungeKutta.*assume_smooth"
    ):
        trace_correction(diffusion)
    trace_correction(diffusion, assume_smooth=True)


def test_continuous_functions_do_not_warn():
    names = (
        "relu relu6 leaky_relu elu celu selu gelu silu softplus sigmoid tanh hard_tanh"
    )
    names += " hard_swish log_sigmoid mish softmax log_softmax soft_sign squareplus"
    net = eqx.nn.MLP(2, 2, 8, 2, key=KEY)
    functions = [
        *(getattr(jax.nn, name) for name in names.split()),
        abs,
        lambda y: jnp.maximum(y, 0) + jnp.clip(y, 0, 1),
        lambda y: y / 2 + y / (1 + y**2) + 1 / (1 + jnp.exp(y)) + jnp.cosh(y) ** -2,
        jnp.log,
        lambda y: jnp.sqrt(1 + y**2) + jnp.sqrt(2 + jnp.sin(y)) + jnp.sqrt(jnp.exp(y)),
        lambda y: jnp.sqrt(jax.nn.softplus(net(eqx.nn.LayerNorm(2)(y)))),
        lambda y: jax.lax.fori_loop(0, 3, lambda i, x: jnp.sin(x) + (i > 1), y),
    ]
    for function in functions:
        trace_correction(function)  # A warning is an error here.


@slow_after_first("jump", [lambda y: y / abs(y) / 2, lambda y: jnp.arctan2(y, -1.0) / 6])
def test_a_jump_without_a_comparison_leaves_a_martingale(jump):
    sde = ito(lambda y: 0.0, lambda y: 1.5 + jump(y))
    assert_mean(dsp.solve(sde, 0.1, [0, 1], keys(4000), steps=128).ys[:, -1], 0.1)


def test_correlated_increments_get_their_correction():
    """∫B₁ dB₂ has mean 0 in Itô's sense, and ρ/2 in Stratonovich's."""
    correlation = np.array([[1, 0.8], [0.8, 1]])

    def integral(key):
        W = jax.random.multivariate_normal(key, np.zeros(2), correlation / 8, (8,))
        bm = dsp.LevyGrid.from_increments(0, 1, W, jax.random.fold_in(key, 1))
        term = dfx.ControlTerm(lambda t, y, args: jnp.diag(jnp.array([1, y[0]])), bm)
        terms = dsp.to_stratonovich(term, correlation=correlation)
        return dfx.diffeqsolve(terms, dsp.Strang(), 0, 1, 1 / 8, jnp.zeros(2)).ys[0, 1]

    assert_mean(jax.vmap(integral)(keys(4000)), 0)
