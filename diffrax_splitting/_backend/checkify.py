"""Lets `jax.experimental.checkify` see inside one of our primitives.

JAX publishes no way to do so. `tests/backend/test_debugging.py` pins the one that is used
here, and if that is gone the primitive is merely opaque again.
"""

import inspect
from typing import Any

from jax.experimental import checkify
from jax.extend import core


def register_as_call(primitive: core.Primitive) -> None:
    """For a primitive that means the same as its parameter `jaxpr`."""
    internals: Any = inspect.getmodule(checkify.Error)

    def rule(*arguments: Any, jaxpr: Any, **_: Any) -> Any:
        # JAX 0.12 passes a context before the error.
        first = 0 if isinstance(arguments[0], checkify.Error) else 1
        error, enabled, *arrays = arguments[first:]
        return internals.checkify_jaxpr(
            *arguments[:first], jaxpr, enabled, error, *arrays
        )

    getattr(internals, "error_checks", {})[primitive] = rule
