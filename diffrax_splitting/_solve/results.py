"""Turns the outcome of a loop into the values, result and statistics that a user sees."""

import functools
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._boundaries.until import Stop
from .._sde.step import NONFINITE
from .._stepping.output import void_if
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
    stop = run.events.stop(outcome.state, run.equation_in)
    hit_time = None
    if stop is not None:
        outcome, hit_time = _held_from_hit(run, stop, outcome)
    ys, stays_finite, running = run.output.finished(outcome.saved)
    stats = run.events.statistics(
        outcome.state, running, num_steps=outcome.accepted, equation_in=run.equation_in
    )
    is_lost = ~jnp.asarray(stays_finite)
    result = outcome.result
    result = dfx.RESULTS.where(dfx.is_successful(result) & is_lost, NONFINITE, result)

    # A path that was given up keeps only its start.
    is_given_up = None
    if run.events.boundaries:
        is_given_up = jnp.zeros((), bool)
        if outcome.misses_boundary is not None:
            is_given_up = outcome.misses_boundary
        if stop is not None:
            is_given_up |= outcome.state.watched["until"].is_unresolved
        stats["is_unresolved"] |= is_given_up
        result = dfx.RESULTS.where(
            stats["is_unresolved"], dfx.RESULTS.dt_min_reached, result
        )
    if (failure := run.events.failure(outcome.state)) is not None:
        has_failed = ~jnp.asarray(dfx.is_successful(failure))
        result = dfx.RESULTS.where(has_failed, failure, result)
        is_given_up = has_failed if is_given_up is None else is_given_up | has_failed
    if is_given_up is not None:
        void = functools.partial(void_if, is_given_up)
        ys = jax.tree.map(void, ys)
        stats |= {name: void(stats[name]) for name in running}
        if stop is not None and hit_time is not None:
            is_unknown = is_given_up | (is_lost & ~stop.has_stopped)
            stats["hit_time"] = jnp.where(is_unknown, jnp.nan, hit_time)

    stats |= {
        "num_steps": outcome.accepted + outcome.rejected,
        "num_accepted_steps": outcome.accepted,
        "num_rejected_steps": outcome.rejected,
        "max_steps": jnp.asarray(min(outcome.most, 2**31 - 1), outcome.accepted.dtype),
    }
    return Solved(ys, result, stats)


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
