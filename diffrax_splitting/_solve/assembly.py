"""Puts one call of `solve` together: a path, terms, a solver, its hooks and a loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._brownian.motion import uneven_grid
from .._brownian.normals import seed_from_key, threefry
from .._brownian.uneven import ScheduledGrid
from .._diffrax.terms import unwrapped, wrap
from .._sde.calculus import calculus_of
from .._sde.controls import paths_in
from .._sde.equation import Equation, check_is_term
from .._sde.ito import to_stratonovich
from .._sde.sharing import seeds_of
from .._sde.structure import is_scheduled
from .._solvers.after_step import AfterStep
from .._solvers.base import is_ours, solves_ito
from .._solvers.converting import Converting
from .._solvers.foreign import adopted, check_as_diffrax_would
from .._solvers.ito_runge_kutta import ItoRungeKutta
from .._solvers.substeps import Substeps
from .._tracing.dependence import reads
from .._util import checks
from .._util.types import Scalar, Tree
from .adaptive import adaptive_steps, block_length
from .default_solver import default_solver
from .devices import Layout, on_devices
from .fixed import fixed_steps
from .output import Output
from .problem import KeyOrPath, Problem
from .run import NONFINITE, Options, Outcome, Run
from .schedule import Schedule, Tolerance
from .until import Until

# At strong orders from 0.5 to 1.5, halving the steps changes a solve by 0.5 to 0.95 of
# its error.
_ERROR_PER_CHANGE = 1.35
# With `until`, an adaptive step is at most this share of the time that a hit takes.
_MOST_OF_TIME_SCALE = 1 / 16


@jax.tree_util.register_static
class SolverName(str):
    """A string that can be returned from `jit` and `vmap`."""


class _Solved(NamedTuple):
    ys: Tree
    result: dfx.RESULTS
    stats: dict[str, Any]


def _solver_and_equation(
    problem: Problem, equation: Equation, schedule: Schedule
) -> tuple[dfx.AbstractSolver, Equation]:
    """The solver, and the equation in that solver's calculus."""
    solver = problem.solver
    if solver is None:
        solver = default_solver(equation, problem.calculus)
        if isinstance(solver, ItoRungeKutta) and not solver.reversible:
            message = (
                "These times decrease, but an Itô SDE can be undone only through the "
                "derivative of its diffusion, which may not be smooth. To step backwards "
                "as Euler's method would, pass `solver=ItoRungeKutta()`."
            )
            equation.y = checks.require(equation.y, equation.direction > 0, message)
        return solver, equation

    calculus = calculus_of(equation)
    terms = unwrapped(equation.wrapped)
    if solves_ito(solver):
        if calculus.stratonovich or (
            calculus.total and problem.calculus == "stratonovich"
        ):
            raise ValueError(
                f"`{type(solver).__name__}` solves Itô SDEs; got a Stratonovich one. "
                "Leave `solver` out, or pass one such as `HighOrderStrang()`."
            )
    elif calculus.ito or (problem.calculus == "ito" and not calculus.is_converted):
        terms = to_stratonovich(terms)
        equation = Equation(
            wrap(terms, equation.direction), equation.t, equation.y, equation.args
        )
    if not is_ours(solver):
        check_as_diffrax_would(solver, terms, equation, schedule.tolerance is not None)
    return solver, equation


def _equation(problem: Problem, source: KeyOrPath, schedule: Schedule) -> Equation:
    t0 = jnp.asarray(schedule.times.ts)[0]
    path = source
    if not isinstance(path, dfx.AbstractBrownianPath):
        shape = problem.noise_shape(t0)
        path = uneven_grid(
            schedule.times, schedule.before, shape, path, kind=ScheduledGrid
        )
    terms = problem.terms(path)
    check_is_term(terms)
    equation = Equation(
        wrap(terms, schedule.times.direction),
        schedule.solver_times[0],
        problem.y0,
        problem.arguments.in_gap(0),
        is_verified=problem.is_verified,
    )
    equation.check_shapes()
    return equation


