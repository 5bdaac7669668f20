"""Turns the outcome of a loop into the values, result and statistics that a user sees."""

from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._sde.step import Stop
from .._util.types import Tree
from .run import NONFINITE, Outcome, Run


@jax.tree_util.register_static
class SolverName(str):
    """A string that can be returned from `jit` and `vmap`."""


class Solved(NamedTuple):
    ys: Tree
    result: dfx.RESULTS
    stats: dict[str, Tree]


def finished(run: Run, outcome: Outcome) -> Solved:
    stats = {}
    stop = run.solver.stop(outcome.state, run.equation_in)
    if stop is not None:
        outcome, stats["hit_time"] = _held_from_hit(run, stop, outcome)
    ys, stays_finite = run.output.finished(outcome.saved)
    is_lost = dfx.is_successful(outcome.result) & ~stays_finite
    stats |= {
        "num_steps": outcome.accepted + outcome.rejected,
        "num_accepted_steps": outcome.accepted,
        "num_rejected_steps": outcome.rejected,
        "max_steps": jnp.asarray(min(outcome.most, 2**31 - 1), outcome.accepted.dtype),
    }
    return Solved(ys, dfx.RESULTS.where(is_lost, NONFINITE, outcome.result), stats)


def _held_from_hit(run: Run, stop: Stop, outcome: Outcome) -> tuple[Outcome, Array]:
    """The outcome with the state at the hit in all later rows, and the hit's time."""
    is_later = jnp.arange(len(run.schedule.before)) > run.schedule.gap_of(stop.cell)
    saved = run.output.held(outcome.saved, stop.has_stopped & is_later, stop.y)
    accepted = outcome.accepted
    if run.schedule.tolerance is None:
        accepted = jnp.where(stop.has_stopped, stop.num_cells, accepted)

    # The clock of the steps may have been counted from zero.
    shift = run.output.schedule.solver_times[0] - run.schedule.solver_times[0]
    # No step is left to notice where the last `after_step` has put the path.
    hits_at_end = dfx.is_successful(outcome.result) & stop.ends_beyond
    otherwise = jnp.where(hits_at_end, run.output.schedule.times.ts[-1], jnp.inf)
    t = run.equation.direction * (stop.t + shift)
    hit_time = jnp.where(stop.has_stopped, t, otherwise)
    return outcome._replace(saved=saved, accepted=accepted), hit_time
