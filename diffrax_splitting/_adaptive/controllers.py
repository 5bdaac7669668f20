"""Step-size controllers whose every step is one node of a `LevyTree`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array

from .._brownian.times import Times
from .._util import checks
from .._util.trees import is_finite
from .._util.types import Scalar, Tree
from .controller import AbstractDyadicController, Assessment, State, checked_limits
from .rules import BoundaryRule, Rule
from .whole_solve import History, judge, scaled_error

# Double only if the doubled step is expected to use less of the tolerance than this.
_SAFETY = 0.7
# What a `boundary_rule` alone is held to, and its longest step if there is no estimate.
_BOUNDARY_TOLERANCE = 1e-3
_BOUNDARY_SIZE = 1 / 64
_HINT = " For a fixed step, pass it to `diffeqsolve` as `dt0`."


def _per_step(size: Array, order: Scalar, error: Array, is_finite: Array) -> Assessment:
    growth = jnp.where(error * 2.0**order < _SAFETY, 2, 1)
    wanted = size * jnp.where(error < 1, growth, 1 / 2).astype(size.dtype)
    return Assessment(error < 1, is_finite, wanted)


class DyadicController(
    AbstractDyadicController, dfx.AbstractAdaptiveStepSizeController[State, Any]
):
    """Adapts the step to an error estimate, by halving and doubling.

    Each step is `(t1 - t0) / 2**k` and starts on a multiple of its length. On a
    `LevyTree(t0, t1, None, ...)` it is therefore one node: one descent of k levels, and
    no tolerance to choose. No step jumps over a time that a rejected step has seen.
    It works with any solver that gives an error estimate, such as those of Foster, dos
    Reis and Strange (arXiv:2210.17543). `dt0` bounds the first step, and may be `None`.

    If no step that the time dtype can hold meets the tolerance, `dtmax` and the rule,
    the solve ends with `diffrax.RESULTS.dt_min_reached`. Use float64, or set `dtmin`.

    Args:
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        dtmin: No step is shorter, and the shortest is accepted if it is finite.
        dtmax: No step is longer.
        norm: Reduces the scaled errors to one number.
        rule: As for `RuleController`. A step is the shorter of what the error and the
            rule allow.
        per: What the tolerance is for. With "step", each step meets it. With "solve",
            the steps' errors add up to about it, and fewer are rejected.
        ts: Times at which steps must end, such as those that are saved. Each gap is then
            halved on its own, so use `LevyGrid.from_times` with these and the span's
            ends.

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        terms = model.terms(dsp.LevyTree(0, 1, None, (), key))
        controller = dsp.DyadicController(rtol=0, atol=1e-3)
        options = {"stepsize_controller": controller}
        dfx.diffeqsolve(terms, dsp.CIRSplitting(), 0, 1, None, 1.0, **options)
        ```
    """

    rtol: Scalar
    atol: Scalar
    dtmin: Scalar | None
    dtmax: Scalar | None
    norm: Callable[[Tree], Scalar]
    rule: Rule | None
    _direction: Scalar | None
    per: str = eqx.field(static=True)
    ts: Array | None
    _first_size: ClassVar[float] = 1 / 16  # A longer step could pass by luck.

    def __init__(
        self,
        rtol: Scalar,
        atol: Scalar,
        *,
        dtmin: Scalar | None = None,
        dtmax: Scalar | None = None,
        norm: Callable[[Tree], Scalar] = optx.rms_norm,
        rule: Rule | None = None,
        per: str = "step",
        ts: Any = None,
    ):
        if per not in ("step", "solve"):
            raise ValueError(f"`per` must be 'step' or 'solve'; got {per!r}.")
        self.per = per
        self.ts = None if ts is None else jnp.asarray(Times.of(ts).ts)
        rtol = checks.non_negative("rtol", rtol)
        atol = checks.non_negative("atol", atol)
        message = "One of `rtol` and `atol` must be positive; got 0 for both."
        self.rtol, self.atol = checks.require((rtol, atol), rtol + atol > 0, message)
        self.dtmin, self.dtmax = checked_limits(dtmin, dtmax)
        self.norm = norm
        self._direction = None
        self.rule = None if rule is None else checks.field("rule", rule, _HINT)

    def _start(self, state: State, direction: Scalar) -> State:
        start, end, _ = lax.stop_gradient(state.lattice)
        if self.ts is not None:
            ts = jnp.clip(
                direction * lax.stop_gradient(self.ts).astype(end.dtype), start, end
            )
            ts = jnp.where(ts[0] <= ts[-1], ts, ts[::-1])
            state = dataclasses.replace(state, stops=jnp.hstack([start, ts, end]))
        if self.per == "step":
            return state
        return dataclasses.replace(state, memory=History.over(end - start))

    def _assess(
        self, state: State, y0: Tree, y1: Tree, y_error: Tree, error_order: Scalar | None
    ) -> Assessment:
        if y_error is None or error_order is None:
            raise ValueError(
                "`DyadicController` needs a solver with an error estimate, and this one "
                "has none. Wrap it as `diffrax.HalfSolver(solver)`."
            )
        error = scaled_error(self.rtol, self.atol, self.norm, y0=y0, y1=y1, error=y_error)
        size = state.lattice.size
        if self.per == "step":
            return _per_step(size, error_order, error, is_finite(y_error))
        assert state.memory is not None
        judgement = judge(state.memory, state.lattice.length(size), error, error_order)
        wanted = size * judgement.growth
        return Assessment(judgement.passes, is_finite(y_error), wanted, judgement.history)


class RuleController(AbstractDyadicController):
    """Takes the longest dyadic step that a rule of the state allows.

    The steps are those of `DyadicController`, so each is one node of a `LevyTree`. The
    rule sees only the past, so any solver keeps its calculus and needs no error
    estimate. `dt0` bounds the first step, and may be `None`. For an example see
    `CIR.step_rule`, from Jelinčič, Foster and Kidger (arXiv:2405.06464).

    Args:
        rule: `rule(t, y, args)` gives the longest step to take from `(t, y)`.
        dtmin: No step is shorter, whatever the rule. Without it, a rule that asks for
            less than the time dtype can hold ends the solve, as for `DyadicController`.
        dtmax: No step is longer. Without it, a `boundary_rule` is joined by error
            control at a tolerance of 1e-3.

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        terms = model.terms(dsp.LevyTree(0, 1, None, (), key))
        controller = dsp.RuleController(model.step_rule(1e-2))
        options = {"stepsize_controller": controller}
        dfx.diffeqsolve(terms, dsp.CIRSplitting(), 0, 1, None, 1.0, **options)
        ```
    """

    rule: Rule
    dtmin: Scalar | None
    dtmax: Scalar | None
    _direction: Scalar
    _first_size: ClassVar[float] = 1.0

    def __init__(
        self,
        rule: Rule,
        *,
        dtmin: Scalar | None = None,
        dtmax: Scalar | None = None,
    ):
        self.rule = checks.field("rule", rule, _HINT)
        self._direction = 1
        self.dtmin, self.dtmax = checked_limits(dtmin, dtmax)

    def _assess(
        self, state: State, y0: Tree, y1: Tree, y_error: Tree, error_order: Scalar | None
    ) -> Assessment:
        size = state.lattice.size
        if self.dtmax is not None or not isinstance(self.rule, BoundaryRule):
            return Assessment(jnp.array(True), True, jnp.ones_like(size))
        # Far from the boundary this rule allows any step, however wrong.
        if y_error is not None and error_order is not None:
            tolerance = _BOUNDARY_TOLERANCE
            error = scaled_error(
                tolerance, tolerance, optx.rms_norm, y0=y0, y1=y1, error=y_error
            )
            return _per_step(size, error_order, error, is_finite(y_error))
        warnings.warn(
            "A `boundary_rule` does not control the solver's error, and this solver has "
            "no estimate of it. Steps are held to 1/64 of the span, which may be too "
            "long. Pass `RuleController(rule, dtmax=...)`.",
            UserWarning,
            stacklevel=1,
        )
        return Assessment(
            size <= _BOUNDARY_SIZE, True, jnp.full_like(size, _BOUNDARY_SIZE)
        )
