"""Step-size controllers whose every step is one node of a `LevyTree`."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax as dfx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from .. import _checks as checks
from .._types import Scalar, Tree
from .base import AbstractDyadicController, State, Verdict, checked_limits
from .rules import Rule, checked_function

# Double only if the doubled step is expected to use less of the tolerance than this.
_SAFETY = 0.7
_HINT = " For a fixed step, pass it to `diffeqsolve` as `dt0`."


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
        rtol: The relative tolerance of one step.
        atol: The absolute tolerance of one step.
        dtmin: No step is shorter, and the shortest is accepted if it is finite.
        dtmax: No step is longer.
        norm: Reduces the scaled errors to one number.
        rule: As for `RuleController`. A step is the shorter of what the error and the
            rule allow.
    """

    rtol: Scalar
    atol: Scalar
    dtmin: Scalar | None
    dtmax: Scalar | None
    norm: Callable[[Tree], Scalar]
    rule: Rule | None
    _direction: Scalar | None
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
    ):
        rtol, atol = checks.non_negative("rtol", rtol), checks.non_negative("atol", atol)
        message = "One of `rtol` and `atol` must be positive; got 0 for both."
        self.rtol, self.atol = checks.require((rtol, atol), rtol + atol > 0, message)
        self.dtmin, self.dtmax = checked_limits(dtmin, dtmax)
        self.norm, self._direction = norm, None
        self.rule = None if rule is None else checked_function("rule", rule, _HINT)

    def _judge(
        self, size: Array, y0: Tree, y1: Tree, y_error: Tree, error_order: Scalar | None
    ) -> Verdict:
        if y_error is None or error_order is None:
            raise ValueError(
                "`DyadicController` needs a solver with an error estimate, and this one "
                "has none. Wrap it as `diffrax.HalfSolver(solver)`."
            )

        def scaled(before: Array, after: Array, error: Array) -> Array:
            allowed = self.atol + self.rtol * jnp.maximum(abs(before), abs(after))
            return jnp.where(error == 0, 0, abs(error) / allowed)

        error = jnp.asarray(self.norm(jax.tree.map(scaled, y0, y1, y_error)))
        growth = jnp.where(error * 2.0**error_order < _SAFETY, 2, 1)
        wanted = size * jnp.where(error < 1, growth, 1 / 2).astype(size.dtype)
        finite = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(y_error)]
        return Verdict(error < 1, jnp.all(jnp.stack(finite)), wanted)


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
        dtmax: No step is longer.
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
        self.rule, self._direction = checked_function("rule", rule, _HINT), 1
        self.dtmin, self.dtmax = checked_limits(dtmin, dtmax)

    def _judge(
        self, size: Array, y0: Tree, y1: Tree, y_error: Tree, error_order: Scalar | None
    ) -> Verdict:
        return Verdict(jnp.array(True), True, jnp.ones_like(size))
