import inspect

import jax
import jax.numpy as jnp
import pytest

import diffrax_splitting as dsp

from ..helpers import KEY

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    "call",
    [
        "LevyGrid(t0=0, t1=1, dt=0.1, shape=(2,), key=KEY)",
        "CIR(a=1, b=2, sigma=0.5)",
        "HighOrderStrang(variant='swing', interpolation='linear')",
        "DyadicController(rtol=0.001, atol=0, dtmax=0.5)",
    ],
)
def test_a_repr_is_the_call_that_made_it(call):
    assert repr(eval(call, vars(dsp), {"KEY": KEY})) == call.replace(", key=KEY", "")


def test_signatures_are_short():
    assert str(inspect.signature(dsp.Heston)) == "(kappa, theta, sigma, rho, mu=0.0)"


def test_an_estimate_shows_its_values_unless_they_are_traced():
    mean, error = ({"a": x, "b": x * jnp.ones(2)} for x in jnp.array([1.5, 0.0123]))
    estimate = dsp.Estimate(mean, error, jnp.array(100), jnp.array(3))
    assert repr(estimate).splitlines() == [
        "Estimate from 100 paths, 3 of them not finite:",
        "  ['a'] 1.5 ± 0.012",
        "  ['b'] [1.5, 1.5] ± [0.012, 0.012]",
    ]
    seen = []
    jax.eval_shape(lambda x: seen.append(repr(x)), estimate)
    assert "f64[2]" in seen[0]


@pytest.mark.quick
def test_a_notebook_can_show_the_source_of_every_public_name():
    for name in set(dsp.__all__) - {"paths"}:
        assert f" {name}" in inspect.getsource(getattr(dsp, name))
