"""Puts one call of `solve` together: a path, terms, a solver, its hooks and a loop."""

import dataclasses
import functools
from collections.abc import Hashable

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.random as jr

from .._adaptive.blocks import in_substeps
from .._adaptive.loop import adaptive_steps
from .._adaptive.substeps import Substeps
from .._analysis.smoothness import Smoothness, regularity
from .._backend.compiler import on_every_device
from .._backend.threads import in_chunks, is_large, may_use_threads, whole_program
from .._backend.tuning import tuning
from .._boundaries.distances import Distances
from .._boundaries.randomness import reach_of
from .._boundaries.survival import Survival
from .._boundaries.until import Until
from .._diffrax.terms import unwrapped
from .._jumps.draws import Seed
from .._jumps.jumps import hooks_of
from .._protocol.foreign import adopted, check_as_diffrax_would
from .._protocol.stepper import is_ours, solves_ito
from .._sde.calculus import calculus_of, converted
from .._sde.controls import paths_in
from .._sde.equation import Equation
from .._sde.sharing import seed_of_events
from .._solvers.runge_kutta.ito_runge_kutta import ItoRungeKutta
from .._solvers.wrappers.after_step import hooks_within
from .._solvers.wrappers.converting import Converting
from .._stepping.events import Boundary, Events
from .._stepping.fixed import fixed_steps
from .._stepping.output import Output
from .._stepping.run import Options, Outcome, Run
from .._stepping.schedule import Schedule
from .._util.trees import difference, scaled, size_of
from .arguments import MOST_NOISES, warn_of_many_parts, warn_of_timing
from .default_solver import Aim, default_solver
from .devices import Layout, as_one_operation, on_devices
from .given_noise import Normals
from .problem import NoiseSource, Problem
from .results import Solved, SolverName, finished

# At strong orders from 0.5 to 1.5, halving the steps changes a solve by 0.5 to 0.95 of
# its error.
_ERROR_PER_CHANGE = 1.35


def _solver_and_equation(
    problem: Problem, equation: Equation, schedule: Schedule
) -> tuple[dfx.AbstractSolver, Equation]:
    """The solver, and the equation in that solver's calculus."""
    solver = problem.solver
    if solver is None:
        aim = Aim.CHEAP_STEPS if schedule.tolerance is None else Aim.ACCURATE_PATHS
        solver = default_solver(equation, problem.calculus, aim)
        if isinstance(solver, ItoRungeKutta) and not solver.reversible:
            message = (
                "These times decrease, but an Itô SDE can be undone only through the "
                "derivative of its diffusion, which may not be smooth. To step backwards "
                "as Euler's method would, pass `solver=ItoRungeKutta()`."
            )
            equation = equation.forwards_only(message)
        return solver, equation

    calculus = calculus_of(equation)
    takes_ito = solves_ito(solver)
    is_ito = calculus.is_ito(problem.calculus, "ito" if takes_ito else "stratonovich")
    if takes_ito and not is_ito and calculus.total:
        raise ValueError(
            f"`{type(solver).__name__}` solves Itô SDEs; got a Stratonovich one. "
            "Leave `solver` out, or pass one such as `HighOrderStrang()`."
        )
    if is_ito and not takes_ito:
        equation = converted(equation)
    if not is_ours(solver):
        terms = unwrapped(equation.wrapped)
        check_as_diffrax_would(solver, terms, equation, schedule.tolerance is not None)
    return solver, equation


def _stepped(run: Run, *, is_refined: bool) -> Outcome:
    """`is_refined` asks for about twice the steps."""
    tolerance = run.schedule.tolerance
    if tolerance is None:
        if is_refined:
            run = in_substeps(run, Substeps(run.solver, 2))
        return fixed_steps(run)
    if is_refined:
        factor = 2 ** -run.solver.strong_order(run.equation.wrapped)
        tolerance = tolerance._replace(
            rtol=factor * tolerance.rtol, atol=factor * tolerance.atol
        )
    return adaptive_steps(run, tolerance)


def _refuse_unsafe_path(equation: Equation) -> None:
    if any(isinstance(x, dfx.UnsafeBrownianPath) for x in paths_in(equation.wrapped)):
        raise ValueError(
            "Tolerances and `estimate_error` take steps of several lengths on one "
            "Brownian path, but an `UnsafeBrownianPath` gives unrelated noise for each. "
            "Pass a key, or a `LevyTree`."
        )


def _check_timing(problem: Problem, equation: Equation) -> None:
    if problem.jumps:
        warn_of_timing("`jumps`")
    if (hook := problem.after_step) is not None:
        # A dose at a listed time decides nothing by the state, and is exact at any step.
        program = jax.make_jaxpr(lambda y: hook(equation.t, y, equation.args))(equation.y)
        known = regularity(program, [True] * len(program.in_avals))
        if known.smoothness > Smoothness.POLYNOMIAL:
            warn_of_timing("`after_step`")