def _reads_time(problem: Problem, equation: Equation) -> bool:
    if not is_scheduled(equation) or any(map(equation.changes_in_time, equation.terms)):
        return True
    hooks = [x for x in (problem.after_step, problem.until) if x is not None]
    return any(
        reads(lambda t, hook=hook: hook(t, equation.y, equation.args), equation.t)
        for hook in hooks
    )


def _on_a_fine_clock(problem: Problem, source: KeyOrPath, schedule: Schedule) -> Schedule:
    """Times that are large beside their gaps are counted from zero, if nothing reads
    them."""
    if schedule.coarseness == "well":
        return schedule
    if not _reads_time(problem, _equation(problem, source, schedule)):
        return schedule.from_zero()
    if schedule.coarseness == "badly":
        raise ValueError(
            f"These times are too large for {schedule.times.ts.dtype} to tell them "
            "apart, and the SDE or its Brownian path reads the time. Subtract the "
            "start, as in `ts - ts[0]`, or turn on `jax_enable_x64`."
        )
    return schedule


def _crossing_seed(source: KeyOrPath, t0: Scalar) -> tuple[Array, Array]:
    """The seed of the random numbers that `until` draws."""
    if not isinstance(source, dfx.AbstractBrownianPath):
        return seed_from_key(source)
    seeds = seeds_of(source)
    if not seeds:
        raise TypeError(
            "`until` draws random numbers from the key of the Brownian path; got a "
            f"{type(source).__name__}, which has none. Pass a key, or a `LevyTree`."
        )
    # Legs of one path must not share their numbers, so the start goes into the seed.
    start = lax.bitcast_convert_type(
        lax.stop_gradient(jnp.asarray(t0, jnp.float32)), jnp.uint32
    )
    return threefry((seeds[0][0], seeds[0][-1]), (start, start))


def _longest_step(
    tolerance: Tolerance, until: Until | None, equation: Equation
) -> Callable[[Array], Array]:
    """No error estimate sees a missed crossing, so `until` has a limit of its own."""
    limit = jnp.asarray(
        jnp.inf if tolerance.longest_step is None else tolerance.longest_step
    )
    if until is None:
        return lambda elapsed: limit
    share = jnp.minimum(_MOST_OF_TIME_SCALE, jnp.sqrt(tolerance.rtol + tolerance.atol))
    scale = until.time_scale(equation)
    return lambda elapsed: jnp.minimum(limit, share * jnp.maximum(scale, elapsed))


def _stepped(run: Run, until: Until | None, *, is_refined: bool) -> Outcome:
    """`is_refined` asks for about twice the steps."""
    tolerance = run.schedule.tolerance
    if tolerance is None:
        solver = Substeps(run.solver, 2) if is_refined else run.solver
        return fixed_steps(dataclasses.replace(run, solver=solver))
    if is_refined:
        factor = 2 ** -run.solver.strong_order(run.equation.wrapped)
        tolerance = tolerance._replace(
            rtol=factor * tolerance.rtol, atol=factor * tolerance.atol
        )
    ts = jnp.asarray(run.schedule.times.ts)
    count = block_length(len(ts))
    # The times are checked already, and another check would be a callback.
    solver = eqx.tree_at(
        lambda x: x.ts, Substeps(run.solver, count), ts, is_leaf=lambda x: x is None
    )
    longest_step = _longest_step(tolerance, until, run.equation)
    return adaptive_steps(
        dataclasses.replace(run, solver=solver), count, tolerance, longest_step
    )


