"""The three ways to ask `solve` for steps, and what each fixes while tracing."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .. import _checks as checks
from .._brownian.times import Steps, Times
from .lean import Loop

_MOST_ATTEMPTS, _MOST_TRACED = 2**14, 2**20


class Stepping(NamedTuple):
    loop: Loop
    steps: Steps  # the cells of the path, which adaptive steps divide
    tolerances: tuple = ()


def loop(batch: int, checkpoint_every: Any, meter: Any) -> Loop:
    if checkpoint_every is not None:
        checkpoint_every = checks.count("checkpoint_every", checkpoint_every)
    return Loop(0, "exact", batch, checkpoint_every, meter)


def _check_count(count: int, times: Times) -> int:
    most = min(2 ** (jnp.finfo(times.ts.dtype).nmant + 1), 2**30)
    if count > most:
        raise ValueError(
            f"A solve may take {most} steps with times in {times.ts.dtype}; got {count}. "
            "Take longer steps, solve in legs, or turn on `jax_enable_x64`."
        )
    return count


def planned(
    times: Times, dt: Any, steps: Any, rtol: Any, atol: Any, max_steps: Any, loop: Loop
) -> Stepping:
    given = {"dt": dt, "steps": steps, "rtol": rtol, "atol": atol}
    names = [name for name, value in given.items() if value is not None]
    if names not in (["dt"], ["steps"], ["rtol", "atol"]):
        raise ValueError(
            "`solve` takes one of `dt` (the longest step), `steps` (their number), or "
            "both `rtol` and `atol` (to adapt them); got "
            f"{' and '.join(names) or 'none'}."
        )
    if max_steps is not None:
        max_steps = checks.count("max_steps", max_steps)
    if checks.is_traced(times):
        direction = jnp.where(times.is_backward(), -1, 1)
    else:
        direction = -1 if times.is_backward() else 1

    if steps is not None:
        steps = _check_count(checks.count("steps", steps), times)
        if steps < len(times.gaps):
            gaps = times.rank[-1]
            message = (
                f"`steps` must be at least the number of gaps between different times, "
                f"{checks.describe(gaps)}; got {steps}. Every time ends a step."
            )
            times = checks.require(times, gaps <= steps, message)
        first = times.steps_in_all(steps)
        return Stepping(
            loop._replace(bound=steps), Steps(times, first, direction).tabulated(steps)
        )

    if dt is not None:
        dt = checks.positive("dt", checks.scalar("dt", dt))
        if checks.is_traced((times, dt)):
            loop = loop._replace(bound=max_steps or _MOST_TRACED, count_is="unknown")
            first = times.steps_of_length(dt, loop.bound + 1)
            return Stepping(loop, Steps(times, first, direction))
        _check_count(int(float(times.elapsed[-1]) / float(dt)), times)
        first = times.steps_of_length(dt, 2**30)
        # A power of four, so that other times seldom compile again.
        bound = 4 ** -(-(max(int(first[-1]), 1) - 1).bit_length() // 2)
        loop = loop._replace(bound=bound, count_is="near")
        return Stepping(loop, Steps(times, first, direction).tabulated(bound))

    tolerances = tuple(
        jnp.asarray(checks.non_negative(x, given[x]), float) for x in names
    )
    loop = loop._replace(bound=max_steps or _MOST_ATTEMPTS + len(times.gaps))
    return Stepping(loop, Steps(times, times.rank, direction), tolerances)
