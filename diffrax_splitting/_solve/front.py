"""`solve`: assembles a path, terms, a solver, steps and a loop."""

from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array

from .. import _checks as checks
from .._adjoint import ScanAdjoint
from .._brownian.motion import uneven_grid
from .._brownian.times import Steps, Times
from .._brownian.uneven import UnevenGrid
from .._controllers.dyadic import DyadicController
from .._controllers.listed import ListedSteps
from .._methods.ito_runge_kutta import ItoRungeKutta
from .._models.base import AbstractModel
from .._models.sde import SDE
from .._solvers.base import is_ours
from .._solvers.substeps import Substeps, SubstepsOnNodes
from .._solvers.wrappers import Converting
from .._terms.brackets import equation_at
from .._terms.equation import Equation
from .._terms.fields import StratonovichDiffusion
from .._terms.ito import count_converted, to_stratonovich
from .._types import Args, Count, Scalar, Tree
from . import adaptive, lean, stepping
from .choice import default_solver
from .stepping import Stepping

# At strong orders from 0.5 to 1.5, halving the steps changes a solve by 0.5 to 0.95 of
# its error.
_ERROR_PER_CHANGE = 1.35


@jax.tree_util.register_static
class _Name(str):
    """A string that can be returned from `jit` and `vmap`."""


class _Problem(NamedTuple):
    sde: Any
    y0: Tree
    args: Args
    shape: Tree
    calculus: str | None
    solver: dfx.AbstractSolver | None

    def noise_shape(self, t0: Array) -> Tree:
        if isinstance(self.sde, SDE | AbstractModel):
            return self.sde._noise_shape(t0, self.y0, self.args)
        return self.shape

    def terms(self, bm: dfx.AbstractBrownianPath) -> Any:
        return (
            self.sde.terms(bm)
            if isinstance(self.sde, SDE | AbstractModel)
            else self.sde(bm)
        )


def _check_problem(sde: Any, shape: Tree, has_path: bool) -> None:
    if isinstance(sde, SDE | AbstractModel):
        if shape is not None:
            raise ValueError(
                f"`shape` is only for a function of the path; got {shape!r} with "
                f"`{type(sde).__name__}`, which knows its own. Leave it out."
            )
    elif isinstance(sde, dfx.AbstractTerm) or not checks.takes_arguments(sde, 1):
        raise TypeError(
            "`sde` must be an `SDE`, a model, or a function from a Brownian path to "
            f"terms; got a {type(sde).__name__}. Write `SDE(drift, diffusion)`."
        )
    elif shape is None and not has_path:
        raise ValueError(
            "A function of the Brownian path needs the `shape` of its noise; got none. "
            "Pass `shape=()` for one motion, or `shape=(d,)`."
        )


def _fitted(
    problem: _Problem, equation: Equation, is_backward: Any
) -> tuple[Any, Any, Tree]:
    """The solver, and the terms and first state to give it."""
    solver, terms, y0 = problem.solver, equation.terms, problem.y0
    if solver is None:
        solver = default_solver(equation, problem.calculus)
        if isinstance(solver, ItoRungeKutta):
            message = (
                "These times decrease, but an Itô SDE can be undone only through the "
                "derivative of its diffusion, which may not be smooth. To step backwards "
                "as Euler's method would, pass `solver=ItoRungeKutta()`."
            )
            y0 = checks.require(y0, np.True_ ^ is_backward, message)
    elif isinstance(solver, dfx.AbstractItoSolver):
        is_marked = (
            equation.marked(StratonovichDiffusion) or problem.calculus == "stratonovich"
        )
        if not equation.is_additive and (is_marked or count_converted(equation)):
            raise ValueError(
                f"`{type(solver).__name__}` solves Itô SDEs; got a Stratonovich one. "
                "Leave `solver` out, or pass one such as `HighOrderStrang()`."
            )
    elif equation.is_ito or (problem.calculus == "ito" and not count_converted(equation)):
        terms = to_stratonovich(terms)
    return solver, terms, y0


_Outcome = tuple[Tree, dfx.RESULTS, Any, Any]  # and the steps accepted and rejected


