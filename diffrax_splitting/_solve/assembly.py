"""Assembles a path, terms, a solver, steps and a loop."""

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
from .._brownian.times import Steps
from .._brownian.uneven import UnevenGrid
from .._controllers.dyadic import DyadicController
from .._controllers.listed import ListedSteps
from .._methods.ito_runge_kutta import ItoRungeKutta
from .._models.base import AbstractModel
from .._models.sde import SDE
from .._solvers.base import is_ours
from .._solvers.substeps import Substeps, SubstepsOnNodes
from .._solvers.wrappers import Converting
from .._terms.equation import Equation, equation_at
from .._terms.fields import StratonovichDiffusion
from .._terms.ito import count_converted, to_stratonovich
from .._types import Args, Tree
from . import adaptive, lean
from .choice import default_solver
from .stepping import Stepping

# At strong orders from 0.5 to 1.5, halving the steps changes a solve by 0.5 to 0.95 of
# its error.
_ERROR_PER_CHANGE = 1.35


@jax.tree_util.register_static
class _Name(str):
    """A string that can be returned from `jit` and `vmap`."""


class Problem(NamedTuple):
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


def _fitted(
    problem: Problem, equation: Equation, is_backward: Any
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


class _Parts(NamedTuple):
    solver: Any
    terms: Any
    y0: Tree
    args: Args
    own: UnevenGrid | None  # the path, if `solve` made it


_Outcome = tuple[Tree, dfx.RESULTS, Any, Any]  # and the steps accepted and rejected


def _diffeqsolve(
    parts: _Parts, plan: Stepping, dt0: Any, controller: Any, max_steps: int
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


def _fixed(parts: _Parts, plan: Stepping, refinement: int) -> _Outcome:
    (times, first, direction, _), bound = plan.steps, plan.loop.bound
    if is_ours(parts.solver):
        ys, result = lean.run(*parts[:4], plan.steps, parts.own, plan.loop, refinement)
        result = dfx.RESULTS.where(
            first[-1] > bound, dfx.RESULTS.max_steps_reached, result
        )
        return ys, result, first[-1], 0
    controller = ListedSteps(Steps(times, refinement * first, direction))
    solved = _diffeqsolve(parts, plan, None, controller, refinement * bound)
    return solved.ys, solved.result, first[-1], 0


def _adaptive(parts: _Parts, plan: Stepping, refinement: int) -> _Outcome:
    solver, ts = parts.solver, jnp.asarray(plan.steps.times.ts)
    dt0 = jax.lax.stop_gradient(ts[-1] - ts[0]) / 4
    # A tolerance that takes about `refinement` times the steps.
    shrink = refinement ** (solver.strong_order(parts.terms) or 1)
    controller = DyadicController(
        *(x / shrink for x in plan.tolerances), per="solve", ts=ts
    )
    if is_ours(solver):
        # Each gap takes a decision at least, so many gaps need fewer steps in one.
        each = 8 if len(ts) < 20 else 4 if len(ts) < 100 else 2
        solver = (Substeps if parts.own is None else SubstepsOnNodes)(solver, each, ts=ts)
        ys, result, *counts = adaptive.run(
            solver, *parts[1:4], plan.steps, dt0, controller, plan.loop
        )
    else:
        each = 1 if isinstance(solver, dfx.AbstractAdaptiveSolver) else 2
        parts = parts if each == 1 else parts._replace(solver=dfx.HalfSolver(solver))
        solved = _diffeqsolve(parts, plan, dt0, controller, plan.loop.bound)
        ys, result = solved.ys, solved.result
        counts = [solved.stats[f"num_{x}_steps"] for x in ("accepted", "rejected")]
    return ys, result, each * counts[0], each * counts[1]


def _solve_one(
    problem: Problem, source: Any, plan: Stepping, estimate_error: bool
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
def solution(
    problem: Problem, source: Any, plan: Stepping, estimate_error: bool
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
