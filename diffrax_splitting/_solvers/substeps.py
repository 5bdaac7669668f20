"""Several steps for each decision of a controller."""

from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import _checks as checks
from .._between.inside import Start
from .._brownian import nodes
from .._brownian.base import AbstractLevyPath
from .._brownian.positions import count_up_to
from .._brownian.times import Times
from .._stepping.damping import lasting
from .._stepping.engine import Clock, Step, first_failure
from .._stepping.ode import subtract, where
from .._terms.controls import direct_path
from .._terms.equation import Equation, Part
from .._terms.noise import increments_of_parts
from .._types import Args, Count, Flag, Scalar, Tree
from .base import AbstractSplitting, is_ours
from .wrappers import AbstractInheriting


def _norm(errors: Array) -> Array:
    # Term by term, since XLA gives a reduction to a library that is slow on so few.
    return jnp.sqrt(sum(abs(x) ** 2 for x in errors)).astype(errors.dtype)


class AbstractSubsteps(
    AbstractInheriting, dfx.AbstractWrappedSolver, dfx.AbstractAdaptiveSolver
):
    solver: AbstractSplitting
    count: int = eqx.field(static=True)
    ts: Array | None
    _is_on_nodes: eqx.AbstractClassVar[bool]
    _takes_tables: ClassVar[bool] = False  # One would be too coarse for so many steps.

    def __init__(self, solver: Any, count: Count = 8, *, ts: Any = None):
        if not is_ours(solver):
            raise TypeError(
                "`solver` must be one of this package's, such as `ShiftedODE()`; got "
                f"{solver!r}. Wrap one of Diffrax's in `diffrax.HalfSolver`."
            )
        self.solver, self.interpolation = solver, solver.interpolation
        self.count = checks.count("count", count, 2)
        if self.count.bit_count() != 1:
            raise ValueError(f"`count` must be a power of two, such as 8; got {count}.")
        self.ts = None if ts is None else jnp.asarray(Times.of(ts).ts)

    def error_order(self, terms: dfx.AbstractTerm) -> float:
        return self.strong_order(terms) + 0.5

    def _equation(
        self, terms: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args
    ) -> Equation:
        return self.solver._equation(terms, t, y, args)

    def _within(self, start: Start, clock: Clock, t: Scalar) -> Tree:
        """The solver's own value, inside the one of its steps that holds `t`."""
        numbers = jnp.arange(self.count, dtype=jnp.result_type(t))
        last = numbers[jnp.sum(jax.vmap(clock.at)(numbers[1:] / self.count) < t)]

        def ends(i: Array) -> tuple[Scalar, Scalar]:
            return clock.at(i / self.count), clock.at((i + 1) / self.count)

        def take(carry: tuple, i: Array) -> tuple[tuple, None]:
            y, _, state, _ = self.solver._advance(
                start.terms, *ends(i), carry[0], start.args, carry[1], start.made_jump
            )
            return where(i < last, (y, state), carry), None

        y, state = lax.scan(take, (start.y, start.state), numbers[:-1])[0]
        start = start._replace(solver=self.solver, y=y, state=state)
        return self.solver._within(start, Clock(*ends(last)), t)

    def _noise(
        self, equation: Equation, part: Part, whole: Clock, counts: list[int], ends: list
    ) -> Any:
        """The increments of the step in each of `counts` parts, on a first axis."""
        reads, path = self._checked_reads(equation), direct_path(part.term)
        interval = equation.interval(whole.t0, whole.t1)

        def by_queries() -> Any:
            return jax.vmap(lambda s, t: equation.increment(part, s, t, reads))(*ends)

        if not isinstance(path, AbstractLevyPath) or path.given is not None:
            return by_queries()

        def by_halving() -> Any:
            node = nodes.between(path, *interval)
            return increments_of_parts(path, node, counts, equation.direction, reads)

        if self._is_on_nodes:
            return by_halving()
        is_node = eqxi.unvmap_all(nodes.is_node(path, *interval))
        return lax.cond(is_node, by_halving, by_queries)

    def _error(self, equation: Equation, whole: Clock, coarse: Tree, fine: Tree) -> Tree:
        """From the states at the ends of the coarse steps. Their last difference alone
        could be small by luck."""
        gaps = subtract(fine, coarse)
        error = jax.tree.map(lambda x: _norm(x) / (self.count + 2) ** 0.5, gaps)
        if self.ts is None:
            return error
        ends = [jax.tree.map(lambda x: x[-1], y) for y in (fine, coarse)]
        drift = equation.drift_controls(1.0)
        change = subtract(*(equation.slope(whole.t1, y, drift) for y in ends))
        ts = equation.direction * self.ts
        ts = jnp.where(ts[0] <= ts[-1], ts, ts[::-1])
        wait = ts[jnp.minimum(count_up_to(ts, whole.t0), len(ts) - 1)] - whole.t1
        kept = self._kept(equation, jnp.clip(wait, 0, whole.h))
        return lasting(error, subtract(*ends), change, whole.h, ts[-1] - ts[0], kept)

    @eqx.filter_jit
    @jax.numpy_dtype_promotion("standard")
    def _advance(
        self,
        terms: dfx.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        args: Args,
        state: Any,
        made_jump: Flag,
    ) -> Step:
        equation, whole = self._equation(terms, t0, y0, args), Clock(t0, t1)
        is_trusted, half = self._trusts_own_estimate(equation), self.count // 2
        # One loop takes the coarse steps and then the fine ones, to compile one step.
        counts = [self.count] if is_trusted else [half, self.count]
        shares = np.concatenate([np.arange(n) / n for n in counts])
        starts = jnp.asarray(shares, jnp.result_type(t0))
        lengths = jnp.asarray(np.repeat(1 / np.array(counts), counts), starts.dtype)
        ends = [jax.vmap(whole.at)(x) for x in (starts, starts + lengths)]
        noises = [self._noise(equation, x, whole, counts, ends) for x in equation.noises]

        def substep(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
            is_first, times, noises = inputs
            clock = Clock(*times, needs_error=is_trusted)
            y, own = where(is_first, (y0, state), carry)
            increments = dict(zip(equation.noises, noises, strict=True))
            step = self.solver._take(equation, increments, clock, y, own, made_jump)
            kept = step.error if is_trusted else step.y
            return (step.y, step.state), (kept, step.result)

        (y1, state), (kept, results) = lax.scan(
            substep, (y0, state), (shares == 0, (*ends, lengths * whole.h), noises)
        )
        if is_trusted:
            error = jax.tree.map(_norm, kept)
        else:
            coarse = jax.tree.map(lambda x: x[:half], kept)
            fine = jax.tree.map(lambda x: x[half + 1 :: 2], kept)
            error = self._error(equation, whole, coarse, fine)
        each = [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(shares))]
        return Step(y1, lax.stop_gradient(error), state, first_failure(each))


class Substeps(AbstractSubsteps):
    """Takes several steps for each decision of a controller, as `solve` does.

    Its error estimate is their distance from half as many. That is of their real error,
    and far less noisy than one step's. Under `DyadicController` one descent of the tree
    serves them all, which makes adaptive steps several times cheaper.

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

    _is_on_nodes: ClassVar[bool] = False


class SubstepsOnNodes(AbstractSubsteps):
    """For steps that are sure to be nodes, so that no other query is compiled."""

    _is_on_nodes: ClassVar[bool] = True
