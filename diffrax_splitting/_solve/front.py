"""`solve`, and the checks of its arguments."""

from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp

from .. import _checks as checks
from .._brownian.times import Times
from .._models.base import AbstractModel
from .._models.sde import SDE
from .._types import Args, Count, Scalar, Tree
from . import stepping
from .assembly import Problem, solution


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
    problem = Problem(sde, y0, args, shape, calculus, solver)
    return solution(problem, source, plan, estimate_error)
