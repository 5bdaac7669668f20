"""How `diffeqsolve` searches for the time of an event."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import take_current_trace


def root_finders_time() -> Callable[[Any], bool]:
    """For a stored step's interpolant that is being made: a test of whether a time is a
    root finder's trial, whose value no user sees.

    Diffrax has one method for both. But it reads results in the trace that made the
    interpolant, and a root finder opens another.
    """
    with take_current_trace() as made_in:
        return lambda t: getattr(t, "_trace", made_in) is not made_in
