"""What the two multilevel estimators share: samples, the bias and the result."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._brownian.motion import LevyGrid
from .._display import shown
from .._types import Scalar, Tree
from .moments import Draw, Moments, Plan, as_inexact, extend

# The share of the mean square error that is set aside for bias.
BIAS_SHARE = 0.25
FIRST_LEVELS = 3
# Each level draws until this many of its most extreme samples are worth the target.
EXTREMES = 4


class Problem(NamedTuple):
    payoff: Callable
    key: Array
    t0: Scalar
    t1: Scalar
    shape: Tree
    coarsest_steps: int
    max_levels: int
    max_paths: int
    batch_size: int | None
    devices: Sequence[Any] | None
    bar: Any


@dataclasses.dataclass(frozen=True)
class MultilevelEstimate:
    """What `multilevel_monte_carlo` returns. Printing it gives a table of the levels.

    If the payoff is a PyTree, so are its means, errors and variances.

    Attributes:
        mean: The estimate.
        standard_error: Its sampling error.
        bias: An estimate of the size of the bias that is left.
        converged: Whether the two together meet the target.
        steps: For each level, the steps of its fine solve.
        num_paths: For each level, the paths drawn.
        level_means: For each level, the mean of fine minus coarse, with any
            extrapolation.
        level_variances: For each level, the variance of fine minus coarse.
        level_costs: For each level, the steps taken over all its paths.

    Example:
        ```python
        def payoff(bm, dt):
            return jnp.exp(bm.evaluate(0, 1))
        assert dsp.multilevel_monte_carlo(payoff, key, 0.1, t0=0, t1=1).converged
        ```
    """

    mean: Any
    standard_error: Any
    bias: Any
    converged: bool
    steps: np.ndarray
    num_paths: np.ndarray
    level_means: Any
    level_variances: Any
    level_costs: np.ndarray

    def _headline(self) -> str:
        trees = map(jax.tree.leaves, (self.standard_error, self.bias))
        return "\n".join(
            f"{jax.tree_util.keystr(place)} {shown(np.asarray(mean), 8)} ± "
            f"{shown(np.asarray(error), 2)}, bias {shown(np.asarray(bias), 2)}".strip()
            for (place, mean), error, bias in zip(
                jax.tree.leaves_with_path(self.mean), *trees, strict=True
            )
        )

    def __repr__(self) -> str:
        """The table is of the payoff's first entry."""
        status = "converged" if self.converged else "NOT converged"
        means, variances = (
            jax.tree.leaves(x)[0].reshape(len(self.steps), -1)[:, 0]
            for x in (self.level_means, self.level_variances)
        )
        columns = (self.steps, self.num_paths, means, variances, self.level_costs)
        rows = [
            "{:7d} {:11d} {:11.3e} {:10.2e} {:9.2e}".format(*row)
            for row in zip(*columns, strict=True)
        ]
        header = "  steps       paths        mean   variance      cost"
        return "\n".join([f"{self._headline()} ({status})", header, *rows])


class FineAndChange(eqx.Module):
    """A payoff's entries at a step, and those less the ones at twice the step, as two
    rows.

    The first level has no coarse solve. That is an array, so that it compiles no more.
    """

    payoff: Callable[[LevyGrid, Array], Tree]
    has_coarse: Array

    def __call__(self, bm: LevyGrid, dt: Array) -> Array:
        @jax.numpy_dtype_promotion("standard")
        def flat(values: Tree) -> Array:
            return jnp.concatenate(
                [as_inexact(x).ravel() for x in jax.tree.leaves(values)]
            )

        value = jax.jit(lambda dt: flat(self.payoff(bm, dt)))

        def add(coarse: Array, rows: Array) -> Array:
            result = value(jnp.where(coarse == 1, 2 * dt, dt))
            return jnp.where(coarse == 1, rows.at[1].add(-result), result[None])

        # A loop, so that the fine and the coarse solve share their compiled code.
        like = jax.eval_shape(value, dt)
        zeros = jnp.zeros((2, *like.shape), like.dtype)
        return lax.fori_loop(0, jnp.where(self.has_coarse, 2, 1), add, zeros)


def drawn_to(
    count: int, moments: Moments, draw: Draw, key: Array, stop: int, plan: Plan, bar: Any
) -> Moments:
    """Adds whole batches until there are `count` paths for each key, or `stop`."""
    before = np.asarray(moments.seen)
    missing = min(count, stop) - int(before.max())
    if missing <= 0:
        return moments
    batches = np.asarray(math.ceil(missing / plan.batch_size), np.int32)
    moments = jax.device_get(
        extend(moments, draw, key, np.asarray(stop, np.uint32), plan, batches)
    )
    if bar is not None:
        bar.update(int(np.sum(moments.seen - before)))
    return moments


def nonfinite_error(moments: Moments, level: int, so_far: str = "") -> FloatingPointError:
    return FloatingPointError(
        f"{np.sum(moments.nonfinite)} of {np.sum(moments.seen)} samples on level {level} "
        f"are not finite. Raise `coarsest_steps` until the solver is stable.{so_far}"
    )


def decay_rate(sizes: np.ndarray) -> Any:
    """By how many powers of two the corrections fall from one level to the next."""
    logs = np.log2(np.maximum(sizes, np.finfo(float).tiny))
    return np.clip(-np.polyfit(np.arange(len(logs)), logs, 1)[0], 0.5, 2)


def remainders(sizes: np.ndarray, rate: Any) -> np.ndarray:
    """The sum of the levels not taken, as each of the last corrections foretells it. The
    last may be small by chance, so the two before it have a say."""
    last = sizes[-3:]
    behind = np.arange(len(last))[::-1].reshape(-1, *[1] * (last.ndim - 1))
    return last * 2.0 ** (-rate * behind) / (2**rate - 1)


def reported(
    estimate: MultilevelEstimate, target: Any, is_blind: bool
) -> MultilevelEstimate:
    if is_blind:
        estimate = dataclasses.replace(estimate, converged=False)
        reason = (
            f": all {estimate.num_paths[0]} samples of each level were alike, so a rare "
            "event may not have happened yet. Lower `target_error` to search further."
        )
    else:
        reason = (
            f" to {shown(np.asarray(target), 2)}. So far it has {estimate._headline()}. "
            "Raise `max_levels` to cut the bias, or `max_paths` to cut the error."
        )
    if not estimate.converged:
        message = f"Multilevel Monte Carlo did not converge{reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return estimate
