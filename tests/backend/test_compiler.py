"""What the package relies on in XLA's CPU backend."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_splitting._backend.compiler import computed_once, with_idle_work

pytestmark = pytest.mark.quick


def temporary_bytes(function, x):
    return jax.jit(function).lower(x).compile().memory_analysis().temp_size_in_bytes


def transposed(function):
    return lambda x: jax.vjp(function, x)[1](x)


@pytest.mark.parametrize(
    "transform", [lambda f: f, transposed], ids=["value", "gradient"]
)
def test_what_is_computed_once_is_stored(transform):
    def function(mark):
        return transform(lambda x: 5 * mark(2 * x) + 7 * mark(3 * x))

    x = jnp.linspace(0, 1, 4096)
    assert temporary_bytes(function(lambda x: x), x) < x.nbytes
    assert temporary_bytes(function(computed_once), x) >= x.nbytes


def test_idle_work_changes_no_bit():
    x = np.array([-0.0, 0.0, 1e-300, -np.inf, np.inf, np.nan, 1 / 3])
    tree = {"real": x, "complex": x.astype(complex), "flags": x > 0}
    result = jax.jit(lambda tree: computed_once(with_idle_work(tree)))(tree)
    for name, values in tree.items():
        assert np.asarray(result[name]).tobytes() == values.tobytes()
