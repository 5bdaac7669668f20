"""`solve`: one call for any SDE."""

from typing import Any

import diffrax as dfx
import jax
import numpy as np

from .._backend.compiler import mapped_size
from .._brownian.times import Times
from .._jumps.jumps import ONE_KIND, kinds_of
from .._models.base import AbstractModel
from .._protocol.refusals import check_is_solver
from .._sde.sde import SDE
from .._stepping.output import Arguments
from .._stepping.run import Options
from .._stepping.schedule import schedule_for
from .._util import checks
from .._util.types import Args, Count, Field, Scalar, Tree
from .arguments import (
    MOST_KINDS,
    check_counts,
    check_sde,
    checked_inputs,
    checked_start,
    explaining_lists,
    report_failures,
    traceable,
    warn_of_key_order,
    warn_of_many_parts,
)
from .assembly import solution
from .devices import explaining_checks, layout_of
from .given_noise import (
    Normals,
    check_takes_whole_steps,
    count_of_steps,
    has_steps_as_cells,
)
from .problem import Problem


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
    inputs: Tree = None,
    after_step: Field | None = None,
    until: Field | None = None,
    save: Field | None = None,
    shape: Tree = None,
    estimate_error: bool = False,
    calculus: str | None = None,
    max_steps: Count | None = None,
    checkpoint_every: Count | None = None,
    progress_meter: dfx.AbstractProgressMeter | None = None,
    jumps: Any = None,
    survival: Field | None = None,
) -> dfx.Solution:
    """Solves an SDE, and gives its state at the times `ts`.

    Give `dt`, or `steps`, or `rtol` and `atol`. Every listed time ends a step, so nothing
    is interpolated, and uneven times cost no more than even ones. The call is compiled,
    and works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        sde: An `SDE`, a model such as `CIR`, or a function from a Brownian path to terms.
        y0: The state at `ts[0]`: a PyTree of numbers or arrays. It is stepped in the
            precision of the times, and in float32 at least.
        ts: The times, the start included. They may decrease throughout, and may repeat.
            The interval between two neighbours is called a gap.
        key: A JAX random key, an array of keys for a batch of paths, a Brownian path,
            or `Normals`.
        args: Passed to the drift, the diffusion and the hooks below.
        dt: The longest step. Without tolerances, each gap takes equal steps.
        steps: The total number of steps. Each gap gets one, and the rest are shared in
            proportion to length. It is the form for training and for traced times.
        rtol: With `atol`, makes the steps adapt. They aim to keep the error of the whole
            solve below `atol + rtol * |y|`.
        atol: See `rtol`.
        solver: By default that of `choose_solver`, or with tolerances a more accurate
            one where that pays. An Itô SDE is converted for a Stratonovich solver.
        inputs: A PyTree whose arrays have a row for each gap. Within gap i, every
            function gets `(args, inputs[i])` in place of `args`. A row of a
            `DataFrame` is read by the names of its columns.
        after_step: `after_step(t, y, args)` gives the state from which the solve goes on,
            after every accepted step. A saved value is the one after it.
        until: `until(t, y, args)` gives a signed distance, or an array of them, which is
            positive while the path may go on. The path stops when one reaches zero, also
            between the ends of a step. From then on `ys` holds the state at the hit, and
            `stats["hit_time"]` is its time, or infinity if there was none. A
            derivative is refused if any randomness reaches the distance.
        save: `save(t, y, args)` gives what `ys` holds in place of the state. It gets the
            input of the gap that ends at `t`, and at the start that of the first gap.
        shape: The shape of the noise, if `sde` is a function.
        estimate_error: Whether to solve again on the same path with half the step, and
            put the size of the error of `ys` in `stats["error"]`.
        calculus: As for `choose_solver`, if `sde` is a function.
        max_steps: A bound for a `dt` when it or `ts` is traced (by default 2**20 steps),
            or on the attempts of adaptive steps, which take up to 16 steps each. Without
            it, a path that cannot meet its tolerance goes on to the end on longer steps,
            and its `result` says so.
        checkpoint_every: A gradient stores the state once in this many steps, and
            recomputes the rest.
        progress_meter: One of Diffrax's.
        jumps: A `Jumps`, or a list of them. `stats["num_jumps"]` counts them, and
            `stats["weight"]` gives a mean its derivative in their rates.
        survival: Gives distances as `until` does, but stops no path. For each listed
            time, `stats["survival"]` is the chance that they have all stayed positive,
            given the ends of the steps. A mean that it weights has the right derivatives,
            to second order.

    Returns:
        A `diffrax.Solution`. `ys` starts with `y0`, and has any axes of `key` first.
            `stats["solver"]` names the solver. A failure raises nothing: `result` says
            for each path whether it left the finite numbers or ran out of steps, and
            outside `jit` there is also a warning.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        dsp.solve(sde, 1.0, [0, 0.3, 1], jr.split(key, 100), dt=0.1).ys  # (100, 3)
        ```
    """
    has_path = isinstance(key, dfx.AbstractBrownianPath | Normals)
    check_sde(sde, shape, has_path)
    warn_of_key_order(sde, y0)
    if solver is not None:
        check_is_solver(solver)
    source = traceable("key", key) if has_path else checks.keys(key)
    if isinstance(source, Normals):
        needs_more = {
            "dt": dt,
            "rtol": rtol,
            "atol": atol,
            "until": until,
            "jumps": jumps,
        }
        steps = count_of_steps(source, steps, estimate_error=estimate_error, **needs_more)
        check_takes_whole_steps(solver)
    times = Times.of(ts)
    schedule = schedule_for(
        times, dt=dt, steps=steps, rtol=rtol, atol=atol, max_steps=max_steps
    )

    def hook(name: str, function: Field | None) -> Field | None:
        return None if function is None else traceable(name, checks.field(name, function))

    may_repeat = checks.is_traced(times) or not np.all(times.gaps > 0)
    problem = Problem(
        sde=traceable("sde", sde),
        y0=checked_start(y0),
        arguments=Arguments(
            traceable("args", args), checked_inputs(inputs, len(times.gaps))
        ),
        shape=shape,
        calculus=checks.one_of("calculus", calculus, "ito", "stratonovich"),
        solver=solver,
        after_step=hook("after_step", after_step),
        until=hook("until", until),
        survival=hook("survival", survival),
        jumps=() if jumps is None else traceable("jumps", kinds_of(jumps)),
        save=hook("save", save),
        may_repeat=bool(may_repeat),
        estimate_error=bool(estimate_error),
        is_verified=isinstance(sde, AbstractModel) and sde.verify(y0),
        has_steps_as_cells=isinstance(sde, SDE | AbstractModel)
        and has_steps_as_cells(key, schedule),
    )
    warn_of_many_parts(len(problem.jumps), "kinds of jump", MOST_KINDS, ONE_KIND)
    if problem.jumps or after_step is not None:
        check_counts(y0, times.ts.dtype)
    if checkpoint_every is not None:
        checkpoint_every = checks.count("checkpoint_every", checkpoint_every)
    num_keys = max(source.size, 1) if isinstance(source, jax.Array) else 1
    options = Options(num_keys * mapped_size(), checkpoint_every, progress_meter)
    layout = layout_of(source, problem, schedule)
    with explaining_lists(y0), explaining_checks():
        solved = solution(problem, source, schedule, options, layout)
    report_failures(solved, schedule)
    return solved