def _finished(run: Run, until: Until | None, outcome: Outcome) -> _Solved:
    saved = outcome.saved
    accepted = outcome.accepted
    stats = {}
    if until is not None:
        last = outcome.state.last
        has_stopped = until.has_stopped(outcome.state)
        cell = jnp.floor(last.index * last.size).astype(jnp.int32)
        gap = run.schedule.gap_of(cell)
        t, y = until.hit(run.equation.with_args(run.output.arguments.in_gap(gap)), last)
        saved = run.output.held(
            saved, has_stopped & (jnp.arange(len(run.schedule.before)) > gap), y
        )
        # The clock of the steps may have been counted from zero.
        shift = run.output.schedule.solver_times[0] - run.schedule.solver_times[0]
        stats["hit_time"] = jnp.where(
            has_stopped, run.equation.direction * (t + shift), jnp.inf
        )
        if run.schedule.tolerance is None:
            accepted = jnp.where(has_stopped, cell + (last.size > 0), accepted)
    ys, stays_finite = run.output.finished(saved)
    is_lost = dfx.is_successful(outcome.result) & ~stays_finite
    stats |= {
        "num_steps": accepted + outcome.rejected,
        "num_accepted_steps": accepted,
        "num_rejected_steps": outcome.rejected,
        "max_steps": jnp.asarray(min(outcome.most, 2**31 - 1), accepted.dtype),
    }
    return _Solved(ys, dfx.RESULTS.where(is_lost, NONFINITE, outcome.result), stats)


def _refuse_unsafe_path(equation: Equation) -> None:
    if any(isinstance(x, dfx.UnsafeBrownianPath) for x in paths_in(equation.wrapped)):
        raise ValueError(
            "Tolerances and `estimate_error` take steps of several lengths on one "
            "Brownian path, but an `UnsafeBrownianPath` gives unrelated noise for each. "
            "Pass a key, or a `LevyTree`."
        )


def _solve_one(
    problem: Problem, source: KeyOrPath, listed: Schedule, options: Options
) -> _Solved:
    schedule = _on_a_fine_clock(problem, source, listed)
    named, equation = _solver_and_equation(
        problem, _equation(problem, source, schedule), schedule
    )
    if schedule.tolerance is not None or problem.estimate_error:
        _refuse_unsafe_path(equation)

    solver = adopted(named)
    until = None
    if problem.until is not None:
        solver = until = Until(solver, problem.until, _crossing_seed(source, equation.t))
    if problem.after_step is not None:
        solver = AfterStep(solver, problem.after_step)
    run = Run(
        solver=solver,
        equation=solver.prepare(equation),
        schedule=schedule,
        output=Output(listed, problem.arguments, problem.save, problem.saves_afterwards),
        options=options,
        may_stop=until is not None,
    )
    solved = _finished(run, until, _stepped(run, until, is_refined=False))
    shown = named.solver if type(named) is Converting else named
    solved.stats["solver"] = SolverName(type(shown).__name__)
    if problem.estimate_error:
        run = dataclasses.replace(run, options=options._replace(progress_meter=None))
        finer = _finished(run, until, _stepped(run, until, is_refined=True))
        solved.stats["error"] = jax.tree.map(
            lambda a, b: _ERROR_PER_CHANGE * abs(1.0 * a - 1.0 * b), solved.ys, finer.ys
        )
    return solved


@eqx.filter_jit
@jax.numpy_dtype_promotion("standard")
def solution(
    problem: Problem,
    source: KeyOrPath,
    schedule: Schedule,
    options: Options,
    layout: Layout | None,
) -> dfx.Solution:
    ts = jnp.asarray(schedule.times.ts)
    if schedule.tolerance is not None:
        times = eqxi.nondifferentiable(schedule.times, name="The times of adaptive steps")
        schedule = dataclasses.replace(schedule, times=times)
        if schedule.table is None:
            schedule = schedule.tabulated(len(ts) - 1)
    y0 = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, ts.dtype)), problem.y0)
    problem = dataclasses.replace(problem, y0=y0)

    def solve_all(source: KeyOrPath) -> _Solved:
        return _solve_one(problem, source, schedule, options)

    for _ in range(source.ndim if isinstance(source, jax.Array) else 0):
        solve_all = jax.vmap(solve_all)
    solved = on_devices(solve_all, layout)(source)
    return dfx.Solution(
        t0=ts[0],
        t1=ts[-1],
        ts=ts,
        ys=solved.ys,
        interpolation=None,
        stats=solved.stats,
        result=solved.result,
        solver_state=None,
        controller_state=None,
        made_jump=None,
        event_mask=None,
    )
