"""Step-size controllers whose every step is one node of a `LevyTree`."""

from collections.abc import Callable
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array

from .. import _checks as checks
from .._types import Args, Flag, Scalar, Tree
from .lattice import Lattice

Decision = tuple[Flag, Scalar, Scalar, bool, Lattice, dfx.RESULTS]

# Without `dt0`, start from 1/16 of the span: a longer step could pass by luck.
_FIRST_LEVEL = 4
# Double only if the doubled step is expected to use less of the tolerance than this.
_SAFETY = 0.7


def _checked_limits(
    dtmin: Scalar | None, dtmax: Scalar | None
) -> tuple[Scalar | None, Scalar | None]:
    dtmin = None if dtmin is None else checks.positive("dtmin", dtmin)
    dtmax = None if dtmax is None else checks.positive("dtmax", dtmax)
    if dtmin is None or dtmax is None:
        return dtmin, dtmax
    message = (
        f"`dtmin` must not exceed `dtmax`; got {checks.describe(dtmin)} and "
        f"{checks.describe(dtmax)}."
    )
    return checks.require((dtmin, dtmax), dtmin <= dtmax, message)


class DyadicController(dfx.AbstractAdaptiveStepSizeController[Lattice, Any]):
    """Adapts the step to an error estimate, by halving and doubling.

    Each step is `(t1 - t0) / 2**k` and starts on a multiple of its length. On a
    `LevyTree(t0, t1, None, ...)` it is therefore one node: one descent of k levels, and
    no tolerance to choose. No step jumps over a time that a rejected step has seen.
    It works with any solver that gives an error estimate, such as those of Foster, dos
    Reis and Strange (arXiv:2210.17543). `dt0` bounds the first step, and may be `None`.

    Args:
        rtol: The relative tolerance of one step.
        atol: The absolute tolerance of one step.
        dtmin: No step is shorter, and the shortest is accepted if it is finite. By
            default, 256 times the rounding of the times.
        dtmax: No step is longer.
        norm: Reduces the scaled errors to one number.
    """

    rtol: Scalar
    atol: Scalar
    dtmin: Scalar | None
    dtmax: Scalar | None
    norm: Callable[[Tree], Scalar]

    def __init__(
        self,
        rtol: Scalar,
        atol: Scalar,
        *,
        dtmin: Scalar | None = None,
        dtmax: Scalar | None = None,
        norm: Callable[[Tree], Scalar] = optx.rms_norm,
    ):
        rtol, atol = checks.non_negative("rtol", rtol), checks.non_negative("atol", atol)
        message = "One of `rtol` and `atol` must be positive; got 0 for both."
        self.rtol, self.atol = checks.require((rtol, atol), rtol + atol > 0, message)
        self.dtmin, self.dtmax = _checked_limits(dtmin, dtmax)
        self.norm = norm

    def wrap(self, direction: Scalar) -> "DyadicController":
        return self

    @jax.numpy_dtype_promotion("standard")
    def init(
        self,
        terms: Any,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        dt0: Scalar | None,
        args: Args,
        func: Callable,
        error_order: Scalar | None,
    ) -> tuple[Scalar, Lattice]:
        lattice = Lattice.over(t0, t1, self.dtmin, self.dtmax)
        level = jnp.array(_FIRST_LEVEL) if dt0 is None else lattice.level_below(dt0)
        return lattice.advance(t0, level)

    @jax.numpy_dtype_promotion("standard")
    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        y1_candidate: Tree,
        args: Args,
        y_error: Tree,
        error_order: Scalar | None,
        controller_state: Lattice,
    ) -> Decision:
        if y_error is None or error_order is None:
            raise ValueError(
                "`DyadicController` needs a solver with an error estimate, and this one "
                "has none. Wrap it as `diffrax.HalfSolver(solver)`."
            )

        def scaled(before: Array, after: Array, error: Array) -> Array:
            allowed = self.atol + self.rtol * jnp.maximum(abs(before), abs(after))
            return jnp.where(error == 0, 0, abs(error) / allowed)

        lattice = controller_state.covering(t0, t1, self.dtmin, self.dtmax)
        again = lattice.is_overshot(t0, t1)
        values = lax.stop_gradient((y0, y1_candidate, y_error))
        error = jnp.asarray(self.norm(jax.tree.map(scaled, *values)))
        smallest = t1 - t0 < 1.5 * lattice.step(lattice.finest)
        keep = ((error < 1) | smallest) & ~again
        # A solution that has blown up would otherwise crawl on at the smallest step.
        result = dfx.RESULTS.where(
            smallest & ~jnp.isfinite(error),
            dfx.RESULTS.dt_min_reached,
            dfx.RESULTS.successful,
        )
        change = jnp.where(error * 2.0**error_order < _SAFETY, -1, 0)
        change = jnp.where(keep, change, jnp.where(again, 0, 1))
        start = jnp.where(keep, t1, t0)
        end, lattice = lattice.advance(start, lattice.level + change)
        return keep, start, end, False, lattice, result


