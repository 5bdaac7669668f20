"""Turns the outcome of a loop into the values, result and statistics that a user sees."""

import functools
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._boundaries.until import Stop
from .._sde.step import NONFINITE
from .._stepping.run import Outcome, Run
from .._util.types import Tree


@jax.tree_util.register_static
class SolverName(str):
    """A string that can be returned from `jit` and `vmap`."""


class Solved(NamedTuple):
    ys: Tree
    result: dfx.RESULTS
    stats: dict[str, Tree]


def finished(run: Run, outcome: Outcome) -> Solved:
    stats = run.events.statistics(outcome.state, run.equation_in)
    stop = run.events.stop(outcome.state, run.equation_in)
    if stop is not None:
        outcome, stats["hit_time"] = _held_from_hit(run, stop, outcome)
    ys, stays_finite, running = run.output.finished(outcome.saved)
    result = outcome.result
    failure = run.events.failure(outcome.state)
    if failure is not None:
        result = dfx.RESULTS.where(dfx.is_successful(failure), result, failure)
        ys = jax.tree.map(functools.partial(_void_unless, dfx.is_successful(failure)), ys)
    is_lost = dfx.is_successful(result) & ~jnp.asarray(stays_finite)
    stats |= running
    stats |= {
        "num_steps": outcome.accepted + outcome.rejected,
        "num_accepted_steps": outcome.accepted,
        "num_rejected_steps": outcome.rejected,
        "max_steps": jnp.asarray(min(outcome.most, 2**31 - 1), outcome.accepted.dtype),
    }
    return Solved(ys, dfx.RESULTS.where(is_lost, NONFINITE, result), stats)


def _void_unless(is_good: Array, rows: Array) -> Array:
    """A path that was given up keeps only its start."""
    if not jnp.issubdtype(rows.dtype, jnp.inexact):
        return rows
    return jnp.concatenate([rows[:1], jnp.where(is_good, rows[1:], jnp.nan)])


def _held_from_hit(run: Run, stop: Stop, outcome: Outcome) -> tuple[Outcome, Array]:
    """The outcome with the state at the hit in all later rows, and the hit's time."""
    is_later = jnp.arange(len(run.schedule.before)) > run.schedule.gap_of(stop.cell)
    running = run.events.running_statistics(outcome.state)
    saved = run.output.held(outcome.saved, stop.has_stopped & is_later, stop.y, running)
    accepted = outcome.accepted
    if run.schedule.tolerance is None:
        accepted = jnp.where(stop.has_stopped, stop.num_cells, accepted)

    # The clock of the steps may have been counted from zero.
    shift = run.output.schedule.solver_times[0] - run.schedule.solver_times[0]
    t = run.equation.direction * (stop.t + shift)
    hit_time = jnp.where(stop.has_stopped, t, jnp.inf)
    return outcome._replace(saved=saved, accepted=accepted), hit_time
