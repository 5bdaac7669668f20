"""Fixed steps as a plain `lax.scan` over a solver's own step.

Steps go in blocks. A block's times, and for one path its noise, are computed at once,
which leaves a loop small enough for XLA to compile as one kernel.
"""

import math
from typing import Any, NamedTuple

import diffrax as dfx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._brownian import nodes
from .._brownian.loops import threaded
from .._brownian.times import Step, Steps
from .._brownian.uneven import UnevenGrid
from .._solvers.base import AbstractSplitting
from .._stepping.engine import Clock, first_failure
from .._stepping.loops import bounded_loop, with_derivative_of, without_derivatives
from .._stepping.ode import where
from .._terms.controls import direct_path
from .._terms.equation import Equation, Part
from .._terms.noise import increments_of_parts, walked
from .._terms.seam import Directed
from .._types import Args, Tree

# A block holds about this many numbers of state, and this many steps at most.
_BLOCK_NUMBERS, _BLOCK_STEPS = 2**16, 2**9
# With more numbers than this in a step, its own noise fills the vector units.
_WIDE = 64


class Loop(NamedTuple):
    """What is fixed about the loop when it is compiled."""

    bound: int  # on the steps
    count_is: str  # "exact", "near" the bound, or "unknown"
    batch: int  # how many paths run at once, as far as is known
    checkpoint_every: int | None
    meter: dfx.AbstractProgressMeter | None

    def block(self, size: int) -> int:
        most = max(min(_BLOCK_NUMBERS // (size * self.batch), _BLOCK_STEPS), 1)
        if self.checkpoint_every is not None:
            most = self.checkpoint_every
        elif self.count_is == "unknown":
            most = min(most, 4)
        elif self.count_is == "near" or self.meter is not None:
            most = min(most, max(self.bound // 64, 1))
        count = -(-self.bound // most)
        return -(-self.bound // count)


def unreached(y0: Tree, is_start: Array) -> Tree:
    """Room for the states. As in Diffrax, a time that is never reached stays infinite."""
    each = jax.vmap(jnp.where, (0, None, None))
    return jax.tree.map(lambda x: each(is_start, x, jnp.inf), y0)


def _noise(
    equation: Equation, reads: Any, own: UnevenGrid | None, step: Step, parts: int
) -> list:
    """For each noise, the increments of `parts` equal parts of a step."""

    def of_term(part: Part) -> list:
        path = direct_path(part.term)
        if not (
            isinstance(path, UnevenGrid) and own is not None and path.first is own.first
        ):
            times = [step.start, *[step.start + step.length / 2] * (parts - 1), step.end]
            return [
                equation.increment(part, times[i], times[i + 1], reads)
                for i in range(parts)
            ]
        count = 3 if parts > 1 or reads & {"K", "n"} else 1 + ("H" in reads)
        cell, direction = (
            nodes.cell(path, step.cell, step.length, count),
            equation.direction,
        )
        if parts == 1:
            return [walked(nodes.increment(path, cell, "n" in reads), direction)]
        found = increments_of_parts(path, cell, [parts], direction, reads)
        return [jax.tree.map(lambda x, i=i: x[i], found) for i in range(parts)]

    return [of_term(part) for part in equation.noises]


@jax.numpy_dtype_promotion("standard")
def run(
    solver: AbstractSplitting,
    terms: dfx.AbstractTerm,
    y0: Tree,
    args: Args,
    steps: Steps,
    own: UnevenGrid | None,
    loop: Loop,
    parts: int = 1,
) -> tuple[Tree, dfx.RESULTS]:
    """The state at each time. `own` is a path whose cells are the steps, and `parts=2`
    halves every step."""
    t0 = steps.direction * jnp.asarray(steps.times.ts)[0]
    equation = solver._equation(Directed(terms, steps.direction), t0, y0, args)
    reads, size = solver._checked_reads(equation), sum(map(jnp.size, jax.tree.leaves(y0)))
    block, is_narrow = loop.block(max(size, 1)), size * loop.batch < _WIDE
    blocks = -(-loop.bound // block)

    def draw(step: Step) -> list:
        return _noise(equation, reads, own, step, parts)

    def take(carry: tuple, inputs: tuple[Step, Any]) -> tuple[tuple, Tree]:
        (y, state, result), (step, noises) = carry, inputs
        noises, h = draw(step) if noises is None else noises, step.length / parts
        for i in range(parts):
            end = step.end if i == parts - 1 else step.start + h
            clock = Clock(
                step.start + h if i else step.start, end, h, False, not is_narrow
            )
            increments = {
                x: own[i] for x, own in zip(equation.noises, noises, strict=True)
            }
            y, _, state, failure = solver._take(
                equation, increments, clock, y, state, False
            )
            result = first_failure([result, failure])
        # Spare turns repeat the last step from its start. To step on could leave the
        # fields' domain, and a NaN there would reach the gradient.
        return (*where(step.is_last, carry[:2], (y, state)), result), y

    def take_block(first: Array, carry: tuple) -> tuple:
        some = steps.run(first, block)
        inputs = (some, jax.vmap(draw)(some) if is_narrow or own is None else None)
        with threaded(size * loop.batch):
            return *lax.scan(take, carry, inputs), some.slot

    def add_block(state: tuple) -> tuple:
        first, carry, ys, shown = state
        carry, states, slots = take_block(first, carry)
        ys = jax.tree.map(lambda x, new: x.at[slots].set(new, mode="drop"), ys, states)
        if loop.meter is not None:
            shown = loop.meter.step(
                shown, jnp.minimum((first + block).astype(float) / total, 1)
            )
        return first + block, carry, ys, shown

    total = jnp.maximum(steps.first[-1], 1)
    carry = (
        y0,
        solver._init(equation),
        jax.tree.map(jnp.asarray, dfx.RESULTS.successful),
    )
    ys = unreached(y0, jnp.arange(len(steps.first)) == 0)
    state = (jnp.zeros((), jnp.int32), carry, ys, loop.meter and loop.meter.init())
    _, (*_, result), ys, shown = _repeat(add_block, state, total, blocks, loop)
    if loop.meter is not None:
        loop.meter.close(shown)
    return jax.tree.map(lambda x: x[steps.times.rank], ys), result


def _repeat(body: Any, state: tuple, total: Array, blocks: int, loop: Loop) -> tuple:
    if loop.count_is == "exact":
        turn = (
            body
            if loop.checkpoint_every is None
            else jax.checkpoint(body, prevent_cse=False)
        )  # pyright: ignore[reportPrivateImportUsage]
        if blocks == 1:
            return body(state)
        return lax.scan(lambda x, _: (turn(x), None), state, length=blocks)[0]
    most = jnp.minimum(eqxi.unvmap_max(total), loop.bound)

    def goes_on(state: tuple) -> Array:
        return state[0] < most

    if loop.count_is == "near":
        return bounded_loop(goes_on, body, state, (blocks,))
    body, side = jax.jit(body), math.isqrt(blocks - 1) + 1
    value = without_derivatives(lambda: lax.while_loop(goes_on, body, state))
    return with_derivative_of(value, bounded_loop(goes_on, body, state, (side, side)))
