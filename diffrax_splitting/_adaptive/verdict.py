"""What becomes of an attempted step, in `solve` and under the controllers alike."""

import enum

import jax.numpy as jnp
from jaxtyping import Array

from .._util.types import Flag


class Verdict(enum.IntEnum):
    ACCEPT = 0
    RETRY = 1  # with a shorter step
    FORCE = 2  # The step is kept and the path goes on, but it has missed its tolerance.
    FAIL = 3  # The step is kept, and the path ends there.


def verdict_on(
    *, passes: Flag, is_shortest: Flag, is_excused: Flag, may_force: Flag
) -> Array:
    """The value of a `Verdict`.

    Args:
        passes: Whether the step meets its tolerance.
        is_shortest: Whether no shorter one can be taken.
        is_excused: Whether the shortest step does no harm here, as at the edge of a
            model's domain.
        may_force: Whether the path should go on after it has missed its tolerance.
    """
    if_missed = jnp.where(may_force, Verdict.FORCE.value, Verdict.FAIL.value)
    if_shortest = jnp.where(is_excused, Verdict.ACCEPT.value, if_missed)
    if_failed = jnp.where(is_shortest, if_shortest, Verdict.RETRY.value)
    return jnp.where(passes, Verdict.ACCEPT.value, if_failed)
