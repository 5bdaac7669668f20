"""Keeps times apart that are large beside their gaps, such as timestamps in float32."""

from .._analysis.dependence import reads
from .._sde.equation import Equation
from .._sde.structure import is_scheduled
from .._stepping.schedule import Resolution, Schedule
from .problem import KeyOrPath, Problem


def _reads_time(problem: Problem, equation: Equation) -> bool:
    if not is_scheduled(equation) or any(map(equation.changes_in_time, equation.terms)):
        return True
    return any(
        reads(lambda t, hook=hook: hook(t, equation.y, equation.args), equation.t)
        for hook in problem.hooks
    )


def on_a_fine_clock(problem: Problem, source: KeyOrPath, schedule: Schedule) -> Schedule:
    """Coarse times are counted from zero, if nothing reads them."""
    if schedule.resolution is Resolution.FINE:
        return schedule
    if not _reads_time(problem, problem.equation(source, schedule)):
        return schedule.from_zero()
    if schedule.resolution is Resolution.TOO_COARSE:
        raise ValueError(
            f"These times are too large for {schedule.times.ts.dtype} to tell them "
            "apart, and the SDE or its Brownian path reads the time. Subtract the "
            "start, as in `ts - ts[0]`, or turn on `jax_enable_x64`."
        )
    return schedule
