"""Runs an estimator: its batches, its stopping rule, its progress and its warnings."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend.tuning import tuning
from .._util import checks
from .._util.display import as_call, shown
from .._util.types import Count, Flag, Scalar, Tree
from .batches import MAX_PATHS, Draw, Plan, extend, no_moments
from .moments import Moments
from .rare_events import assumed_spreads, unseen_error

# The variance of fewer samples is too uncertain to stop on.
LEAST_TO_STOP = 1000
_PROGRESS_UPDATES = 200


class Estimate(eqx.Module):
    """What `monte_carlo` and `quasi_monte_carlo` return. It prints as mean ± error.

    Attributes:
        mean: The mean of the samples, with the structure of one sample.
        standard_error: The standard error of each entry of `mean`.
        num_paths: How many paths were drawn.
        num_nonfinite: How many of them gave a NaN or an infinity in any entry.

    Example:
        ```python
        estimate = dsp.monte_carlo(jr.normal, key, 10_000)
        upper = estimate.mean + 1.96 * estimate.standard_error
        ```
    """

    mean: Tree
    standard_error: Tree
    num_paths: Array
    num_nonfinite: Array

    def __repr__(self) -> str:
        if checks.is_traced(self) or not eqx.is_array(self.num_paths):
            return as_call(self)
        title = f"Estimate from {shown(self.num_paths)} paths"
        if np.any(self.num_nonfinite):
            title += f", {shown(self.num_nonfinite)} of them not finite"
        means = jax.tree.leaves_with_path(self.mean)
        errors = self.standard_error
        rows = [
            f"{jax.tree_util.keystr(place)} {shown(mean)} ± {shown(error, 2)}".strip()
            for (place, mean), error in zip(means, jax.tree.leaves(errors), strict=True)
        ]
        return (" " if len(rows) == 1 else "\n  ").join([f"{title}:", *rows])


class Summary(NamedTuple):
    """An estimate, and what the stopping rule needs to know of it."""

    estimate: Estimate
    error: Tree  # the standard error, allowing for its own uncertainty
    spread: Tree  # the range of the samples
    may_stop: Flag

    @jax.numpy_dtype_promotion("standard")
    def worst_error(self) -> Array:
        """The largest error of any entry, with the allowance for rare events."""
        errors, spreads = (
            jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(tree)])
            for tree in (self.error, self.spread)
        )
        num_paths = jnp.maximum(self.estimate.num_paths, 1)
        unseen = unseen_error(assumed_spreads(spreads), num_paths)
        return jnp.max(jnp.hypot(errors, unseen), initial=0)


Summarise = Callable[[Moments], Summary]


def checked_batch_size(batch_size: Count | None) -> int:
    if batch_size is None:
        return tuning().batch_size
    return checks.count("batch_size", batch_size)


def checked_paths(num_paths: Any) -> int:
    num_paths = checks.count("num_paths", num_paths, 2)
    if num_paths > MAX_PATHS:
        raise ValueError(
            f"`num_paths` may be {MAX_PATHS} at most; got {num_paths}. Average several "
            "runs with different keys."
        )
    return num_paths


@jax.numpy_dtype_promotion("standard")
def _is_done(summarise: Summarise, target_error: Array, moments: Moments) -> Array:
    def meets() -> Array:
        summary = summarise(moments)
        # With no spread at all, a rare event may simply not have happened yet.
        varied = jnp.stack(
            [jnp.any(x > 0) for x in jax.tree.leaves(summary.spread)]
        ).any()
        return varied & summary.may_stop & (summary.worst_error() <= target_error)

    return jax.lax.cond(jnp.all(moments.kept > 1), meets, lambda: jnp.array(False))


def _report(summary: Summary, dropped: bool, target_error: Scalar | None) -> None:
    paths = summary.estimate.num_paths
    nonfinite = summary.estimate.num_nonfinite
    if nonfinite > 0:
        effect = (
            "They were dropped, which may bias the mean."
            if dropped
            else "They make the mean NaN. Take smaller steps, or leave them out with "
            "`drop_nonfinite=True`."
        )
        message = f"{nonfinite} of {paths} samples are not finite."
        warnings.warn(f"{message} {effect}", RuntimeWarning, stacklevel=4)
    if (
        target_error is not None
        and (error := float(summary.worst_error())) > target_error
    ):
        warnings.warn(
            f"After {paths} paths the standard error may be {error:.3g}, above "
            f"`target_error={target_error}`. Raise `num_paths`.",
            RuntimeWarning,
            stacklevel=4,
        )


def progress_bar(total: int | None) -> Any:
    from tqdm.auto import tqdm  # pyright: ignore[reportMissingModuleSource]

    return tqdm(total=total, unit="path", disable=jax.process_index() > 0)


def run(
    draw: Draw,
    key: Array,
    count: int,
    plan: Plan,
    summarise: Summarise,
    target_error: Scalar | None,
    progress: bool,
) -> Estimate:
    """Draws up to `count` paths for each of the keys in `key`."""
    is_done = None
    if target_error is not None:
        target = jnp.asarray(checks.positive("target_error", target_error), float)
        is_done = eqx.Partial(_is_done, summarise, target)
    stop = np.asarray(count, np.uint32)
    num_batches = math.ceil(count / plan.batch_size)

    moments = no_moments(draw, key, plan)
    if not progress:
        moments = extend(moments, draw, key, stop, plan, num_batches, is_done)
    else:
        chunk = math.ceil(num_batches / _PROGRESS_UPDATES)
        total = count * key.size
        with progress_bar(total) as bar:
            drawn = 0
            before = -1
            while before < drawn < total:
                moments = extend(moments, draw, key, stop, plan, chunk, is_done)
                if checks.is_traced(moments):
                    raise ValueError(
                        "A progress bar cannot be shown under `jit`, `vmap` or `grad`. "
                        "Pass `progress=False`, or move the transform into `sample`."
                    )
                before = drawn
                drawn = int(np.sum(np.asarray(moments.seen)))
                bar.update(drawn - before)

    summary = eqx.filter_jit(summarise)(moments)
    if not checks.is_traced(summary):
        _report(summary, plan.drop_nonfinite, target_error)
    return summary.estimate
