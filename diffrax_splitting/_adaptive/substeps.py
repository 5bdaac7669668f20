"""Several steps for each decision of a controller."""

import dataclasses
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._brownian.increments import joined
from .._brownian.positions import count_up_to
from .._brownian.times import Times
from .._dense.inside import Start, Tabulation
from .._protocol.stepper import AbstractStepper, Advance, is_ours, step_from
from .._protocol.wrappers import AbstractWrapper
from .._sde.equation import Controls, Equation, Increments
from .._sde.interval import Interval
from .._sde.step import Step, first_failure, infinite_if_failed
from .._sde.structure import commutes, structure_of
from .._solvers.engines.discontinuities import (
    hidden_jumps,
    hidden_switches,
    typical_noise,
)
from .._solvers.wrappers.after_step import hooks_within, without_hooks
from .._util import checks
from .._util.trees import (
    difference,
    magnitude,
    root_sum_of_squares,
    rows,
    size_of,
    subtract,
    total,
    where,
)
from .._util.types import Count, Scalar, Tree
from .damping import accumulation, damped_error, decay_of_state, noise_at_zero

# The margin of the error estimate shortens steps by this factor. That keeps every problem
# of the benchmarks' suite within three times its tolerance.
_SHORTENING = 1.6


class Parts(NamedTuple):
    """How to take each of the steps."""

    advance: Advance
    # The same without any hook, if there is one. What a hook does is no error.
    advance_alone: Advance | None


