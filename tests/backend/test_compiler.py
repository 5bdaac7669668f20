"""What the package relies on in XLA's CPU backend."""

import jax
import jax.numpy as jnp
import pytest

from diffrax_splitting._backend.compiler import stored_with_derivative

pytestmark = pytest.mark.quick


def test_a_cotangent_is_stored():
    x = jnp.linspace(0, 1, 4096)

    def temporary_bytes(mark):
        _, pull_back = jax.vjp(lambda x: 5 * mark(2 * x) + 7 * mark(3 * x), x)
        compiled = jax.jit(lambda x: pull_back(x)).lower(x).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(lambda x: x) < x.nbytes
    assert temporary_bytes(stored_with_derivative) >= x.nbytes