class RuleController(dfx.AbstractStepSizeController[Lattice, Any]):
    """Takes the longest dyadic step that a rule of the state allows.

    The steps are those of `DyadicController`, so each is one node of a `LevyTree`. The
    rule sees only the past, so any solver keeps its calculus and needs no error
    estimate. `dt0` bounds the first step, and may be `None`. For an example see
    `CIR.step_rule`, from Jelinčič, Foster and Kidger (arXiv:2405.06464).

    Args:
        rule: `rule(t, y, args)` gives the longest step to take from `(t, y)`.
        dtmin: No step is shorter. By default, 256 times the rounding of the times.
        dtmax: No step is longer.
    """

    rule: Callable[[Scalar, Tree, Args], Scalar]
    dtmin: Scalar | None
    dtmax: Scalar | None
    _direction: Scalar

    def __init__(
        self,
        rule: Callable[[Scalar, Tree, Args], Scalar],
        *,
        dtmin: Scalar | None = None,
        dtmax: Scalar | None = None,
    ):
        if not callable(rule):
            raise TypeError(
                f"`rule` must be a function `rule(t, y, args)`; got {rule!r}. For a "
                "fixed step, pass it to `diffeqsolve` as `dt0`."
            )
        self.rule, self._direction = rule, 1
        self.dtmin, self.dtmax = _checked_limits(dtmin, dtmax)

    def wrap(self, direction: Scalar) -> "RuleController":
        return eqx.tree_at(lambda self: self._direction, self, direction)

    def _level(self, lattice: Lattice, t: Scalar, y: Tree, args: Args) -> Array:
        length = self.rule(t * self._direction, lax.stop_gradient(y), args)
        if not eqx.is_array_like(length) or jnp.ndim(length) != 0:
            raise ValueError(
                f"`rule` must return one step length; got shape {checks.shapes(length)}. "
                "Reduce it with `jnp.min`."
            )
        return lattice.level_below(length)

    @jax.numpy_dtype_promotion("standard")
    def init(
        self,
        terms: Any,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        dt0: Scalar | None,
        args: Args,
        func: Callable,
        error_order: Scalar | None,
    ) -> tuple[Scalar, Lattice]:
        lattice = Lattice.over(t0, t1, self.dtmin, self.dtmax)
        level = self._level(lattice, t0, y0, args)
        if dt0 is not None:
            level = jnp.maximum(level, lattice.level_below(dt0))
        return lattice.advance(t0, level)

    @jax.numpy_dtype_promotion("standard")
    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        y1_candidate: Tree,
        args: Args,
        y_error: Tree,
        error_order: Scalar | None,
        controller_state: Lattice,
    ) -> Decision:
        lattice = controller_state.covering(t0, t1, self.dtmin, self.dtmax)
        again = lattice.is_overshot(t0, t1)
        start, y = jax.tree.map(
            lambda a, b: jnp.where(again, a, b), (t0, y0), (t1, y1_candidate)
        )
        end, lattice = lattice.advance(start, self._level(lattice, start, y, args))
        return ~again, start, end, False, lattice, dfx.RESULTS.successful