def _diffeqsolve(
    parts: "_Parts", plan: Stepping, dt0: Any, controller: Any, max_steps: int
) -> dfx.Solution:
    ts = jnp.asarray(plan.steps.times.ts)
    return dfx.diffeqsolve(
        *(parts.terms, parts.solver, ts[0], ts[-1], dt0, parts.y0, parts.args),
        saveat=dfx.SaveAt(ts=ts),
        stepsize_controller=controller,
        adjoint=ScanAdjoint(plan.loop.checkpoint_every),
        max_steps=max_steps,
        progress_meter=plan.loop.meter or dfx.NoProgressMeter(),
        throw=False,
    )


class _Parts(NamedTuple):
    solver: Any
    terms: Any
    y0: Tree
    args: Args
    own: UnevenGrid | None  # the path, if `solve` made it


def _fixed(parts: _Parts, plan: Stepping, refinement: int) -> _Outcome:
    (times, first, direction, _), bound = plan.steps, plan.loop.bound
    if is_ours(parts.solver):
        ys, result = lean.run(*parts[:4], plan.steps, parts.own, plan.loop, refinement)
        result = dfx.RESULTS.where(
            first[-1] > bound, dfx.RESULTS.max_steps_reached, result
        )
        return ys, result, first[-1], 0
    controller = ListedSteps(Steps(times, refinement * first, direction))
    solution = _diffeqsolve(parts, plan, None, controller, refinement * bound)
    return solution.ys, solution.result, first[-1], 0


def _adaptive(parts: _Parts, plan: Stepping, refinement: int) -> _Outcome:
    solver, ts = parts.solver, jnp.asarray(plan.steps.times.ts)
    dt0 = jax.lax.stop_gradient(ts[-1] - ts[0]) / 4
    # A tolerance that takes about `refinement` times the steps.
    shrink = refinement ** (solver.strong_order(parts.terms) or 1)
    controller = DyadicController(
        *(x / shrink for x in plan.tolerances), per="solve", ts=ts
    )
    if is_ours(solver):
        each = 8 if len(ts) < 20 else 4 if len(ts) < 100 else 2
        solver = (Substeps if parts.own is None else SubstepsOnNodes)(solver, each, ts=ts)
        ys, result, *counts = adaptive.run(
            solver, *parts[1:4], plan.steps, dt0, controller, plan.loop
        )
    else:
        each = 1 if isinstance(solver, dfx.AbstractAdaptiveSolver) else 2
        parts = parts if each == 1 else parts._replace(solver=dfx.HalfSolver(solver))
        solution = _diffeqsolve(parts, plan, dt0, controller, plan.loop.bound)
        ys, result = solution.ys, solution.result
        counts = [solution.stats[f"num_{x}_steps"] for x in ("accepted", "rejected")]
    return ys, result, each * counts[0], each * counts[1]


def _solve_one(
    problem: _Problem, source: Any, plan: Stepping, estimate_error: bool
) -> tuple[Tree, dfx.RESULTS, dict[str, Any]]:
    (times, first, direction, _), own = plan.steps, None
    t0 = jnp.asarray(times.ts)[0]
    if not isinstance(source, dfx.AbstractBrownianPath):
        source = own = uneven_grid(times, first, problem.noise_shape(t0), source)
    equation = equation_at(problem.terms(source), t0, problem.y0, problem.args)
    solver, terms, y0 = _fitted(problem, equation, direction < 0)
    parts, run = (
        _Parts(solver, terms, y0, problem.args, own),
        _adaptive if plan.tolerances else _fixed,
    )
    ys, result, accepted, rejected = run(parts, plan, 1)
    is_finite = jnp.stack([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(ys)]).all()
    is_lost = dfx.is_successful(result) & ~is_finite
    stats = {
        "solver": _Name(
            type(solver.solver if type(solver) is Converting else solver).__name__
        ),
        "num_steps": accepted + rejected,
        "num_accepted_steps": accepted,
        "num_rejected_steps": jnp.asarray(rejected, accepted.dtype),
    }
    if estimate_error:
        finer, *_ = run(parts, plan._replace(loop=plan.loop._replace(meter=None)), 2)
        stats["error"] = jax.tree.map(
            lambda a, b: _ERROR_PER_CHANGE * abs(a - b), ys, finer
        )
    return (
        ys,
        dfx.RESULTS.where(is_lost, dfx.RESULTS.promote(optx.RESULTS.nonfinite), result),
        stats,
    )


