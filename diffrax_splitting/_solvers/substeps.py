"""Several steps for each decision of a controller."""

from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._brownian import nodes
from .._brownian.base import AbstractLevyPath
from .._stepping.engine import Clock, Step, first_failure
from .._stepping.ode import subtract
from .._terms.controls import direct_path
from .._terms.equation import Equation, Increments
from .._terms.noise import walked
from .._types import Args, Flag, Scalar, Tree
from .base import AbstractSplitting
from .wrappers import AbstractInheriting


def _joined(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *trees)


class Substeps(AbstractInheriting, dfx.AbstractWrappedSolver, dfx.AbstractAdaptiveSolver):
    """`count` equal steps of `solver`, whose error is half their distance from half as
    many.

    One descent of the tree then serves them all, and the estimate, being of their real
    error, is far less noisy than one step's. `count` is a power of two. `on_nodes`
    promises that each step is a node of the paths.
    """

    solver: AbstractSplitting
    count: int = eqx.field(static=True)
    on_nodes: bool = eqx.field(static=True)

    def error_order(self, terms: dfx.AbstractTerm) -> float:
        return self.orders.strong + 0.5

    def _equation(
        self, terms: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args
    ) -> Equation:
        return self.solver._equation(terms, t, y, args)

    def _noise(
        self, equation: Equation, whole: Clock, counts: list[int], ends: list
    ) -> Increments:
        reads = self._checked_reads(equation)

        def of_part(part: Any) -> Any:
            path = direct_path(part.term)
            if not (
                self.on_nodes
                and isinstance(path, AbstractLevyPath)
                and path.given is None
            ):
                return jax.vmap(lambda s, t: equation.increment(part, s, t, reads))(*ends)
            root = nodes.between(path, *equation.interval(whole.t0, whole.t1))
            levels = {1: jax.tree.map(lambda x: x[None], root)}
            while (count := max(levels)) < self.count:
                levels[2 * count] = nodes.halved(path, levels[count])

            def in_order(x: Array) -> Array:
                return jnp.where(equation.direction > 0, x, x[::-1])

            ordered = _joined(*(jax.tree.map(in_order, levels[n]) for n in counts))
            found = jax.vmap(lambda x: nodes.increment(path, x, "n" in reads))(ordered)
            return walked(found, equation.direction)

        return {part: of_part(part) for part in equation.noises}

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
        is_trusted = self._trusts_own_estimate(equation)
        counts = [self.count] if is_trusted else [self.count // 2, self.count]
        shares = np.concatenate([np.arange(n) / n for n in counts])
        starts = jnp.asarray(shares, jnp.result_type(t0))
        lengths = jnp.asarray(np.repeat(1 / np.array(counts), counts), starts.dtype)
        ends = [jax.vmap(whole.at)(x) for x in (starts, starts + lengths)]
        noises = list(self._noise(equation, whole, counts, ends).values())

        def substep(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
            is_first, times, noises = inputs
            clock = Clock(*times, needs_error=is_trusted)
            y, own = jax.tree.map(
                lambda a, b: jnp.where(is_first, a, b), (y0, state), carry
            )
            increments = dict(zip(equation.noises, noises, strict=True))
            step = self.solver._take(equation, increments, clock, y, own, False)
            return (step.y, step.state), (
                step.error if is_trusted else step.y,
                step.result,
            )

        (y1, state), (kept, results) = lax.scan(
            substep, (y0, state), (shares == 0, (*ends, lengths * whole.h), noises)
        )
        if is_trusted:
            error = jax.tree.map(
                lambda x: jnp.sqrt(jnp.sum(abs(x) ** 2, 0)).astype(x.dtype), kept
            )
        else:
            coarse = jax.tree.map(lambda x: x[counts[0] - 1], kept)
            error = jax.tree.map(lambda x: x / 2, subtract(y1, coarse))
        each = [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(shares))]
        return Step(y1, error, state, first_failure(each))
