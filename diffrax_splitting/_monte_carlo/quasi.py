"""Randomised quasi-Monte Carlo over Brownian paths."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, DTypeLike, PRNGKeyArray

from .._brownian import coordinates
from .._brownian.increments import Sampled, Span
from .._brownian.motion import LevyGrid, with_cells
from .._brownian.normals import normal, seed_from_key
from .._util import checks
from .._util.types import Count, Device, Scalar, Tree
from . import bridge, sobol
from .batches import Plan
from .moments import Moments
from .running import (
    LEAST_TO_STOP,
    Estimate,
    Summary,
    checked_batch_size,
    checked_paths,
    run,
)


class _PathNumbers(NamedTuple):
    """What the normals of one path are made from, however many steps it takes."""

    point: Array
    scramble_bits: Array
    key_of_rest: Array
    path_index: Array

    def normals(self, total: int, dtype: DTypeLike) -> Array:
        """From the scrambled point while its dimensions last, and pseudo-random after."""
        count = min(total, sobol.MAX_DIMENSIONS)
        seeds = self.scramble_bits[: 3 * count].reshape(3, count)
        scrambled = sobol.scramble(self.point[:count], seeds)
        normals = sobol.as_normal(scrambled, seeds[2] + scrambled, dtype)
        if total == count:
            return normals
        counters = (self.path_index, jnp.arange(total - count, dtype=jnp.uint32))
        rest = normal(seed_from_key(self.key_of_rest), counters, dtype)
        return jnp.concatenate([normals, rest])


class SobolPath(eqx.Module):
    """The payoff on one path of the scramble that a key picks.

    The path has one of several counts of `steps`. If there is a `choice` among them, it
    is an array, so that they all share the compiled payoff.
    """

    payoff: Callable[[LevyGrid, Array], Tree]
    t0: float = eqx.field(static=True)
    t1: float = eqx.field(static=True)
    steps: tuple[int, ...] = eqx.field(static=True)
    shape: Tree = eqx.field(static=True)
    num_bits: int = eqx.field(static=True)
    choice: Array | None = None

    def __call__(self, key: Array, index: Array) -> Tree:
        # All the paths of a scramble share its key.
        of_scramble, of_rest, of_path = jr.split(jr.clone(key), 3)
        widths = [(self.t1 - self.t0) / steps for steps in self.steps]
        room = max(self.steps)
        bm = LevyGrid(
            self.t0, self.t1, min(widths), self.shape, jr.fold_in(of_path, index)
        )

        per_step = 3 * coordinates.count(bm.shape)
        dimensions = min(room * per_step, sobol.MAX_DIMENSIONS)
        numbers = _PathNumbers(
            point=sobol.point(index, dimensions, self.num_bits),
            scramble_bits=jr.bits(of_scramble, (3 * dimensions,), jnp.uint32),
            key_of_rest=of_rest,
            path_index=index,
        )

        def cells(steps: int) -> Span:
            normals = numbers.normals(steps * per_step, coordinates.dtype_of(bm.shape))
            width = (self.t1 - self.t0) / steps
            return bridge.cells(normals.reshape(3 * steps, -1), width, room)

        if self.choice is None:
            chosen = cells(room)
        else:
            branches = [functools.partial(cells, steps) for steps in self.steps]
            chosen = lax.switch(self.choice, branches)
            dt = lax.select_n(self.choice, *map(jnp.asarray, widths))
            bm = eqx.tree_at(lambda x: x.dt, bm, dt)
        # If `solve` can see that the cells are its steps, each just reads its own.
        with jax.ensure_compile_time_eval():
            dt = jnp.asarray(bm.dt)
        return self.payoff(with_cells(bm, Sampled(*chosen)), dt)


@jax.numpy_dtype_promotion("standard")
def _summary(moments: Moments) -> Summary:
    """From the moments of each scramble, on a first axis."""
    count = len(moments.seen)
    each = moments.seen[0]
    means = moments._replace(kept=moments.kept.min()).average()

    spread = jax.tree.map(
        lambda a, b: jnp.maximum(b.max(axis=0) - a.min(axis=0), 0),
        moments.low,
        moments.high,
    )

    def error(x: Array, spread: Array) -> Array:
        deviation = jnp.std(x, axis=0, ddof=1)
        z = (x - x.mean(axis=0)[None]).real / jnp.where(deviation > 0, deviation, 1)[None]
        # Skewed means are mostly too alike. These figures give about 95% coverage to
        # payoffs from W to exp(2W).
        skew = abs(jnp.mean(z**3, axis=0)) * (count / (count - 1)) ** 1.5
        widened = deviation * (1 + 0.8 * jnp.clip(lax.stop_gradient(skew) - 0.6, 0, 1.5))
        # If a payoff jumps, every scramble may count alike and yet be off by a sample.
        one_sample = spread / (count * each.astype(spread.dtype))
        return jnp.where(
            deviation < 1e-3 * one_sample, 2 * one_sample, widened / math.sqrt(count)
        )

    errors = jax.tree.map(error, means, spread)
    estimate = Estimate(
        jax.tree.map(lambda x: x.mean(axis=0), means),
        errors,
        moments.seen.sum(dtype=jnp.uint32),
        moments.nonfinite.sum(dtype=jnp.uint32),
    )
    # So few scrambles give an uncertain error, and a run would stop when it is too low.
    caution = 1 + 1 / math.sqrt(count - 1)
    is_balanced = (each & (each - 1) == 0) & (estimate.num_paths >= LEAST_TO_STOP)
    return Summary(
        estimate, jax.tree.map(lambda x: caution * x, errors), spread, is_balanced
    )


def _steps(t0: Any, t1: Any, dt: Any, shape: Tree, key: Array) -> int:
    if checks.is_traced((t0, t1, dt)):
        raise TypeError(
            "`t0`, `t1` and `dt` fix the number of steps, so they must be plain numbers; "
            "got a traced one. Solve on [0, 1], and put the maturity in the parameters."
        )
    LevyGrid(t0, checks.finite("t1", t1), dt, shape, key)  # Checks these arguments.
    return max(math.ceil((float(t1) - float(t0)) / float(dt) * (1 - 1e-6)), 1)


def quasi_monte_carlo(
    payoff: Callable[[LevyGrid, Array], Tree],
    key: PRNGKeyArray,
    num_paths: Count,
    *,
    t0: Scalar,
    t1: Scalar,
    dt: Scalar,
    shape: Tree = (),
    num_scrambles: Count = 32,
    batch_size: Count | None = None,
    target_error: Scalar | None = None,
    progress: bool = False,
    drop_nonfinite: bool = False,
    devices: Sequence[Device] | None = None,
) -> Estimate:
    """Estimates the mean of a payoff, and its error, from scrambled Sobol points.

    The points give the W, H and K of the whole span, then of its halves, and so on down
    to the steps. Beyond 480 numbers, and within a step, the noise is pseudo-random. For
    smooth payoffs the error falls much faster than `monte_carlo`'s. The estimate is
    unbiased for the chosen `dt`, and it runs wherever `monte_carlo` does.

    Args:
        payoff: `payoff(bm, dt)` solves with steps of `dt` on `bm`, and returns a PyTree.
        key: A JAX random key.
        num_paths: How many paths to draw; with `target_error`, how many at most. It is
            rounded up to `num_scrambles` times a power of two, which the result reports.
        t0: The start of the Brownian path.
        t1: The end of the Brownian path.
        dt: The step. If it does not divide the span, `payoff` gets the next shorter one
            that does.
        shape: The shape of the noise.
        num_scrambles: How many independent scrambles give the standard error.
        batch_size: About how many paths a batch has, as for `monte_carlo`.
        target_error: As for `monte_carlo`, but checked each time that the count doubles.
        progress: As for `monte_carlo`.
        drop_nonfinite: As for `monte_carlo`.
        devices: As for `monte_carlo`.

    Example:
        ```python
        def payoff(bm, dt):
            return jnp.exp(bm.evaluate(0, 1))
        print(dsp.quasi_monte_carlo(payoff, key, 4096, t0=0, t1=1, dt=1))
        ```
    """
    if not checks.takes_arguments(payoff, 2):
        raise TypeError(f"`payoff` must be a function `payoff(bm, dt)`; got {payoff!r}.")
    key = checks.single_key(key)
    scrambles = checks.count("num_scrambles", num_scrambles, 2)
    steps = _steps(t0, t1, dt, shape, key)
    paths_of_each = math.ceil(checked_paths(num_paths) / scrambles)
    num_bits = (paths_of_each - 1).bit_length()
    checked_paths(scrambles << num_bits)
    batch_of_each = max(checked_batch_size(batch_size) // scrambles, 1)
    batch_bits = batch_of_each.bit_length() - 1
    plan = Plan.of(1 << min(batch_bits, num_bits), devices, drop_nonfinite)
    draw = SobolPath(payoff, float(t0), float(t1), (steps,), shape, num_bits)
    keys = jr.split(key, scrambles)
    return run(draw, keys, 1 << num_bits, plan, _summary, target_error, progress)
