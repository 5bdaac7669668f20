"""A change of the state after every step."""

from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._dense.inside import Start, Tabulation
from ..._protocol.foreign import Foreign, adopted
from ..._protocol.refusals import backsolve_error, check_is_solver
from ..._protocol.stepper import AbstractStepper, is_ours
from ..._protocol.wrappers import AbstractWrapper
from ..._sde.equation import Equation, Increments
from ..._sde.interval import Interval
from ..._sde.step import Staleness, Step
from ..._util import checks
from ..._util.trees import where
from ..._util.types import Args, Field, Flag, Scalar, Tree


class AfterStep(AbstractWrapper, dfx.AbstractWrappedSolver):
    """Applies a function to the state after every step, as `solve(after_step=...)` does.

    It can reflect, project, wrap, reset or dose. It is not applied to `y0`. A value that
    is saved at a step's end is the one after it, and a value inside a step is the
    solver's own. Gradients flow through it, except under `BacksolveAdjoint`.

    Args:
        solver: Any solver that takes one term or a `MultiTerm`.
        fn: `fn(t, y, args)` gives the state from which the solve goes on. It must keep
            the shapes and dtypes of `y`.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -1.0, lambda t, y, args: 0.5)
        terms = sde.terms(dsp.LevyGrid(0, 1, 0.1, (), key))
        reflected = dsp.AfterStep(dsp.ShiftedRalston(), lambda t, y, args: abs(y))
        assert dfx.diffeqsolve(terms, reflected, 0, 1, 0.1, 0.2).ys[0] >= 0
        ```
    """

    solver: dfx.AbstractSolver
    fn: Field

    def __init__(self, solver: dfx.AbstractSolver, fn: Field):
        check_is_solver(solver)
        self.solver = solver
        self.fn = checks.field("after_step", fn)
        self.interpolation = solver.interpolation if is_ours(solver) else "path"

    @property
    def inner(self) -> AbstractStepper:
        return adopted(self.solver)

    @property
    def tabulation(self) -> Tabulation:
        return Tabulation.NO_TERM  # A table is fitted to the end, which `fn` has moved.

    def prepare(self, equation: Equation) -> Equation:
        if equation.is_adjoint:
            raise backsolve_error(self)
        return self.inner.prepare(equation)

    def value_inside(self, start: Start, interval: Interval, t: Scalar) -> Tree:
        return self.inner.value_inside(start, interval, t)

    def advance(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        step = self.inner.advance(equation, interval, increments, start)
        return step_with_change(self.inner, self.fn, equation, interval, step=step)


def step_with_change(
    solver: AbstractStepper,
    fn: Field,
    equation: Equation,
    interval: Interval,
    *,
    step: Step,
    has_stopped: Flag = False,
) -> Step:
    """A step of `solver`, with `fn` applied to its end unless the path `has_stopped`."""
    y = _changed_state(fn, equation.direction * interval.t1, step.y, equation.args)
    y = where(has_stopped | (interval.h <= 0), step.y, y)
    following = Interval(interval.t1, interval.t1 + interval.h)
    step = step._replace(y=y)
    state = solver.renewed_state(equation, following, step, Staleness(has_moved=True))
    return step._replace(state=state)


def _wrapped_solver(solver: dfx.AbstractSolver) -> dfx.AbstractSolver | None:
    is_wrapper = isinstance(solver, AbstractWrapper | Foreign | dfx.AbstractWrappedSolver)
    return solver.solver if is_wrapper else None  # pyright: ignore[reportAttributeAccessIssue]


def hooks_within(solver: dfx.AbstractSolver | None) -> tuple[Field, ...]:
    """The function of each `AfterStep` among a solver's wrappers."""
    if solver is None:
        return ()
    own = (solver.fn,) if type(solver) is AfterStep else ()
    return (*hooks_within(_wrapped_solver(solver)), *own)


def without_hooks(solver: dfx.AbstractSolver) -> AbstractStepper:
    """The same solver, less any `AfterStep`. It carries the same state."""
    inner = _wrapped_solver(solver)
    if inner is None or not hooks_within(solver):
        return adopted(solver)
    if type(solver) is AfterStep:
        return without_hooks(inner)
    return adopted(eqx.tree_at(lambda x: x.solver, solver, without_hooks(inner)))


def _changed_state(after_step: Field, t: Scalar, y: Tree, args: Args) -> Tree:
    changed = after_step(t, y, args)
    if not checks.same_shapes(changed, y):
        raise ValueError(
            f"`after_step` must return a state of shape {checks.shapes(y)}; got "
            f"{'None' if changed is None else checks.shapes(changed)}. Return the "
            "whole state, and pick what to keep of it with `save`."
        )
    return jax.tree.map(_in_same_dtype, changed, y)


def _in_same_dtype(new: Any, old: Array) -> Array:
    new = jnp.asarray(new)
    is_plain_number = new.weak_type and not jnp.iscomplexobj(new)
    if new.dtype != old.dtype and not is_plain_number:
        raise TypeError(
            f"`after_step` must keep the dtype of the state, {old.dtype}; got "
            f"{new.dtype}. Cast it with `.astype(y.dtype)`, and hold a count as a float."
        )
    return new.astype(old.dtype)