class Substeps(AbstractWrapper, dfx.AbstractWrappedSolver, dfx.AbstractAdaptiveSolver):
    """Takes several steps for each decision of a controller, as `solve` does.

    Its error estimate compares each pair of steps with one step of twice the length. That
    measures their real error, and is far less noisy than one step's estimate. It then
    adds a margin, for errors that the SDE later magnifies. Under `DyadicController` one
    descent of the tree serves all the steps, which makes them several times cheaper.

    Args:
        solver: Any solver of this package.
        count: The steps for each decision: a power of two.
        ts: For `per="solve"`, the times that are saved, with the start and the end.
            Errors that the drift damps then count for less.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: y - y**3, lambda t, y, args: 0.5)
        terms = sde.terms(dsp.LevyTree(0, 1, None, (), key))
        solver = dsp.Substeps(dsp.ShiftedODE(), ts=[0, 1])
        controller = dsp.DyadicController(1e-3, 1e-3, per="solve")
        dfx.diffeqsolve(terms, solver, 0, 1, None, 1.0, stepsize_controller=controller)
        ```
    """

    solver: AbstractStepper
    count: int = eqx.field(static=True)
    ts: Array | None

    def __init__(self, solver: Any, count: Count = 8, *, ts: Any = None):
        if not is_ours(solver):
            raise TypeError(
                "`solver` must be one of this package's, such as `ShiftedODE()`; got "
                f"{solver!r}. Wrap one of Diffrax's in `diffrax.HalfSolver`."
            )
        self.solver = solver
        self.interpolation = solver.interpolation
        self.count = checks.count("count", count, 2)
        if self.count.bit_count() != 1:
            raise ValueError(f"`count` must be a power of two, such as 8; got {count}.")
        self.ts = None if ts is None else jnp.asarray(Times.of(ts).ts)

    @property
    def num_parts(self) -> int:
        return self.count * self.solver.num_parts

    @property
    def tabulation(self) -> Tabulation:
        return Tabulation.NO_TERM  # One table would be too coarse for so many steps.

    def error_order(self, terms: dfx.AbstractTerm) -> float:
        return self.strong_order(terms) + 0.5

    def value_inside(self, start: Start, interval: Interval, t: Scalar) -> Tree:
        """The solver's own value, inside the one of its steps that holds `t`."""
        last = jnp.sum(jnp.asarray(interval.parts(self.count).t0)[1:] < t)
        start = start._replace(solver=self.solver)

        def take(now: Step, number: Array) -> tuple[Step, None]:
            part = interval.part(number, self.count)
            step = step_from(start._replace(y=now.y, state=now.state), part)
            return where(number < last, _carried(step), now), None

        first = Step(start.y, state=start.state)
        now, _ = lax.scan(take, first, jnp.arange(self.count - 1))
        start = start._replace(y=now.y, state=now.state)
        return self.solver.value_inside(start, interval.part(last, self.count), t)

    def advance(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        start: Step,
        *,
        parts: Parts | None = None,
    ) -> Step:
        """`solve` gives its own `parts`, which hold the events of each step."""
        if parts is None:
            has_hooks = bool(hooks_within(self.solver))
            alone = without_hooks(self.solver).advance if has_hooks else None
            parts = Parts(self.solver.advance, alone)
        is_trusted = interval.needs_error and self.trusts_own_estimate(equation)
        whole = dataclasses.replace(interval, needs_error=is_trusted)

        def take(now: Step, row: tuple[Array, Increments]) -> tuple[Step, Step]:
            number, noise = row
            step = parts.advance(equation, whole.part(number, self.count), noise, now)
            return _carried(step), step if is_trusted else step._replace(error=None)

        noises = self._grouped(increments, self.count)
        last, taken = lax.scan(take, _carried(start), (jnp.arange(self.count), noises))
        result = first_failure([rows(taken.result, i) for i in range(self.count)])
        if not interval.needs_error:
            return last._replace(result=result)

        taken = lax.stop_gradient(taken)
        starts = jax.tree.map(
            lambda first, ends: jnp.concatenate([first[None], ends[:-1]]),
            lax.stop_gradient(_carried(start)),
            _carried(taken),
        )
        if is_trusted:
            error = jax.tree.map(root_sum_of_squares, taken.error)
        else:
            error = self._error(
                parts, equation, interval, increments, starts=starts, ends=taken.y
            )
        error = magnitude(
            error, hidden_jumps(equation, whole.parts(self.count), starts.y, taken.y)
        )
        error = infinite_if_failed(lax.stop_gradient(error), result)
        return Step(last.y, error, last.state, result)

    def _grouped(self, increments: Increments, count: int) -> Increments:
        """The noise of `count` steps of the solver, which may each take several parts."""
        if self.solver.num_parts == 1:
            return increments
        return jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), increments)

    def _error(
        self,
        parts: Parts,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        *,
        starts: Step,
        ends: Tree,
    ) -> Tree:
        half = self.count // 2
        trial = dataclasses.replace(interval, needs_error=False)
        pairs = trial.parts(half)
        starts = rows(starts, slice(0, None, 2))

        advance = parts.advance_alone or parts.advance

        def steps(times: Interval, noises: Increments, starts: Step) -> Step:
            def one(part: Interval, noise: Increments, start: Step) -> Step:
                step = advance(equation, part, noise, start)
                return Step(infinite_if_failed(step.y, step.result), state=step.state)

            return jax.vmap(one)(times, noises, starts)

        halves = [slice(0, None, 2), slice(1, None, 2)]
        doubled = [joined(rows(x, halves[0]), rows(x, halves[1])) for x in increments]
        coarse = steps(pairs, self._grouped(doubled, half), starts).y
        fine = rows(ends, halves[1])
        if parts.advance_alone is not None:
            times = trial.parts(self.count)
            noises = self._grouped(increments, self.count)
            middles = steps(rows(times, halves[0]), rows(noises, halves[0]), starts)
            fine = steps(rows(times, halves[1]), rows(noises, halves[1]), middles).y

        differences = difference(fine, coarse)
        # The share of a pair's squared difference that is the error of its two steps.
        share = max(1 / (4 ** self.strong_order(equation.wrapped) - 1), 1 / 4)
        margin = self._margin(equation)

        def size(x: Array) -> Array:
            incoherent = share**0.5 * root_sum_of_squares(x).real
            # Differences of one sign, as a weak noise leaves them, add up in full.
            coherent = abs(total(list(x))) / 3
            return (margin * jnp.maximum(incoherent, coherent)).astype(x.dtype)

        error = jax.tree.map(size, differences)
        if self.ts is not None:
            error = self._damped(
                equation,
                interval,
                error,
                y0=rows(starts.y, 0),
                fine=rows(fine, -1),
                coarse=rows(coarse, -1),
            )
        return magnitude(error, hidden_switches(equation, pairs, starts.y))

    def _margin(self, equation: Equation) -> float:
        """An SDE may later magnify an error, which no step can foresee. The margin for
        that is what shortening the steps by a fixed factor gains."""
        return _SHORTENING ** self.error_order(equation.wrapped)

    def _damped(
        self,
        equation: Equation,
        interval: Interval,
        error: Tree,
        *,
        y0: Tree,
        fine: Tree,
        coarse: Tree,
    ) -> Tree:
        """What will be left of `error` at the saved times."""
        assert self.ts is not None
        ts = equation.direction * self.ts
        ts = jnp.where(ts[0] <= ts[-1], ts, ts[::-1])
        span = ts[-1] - ts[0]
        next_saved = ts[jnp.minimum(count_up_to(ts, interval.t0), len(ts) - 1)]
        kept = self.error_kept(
            equation, jnp.clip(next_saved - interval.t1, 0, interval.h)
        )

        def across_sample(controls: Controls) -> Tree:
            at_fine, at_coarse = (
                equation.vf_prod(interval.end, y, controls) for y in (fine, coarse)
            )
            return subtract(at_fine, at_coarse)

        sample = difference(fine, coarse)
        drift = equation.drift_controls(1.0)
        change = across_sample(drift)
        # Below order 1 the random error always outweighs the mean one. And a solver that
        # leaves fast modes unresolved would give their rate for that of the slow ones.
        gain = 1.0
        if self.strong_order(equation.wrapped) >= 1 and kept is None:
            of_noise = None
            if _has_rate_of_noise(equation):
                of_noise = across_sample(typical_noise(equation, Interval(0.0, 1.0)))
            gain = accumulation(sample, of_drift=change, of_noise=of_noise, span=span)

        slope = equation.vf_prod(interval.end, fine, drift)
        noise = _noise_at_zero(equation, interval.end, y0, fine)
        decay = decay_of_state(y0, fine, slope=slope, noise=noise, h=interval.h)
        return damped_error(
            error,
            sample=sample,
            change=jax.tree.map(lambda c, rate, e: c + rate * e, change, decay, sample),
            h=interval.h,
            span=span,
            margin=self._margin(equation),
            kept=kept,
            gain=gain,
        )


def _carried(step: Step) -> Step:
    """All that the next step reads of this one."""
    return Step(step.y, state=step.state)


def _noise_at_zero(equation: Equation, t: Scalar, y0: Tree, y1: Tree) -> Tree:
    """For unit time. It is zero unless each entry's noise reads that entry at most, since
    noise that comes from other entries may decay with them."""
    zeros = jax.tree.map(jnp.zeros_like, y1)
    if equation.is_adjoint or not equation.noises:
        return zeros
    unit = typical_noise(equation, Interval(0.0, 1.0))
    if equation.is_additive:
        return equation.vf_prod(t, y1, unit)
    size = size_of(y1)
    if size == 1 or (size == equation.num_motions and commutes(equation)):
        return noise_at_zero(y0, y1, *(equation.vf_prod(t, y, unit) for y in (y0, y1)))
    return zeros


def _has_rate_of_noise(equation: Equation) -> bool:
    """A rough diffusion's may be infinite at a point, which says nothing of the span."""
    if equation.is_adjoint or equation.is_additive:
        return False
    return structure_of(equation).roughness is None
