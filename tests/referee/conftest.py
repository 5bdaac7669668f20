import jax
import pytest


@pytest.fixture(autouse=True)
def _as_a_user_runs_it(float32, optimised):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
