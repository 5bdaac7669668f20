import gc
import os
from pathlib import Path

import hypothesis
import jax
import jaxtyping
import pytest

# The suite's time is nearly all compilation, which these flags and `_optimisation` cut.
# Set XLA_FLAGS to an empty string to test the code that users get by default.
_FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)

# Two workers' threads would wait for each other's cores, so each keeps to one.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])

gc.disable()  # It would walk all the cached programs again and again.

jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _optimisation(request, monkeypatch):
    """Only tests that run for long repay an optimising compiler. Subprocesses inherit
    the setting."""
    # A function that is `exhaustive` is a long study, where a case is only one more.
    marks = {mark.name for mark in getattr(request.function, "pytestmark", [])}
    is_long = "exhaustive" in marks or "optimised" in request.fixturenames
    if os.environ["XLA_FLAGS"] and not is_long:
        monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def optimised():
    """A test that runs for long asks for this, and `_optimisation` then sees it."""


@pytest.fixture
def float32():
    """JAX's default: x64 off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def untyped():
    """Lets a wrong type through to the error that a user would see."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    release_compiled_code()


def release_compiled_code():
    """Tests share compiled code for as long as they can. Each kernel holds memory maps,
    of which Linux gives a process 65,530."""
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