def _events(
    problem: Problem, solver: dfx.AbstractSolver, source: NoiseSource, equation: Equation
) -> Events:

    def seed_of(name: str) -> Seed:
        assert not isinstance(source, Normals)  # `solve` has refused that.
        return seed_of_events(source, equation.t, name)

    effects = [hooks_of(kind)[1] for kind in problem.jumps]
    hooks = hooks_within(solver) + (
        () if problem.after_step is None else (problem.after_step,)
    )
    distances = {
        name: Distances.of(name, function, equation)
        for name, function in (("survival", problem.survival), ("until", problem.until))
        if function is not None
    }
    reach = {name: reach_of(x, effects, hooks) for name, x in distances.items()}
    boundaries: dict[str, Boundary] = {}
    if "survival" in distances:
        is_broken = effects or hooks or any(x.switches for x in distances.values())
        boundaries["survival"] = Survival(
            distances["survival"], reach["survival"], not is_broken
        )
    if "until" in distances:
        boundaries["until"] = Until(distances["until"], reach["until"], seed_of("until"))
    return Events(
        solver=adopted(solver),
        jumps=problem.jumps,
        seed_of_jumps=seed_of("jumps") if problem.jumps else None,
        boundaries=boundaries,
        after_step=problem.after_step,
    )


def _solve_one(
    problem: Problem, source: NoiseSource, listed: Schedule, options: Options
) -> Solved:
    if not isinstance(source, dfx.AbstractBrownianPath):
        y0, _ = on_every_device((problem.y0, source))
        problem = dataclasses.replace(problem, y0=y0)
    schedule = problem.on_a_fine_clock(source, listed)
    if schedule.tolerance is not None and schedule.table is None:
        schedule = schedule.tabulated(len(schedule.before) - 1)
    equation = problem.equation(source, schedule)
    warn_of_many_parts(len(equation.noises), "noise terms", MOST_NOISES)
    named, equation = _solver_and_equation(problem, equation, schedule)
    if schedule.tolerance is not None or problem.estimate_error:
        _refuse_unsafe_path(equation)
    if schedule.tolerance is not None and schedule.tolerance.longest_step is None:
        _check_timing(problem, equation)

    events = _events(problem, named, source, equation)
    run = Run(
        events=events,
        solver=events.solver,
        take_step=events.advance,
        equation=events.prepare(equation),
        schedule=schedule,
        output=Output(
            listed, problem.arguments, problem.save, problem.may_repeat, equation.y
        ),
        options=options,
    )
    solved = finished(run, _stepped(run, is_refined=False))
    shown = named.solver if type(named) is Converting else named
    solved.stats["solver"] = SolverName(type(shown).__name__)
    if problem.estimate_error:
        run = dataclasses.replace(run, options=options._replace(progress_meter=None))
        finer = finished(run, _stepped(run, is_refined=True))
        change = difference(scaled(1.0, solved.ys), scaled(1.0, finer.ys))
        solved.stats["error"] = scaled(_ERROR_PER_CHANGE, jax.tree.map(abs, change))
    return solved


@jax.numpy_dtype_promotion("standard")
def _solve_all(
    problem: Problem,
    source: NoiseSource,
    schedule: Schedule,
    options: Options,
    layout: Layout | None,
) -> Solved:
    ts = jnp.asarray(schedule.times.ts)
    if schedule.tolerance is not None:
        times = eqxi.nondifferentiable(schedule.times, name="The times of adaptive steps")
        schedule = dataclasses.replace(schedule, times=times)
    y0 = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, ts.dtype)), problem.y0)
    problem = dataclasses.replace(problem, y0=y0)

    def solve_batch(source: NoiseSource, problem: Problem, schedule: Schedule) -> Solved:
        def solve_one(source: NoiseSource) -> Solved:
            whole = functools.partial(_solve_one, problem, source, schedule, options)
            return as_one_operation(whole, source, problem, schedule)

        for _ in range(source.ndim if isinstance(source, jax.Array) else 0):
            solve_one = jax.vmap(solve_one)
        return solve_one(source)

    return on_devices(solve_batch, layout, source, (problem, schedule))


def _as_solution(solved: Solved, schedule: Schedule) -> dfx.Solution:
    ts = jnp.asarray(schedule.times.ts)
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


@eqx.filter_jit
def _within_any_program(
    problem: Problem,
    source: NoiseSource,
    schedule: Schedule,
    options: Options,
    layout: Layout | None,
) -> dfx.Solution:
    return _as_solution(_solve_all(problem, source, schedule, options, layout), schedule)


def _of_chunk(
    key_data: jax.Array, impl: Hashable, problem: Problem, schedule: Schedule
) -> Solved:
    keys = jr.wrap_key_data(key_data, impl=impl)
    options = Options(keys.size, checkpoint_every=None, progress_meter=None)
    return _solve_all(problem, keys, schedule, options, None)


def solution(
    problem: Problem,
    source: NoiseSource,
    schedule: Schedule,
    options: Options,
    layout: Layout | None,
) -> dfx.Solution:
    if not (
        isinstance(source, jax.Array)
        and is_large(source.size)
        and may_use_threads((source, problem, schedule))
    ):
        return _within_any_program(problem, source, schedule, options, layout)
    shared = (jr.key_impl(source), problem, schedule)
    is_narrow = size_of(problem.y0) <= tuning().longest_short_state
    program = whole_program(_of_chunk, is_narrow=is_narrow)
    solved = in_chunks(program, source, shared, options.progress_meter)
    return _as_solution(solved, schedule)