@eqx.filter_jit
@jax.numpy_dtype_promotion("standard")
def _solve(
    problem: _Problem, source: Any, plan: Stepping, estimate_error: bool
) -> dfx.Solution:
    ts = jnp.asarray(plan.steps.times.ts)
    y0 = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, ts.dtype)), problem.y0)

    def one(source: Any) -> tuple:
        return _solve_one(problem._replace(y0=y0), source, plan, estimate_error)

    for _ in range(source.ndim if eqx.is_array(source) else 0):
        one = jax.vmap(one)
    ys, result, stats = one(source)
    unused = (
        "interpolation",
        "solver_state",
        "controller_state",
        "made_jump",
        "event_mask",
    )
    return dfx.Solution(
        t0=ts[0],
        t1=ts[-1],
        ts=ts,
        ys=ys,
        stats=stats,
        result=result,
        **dict.fromkeys(unused),
    )


def _traceable(x: Any) -> Any:
    """A Python float would be compiled in, and a new one compiled again."""
    return jnp.asarray(x) if isinstance(x, float | complex) else x


def solve(
    sde: Any,
    y0: Tree,
    ts: Any,
    key: Any,
    *,
    args: Args = None,
    dt: Scalar | None = None,
    steps: Count | None = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    solver: dfx.AbstractSolver | None = None,
    shape: Tree = None,
    estimate_error: bool = False,
    calculus: str | None = None,
    max_steps: Count | None = None,
    checkpoint_every: Count | None = None,
    progress_meter: dfx.AbstractProgressMeter | None = None,
) -> dfx.Solution:
    """Solves an SDE, and gives its state at the times `ts`.

    Give one of `dt`, `steps`, or `rtol` and `atol`. Every time ends a step, so nothing is
    interpolated and no times are slow. It is compiled, and works under `jit`, `vmap`,
    `grad` and `jvp`.

    Args:
        sde: An `SDE`, a model such as `CIR`, or a function from a Brownian path to terms.
        y0: The state at `ts[0]`: a PyTree of numbers or arrays.
        ts: The times, the start included. They may decrease throughout, and may repeat.
        key: A JAX random key, an array of keys for a batch of paths, or a Brownian path.
        args: Passed to the drift and the diffusion.
        dt: The longest step. Each gap between times takes equal steps.
        steps: The number of steps, shared among the gaps. It is the fastest form for
            gradients, and for times that are traced.
        rtol: With `atol`, steps adapt so that their errors add up to about
            `atol + rtol * |y|`.
        atol: See `rtol`.
        solver: By default that of `choose_solver`. An Itô SDE is converted for a
            Stratonovich solver.
        shape: The shape of the noise, if `sde` is a function.
        estimate_error: Whether to solve again on the same path with half the step, and
            put the size of the error of `ys` in `stats["error"]`.
        calculus: As for `choose_solver`, if `sde` is a function.
        max_steps: A bound for adaptive steps (16,384 attempts of up to 8 steps), or for a
            `dt` when it or `ts` is traced (2**20).
        checkpoint_every: A gradient stores the state once in this many steps, and
            recomputes the rest.
        progress_meter: One of Diffrax's.

    Returns:
        A `diffrax.Solution`. `ys` starts with `y0`, and has any axes of `key` first.
            `stats["solver"]` names the solver. A failure raises nothing: `result` says
            for each path whether it left the finite numbers or ran out of steps.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        dsp.solve(sde, 1.0, [0, 0.3, 1], jr.split(key, 100), dt=0.1).ys  # (100, 3)
        ```
    """
    has_path = isinstance(key, dfx.AbstractBrownianPath)
    _check_problem(sde, shape, has_path)
    checks.one_of("calculus", calculus, "ito", "stratonovich")
    if solver is not None and not isinstance(solver, dfx.AbstractSolver):
        raise TypeError(
            f"`solver` must be a solver, such as `ShiftedODE()`; got {solver!r}."
        )
    source, times = key if has_path else checks.keys(key), Times.of(ts)
    batch = 1 if isinstance(source, dfx.AbstractBrownianPath) else max(source.size, 1)
    loop = stepping.loop(batch, checkpoint_every, progress_meter)
    plan = stepping.planned(times, dt, steps, rtol, atol, max_steps, loop)
    y0 = jax.tree.map(lambda x: float(x) if isinstance(x, int) else x, y0)
    sde, y0, args, source = jax.tree.map(_traceable, (sde, y0, args, source))
    problem = _Problem(sde, y0, args, shape, calculus, solver)
    return _solve(problem, source, plan, estimate_error)
