"""Adaptive steps as a plain loop over a solver's step and a controller's verdict.

A derivative holds the steps fixed. So it records them, and takes the accepted ones again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._brownian.positions import count_up_to
from .._brownian.times import Steps
from .._controllers.dyadic import DyadicController
from .._solvers.base import AbstractSplitting
from .._stepping.engine import first_failure
from .._stepping.loops import bounded_loop, with_derivative_of
from .._stepping.ode import where
from .._stepping.queue import plain_loop, queued_loop
from .._terms.seam import Directed
from .._types import Args, Scalar, Tree
from .lean import Loop, unreached


class _Progress(NamedTuple):
    t: Array
    y: Tree
    state: Any  # the solver's
    ys: Tree  # at the last of each run of equal times
    accepted: Array


class _Plan(NamedTuple):
    end: Scalar  # of the next attempt
    control: Any  # the controller's state
    attempts: Array
    result: dfx.RESULTS
    left: Array  # the share of the span that is still to go; 0 once the solve has ended


class _Search(NamedTuple):
    done: _Progress
    plan: _Plan
    record: Any = None  # the end of each accepted step, if a derivative needs it
    shown: Any = None  # the progress meter's state


class _Task(NamedTuple):
    """Times increase, so they are negated if the solve runs backwards."""

    advance: Callable  # (t0, t1, y, state) to a step
    controller: DyadicController
    order: Scalar | None
    ts: Array
    first: _Search
    loop: Loop


def _left(ts: Array, t: Array) -> Array:
    """In float32, which XLA ranks several times faster."""
    return jnp.where(t < ts[-1], (ts[-1] - t) / (ts[-1] - ts[0]), 0).astype(jnp.float32)


def _moved(done: _Progress, ts: Array, keep: Any, end: Scalar, step: Any) -> _Progress:
    last = count_up_to(ts, end) - 1
    slot = jnp.where(keep & (ts[last] == end), last, len(ts))
    ys = jax.tree.map(lambda x, y: x.at[slot].set(y, mode="drop"), done.ys, step.y)
    t, y, state = where(keep, (end, step.y, step.state), done[:3])
    return _Progress(t, y, state, ys, done.accepted + keep.astype(done.accepted.dtype))


@jax.numpy_dtype_promotion("standard")
def _search(task: _Task, with_record: bool) -> _Search:
    advance, controller, order, ts, first, loop = task

    def attempt(now: _Search) -> _Search:
        (t, y, state, _, accepted), plan, record, shown = now
        step, is_running = advance(t, plan.end, y, state), plan.left > 0
        error = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), step.error)
        keep, _, end, _, control, verdict = controller.adapt_step_size(
            t, plan.end, y, step.y, None, error, order, plan.control
        )
        keep &= is_running
        done, attempts = _moved(now.done, ts, keep, plan.end, step), plan.attempts + 1
        left = _left(ts, done.t)
        is_cut = (attempts >= loop.bound) & (left > 0)
        kept = None if step.result is None else where(keep, step.result, plan.result)
        cut = dfx.RESULTS.where(is_cut, dfx.RESULTS.max_steps_reached, plan.result)
        result: Any = first_failure([verdict, kept, cut])
        new = _Plan(end, control, attempts, result, left * dfx.is_successful(result))
        if record is not None:
            slot = jnp.where(keep, accepted, len(record))
            record = record.at[slot].set(plan.end, mode="drop")
        if loop.meter is not None:
            shown = loop.meter.step(shown, 1 - left)
        return _Search(done, where(is_running, new, plan), record, shown)

    if with_record:
        first = first._replace(record=jnp.full(loop.bound, ts[-1]))
    if loop.meter is None:
        return queued_loop(lambda x: x.plan.left, attempt, first)
    # A queue would show each few paths' progress as that of all.
    first = first._replace(shown=loop.meter.init())
    last = plain_loop(lambda x: x.plan.left > 0, attempt, first)
    loop.meter.close(last.shown)
    return last


def _replay(task: _Task, record: Array, count: Array) -> Tree:
    def take(done: _Progress) -> _Progress:
        keep = done.accepted < count
        # A member that has finished takes the first step again, which is harmless.
        start = where(keep, done[:3], task.first.done[:3])
        end = record[jnp.where(keep, done.accepted, 0)]
        return _moved(done, task.ts, keep, end, task.advance(start[0], end, *start[1:]))

    inner = task.loop.checkpoint_every or math.isqrt(len(record))
    lengths = -(-len(record) // inner), inner
    return bounded_loop(lambda x: x.accepted < count, take, task.first.done, lengths).ys


def _outcome(last: _Search) -> tuple[Tree, tuple]:
    return last.done.ys, (last.plan.result, last.done.accepted, last.plan.attempts)


@eqx.filter_custom_jvp
def _solved(task: _Task) -> tuple[Tree, tuple]:
    return _outcome(_search(task, False))


@_solved.def_jvp
def _(primals: tuple[_Task], tangents: tuple[_Task]) -> tuple:
    arrays, static = eqx.partition(primals[0], eqx.is_array)
    last = _search(eqx.combine(lax.stop_gradient(arrays), static), True)
    twin, change = eqx.filter_jvp(
        lambda task: _replay(task, last.record, last.done.accepted), primals, tangents
    )
    ys, counts = _outcome(last)
    return (with_derivative_of(ys, twin), counts), (
        change,
        jax.tree.map(lambda _: None, counts),
    )


def run(
    solver: AbstractSplitting,
    terms: dfx.AbstractTerm,
    y0: Tree,
    args: Args,
    steps: Steps,
    dt0: Array,
    controller: DyadicController,
    loop: Loop,
) -> tuple[Tree, dfx.RESULTS, Array, Array]:
    """The state at each time, the result, and the attempts accepted and rejected."""
    ts = eqxi.nondifferentiable(
        steps.direction * jnp.asarray(steps.times.ts), name="The times of adaptive steps"
    )
    terms, (t0, t1) = Directed(terms, steps.direction), (ts[0], ts[-1])
    order, state = solver.error_order(terms), solver.init(terms, t0, t1, y0, args)
    end, control = controller.init(terms, t0, t1, y0, abs(dt0), args, solver.func, order)
    zero = jnp.zeros((), jnp.int32)
    done = _Progress(t0, y0, state, unreached(y0, ts == t0), zero)
    first = _Search(
        done, _Plan(end, control, zero, dfx.RESULTS.successful, _left(ts, t0))
    )
    first = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), first)

    def advance(t0: Array, t1: Array, y: Tree, state: Any) -> Any:
        return solver._advance(terms, t0, t1, y, args, state, False)

    closed = eqx.filter_closure_convert(advance, t0, first.plan.end, *first.done[1:3])
    ys, (result, accepted, attempts) = _solved(
        _Task(closed, controller, order, ts, first, loop)
    )
    last = jax.vmap(count_up_to, (None, 0))(ts, ts) - 1
    return jax.tree.map(lambda x: x[last], ys), result, accepted, attempts - accepted
