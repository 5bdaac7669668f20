"""Plain Monte Carlo, in batches."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import _checks as checks
from .._optional import import_optional
from .._types import Count, Scalar, Tree
from .moments import MAX_PATHS, Moments, Plan, extend, meets, no_moments

# The variance of fewer samples is too uncertain to stop on.
_LEAST_TO_STOP = 1000
_PROGRESS_UPDATES = 200


class Estimate(eqx.Module):
    """What `monte_carlo` returns.

    Attributes:
        mean: The mean of the samples, with the structure of one sample.
        standard_error: The standard error of each entry of `mean`.
        num_paths: How many paths were drawn.
        num_nonfinite: How many of them gave a NaN or an infinity in any entry.
    """

    mean: Tree
    standard_error: Tree
    num_paths: Array
    num_nonfinite: Array


def _is_done(target_error: Array, moments: Moments) -> Array:
    return (moments.kept >= _LEAST_TO_STOP) & meets(moments, target_error)


def _report(moments: Moments, dropped: bool, target_error: Scalar | None) -> None:
    if moments.nonfinite > 0:
        effect = (
            "They were dropped, which may bias the mean."
            if dropped
            else "They make the mean NaN. Take smaller steps, or leave them out with "
            "`drop_nonfinite=True`."
        )
        message = f"{moments.nonfinite} of {moments.seen} samples are not finite."
        warnings.warn(f"{message} {effect}", RuntimeWarning, stacklevel=3)
    errors = jax.tree.leaves(moments.standard_error())
    largest = max(float(jnp.max(error, initial=0)) for error in errors)
    if target_error is not None and largest > target_error:
        warnings.warn(
            f"After {moments.seen} paths the standard error is {largest:.3g}, above "
            f"`target_error={target_error}`. Raise `num_paths`.",
            RuntimeWarning,
            stacklevel=3,
        )


def monte_carlo(
    sample: Callable[[PRNGKeyArray], Tree],
    key: PRNGKeyArray,
    num_paths: Count,
    *,
    batch_size: Count = 8192,
    target_error: Scalar | None = None,
    progress: bool = False,
    drop_nonfinite: bool = False,
    devices: Sequence[Any] | None = None,
) -> Estimate:
    """Estimates the mean of `sample(key)`, with its standard error.

    Batches are folded into running moments, so memory does not grow with `num_paths`.
    Path i is `sample(jax.random.fold_in(key, i))` whatever the batch size or the
    devices. It works under `jit`, `vmap` and `grad`, where it gives no warnings: read
    `num_nonfinite` and `standard_error` instead.

    Args:
        sample: Maps one key to a PyTree of numbers or arrays.
        key: A JAX random key.
        num_paths: How many paths to draw; with `target_error`, how many at most.
        batch_size: How many paths to run at once, over all devices.
        target_error: Stop after the first batch at which every standard error is this
            small, and 1000 paths have been drawn. A miss gives a warning.
        progress: Whether to show a progress bar. It needs `tqdm`, and no `jit` or `grad`
            around this call.
        drop_nonfinite: Whether to leave out paths with a NaN or an infinity. Otherwise
            they make the mean NaN. Either way they are counted, with a warning.
        devices: The devices that share each batch. By default `jax.devices()`, which
            after `jax.distributed.initialize` spans every process.
    """
    key, num_paths = checks.single_key(key), checks.count("num_paths", num_paths, 2)
    if num_paths > MAX_PATHS:
        raise ValueError(
            f"`num_paths` may be {MAX_PATHS} at most; got {num_paths}. Average several "
            "runs with different keys."
        )
    # Batches of equal size waste the least on the overhang of the last.
    num_batches = -(-num_paths // checks.count("batch_size", batch_size))
    plan = Plan.of(-(-num_paths // num_batches), devices, drop_nonfinite)
    is_done = None
    if target_error is not None:
        target = jnp.asarray(checks.positive("target_error", target_error), float)
        is_done = eqx.Partial(_is_done, target)
    stop = np.asarray(num_paths, np.uint32)

    moments = no_moments(sample, key)
    if not progress:
        moments = extend(moments, sample, key, stop, plan, num_batches, is_done)
    else:
        tqdm = import_optional("tqdm.auto", "A progress bar").tqdm
        chunk = -(-num_batches // _PROGRESS_UPDATES)
        with tqdm(total=num_paths, unit="path", disable=jax.process_index() > 0) as bar:
            drawn = 0
            while drawn < num_paths and not (is_done and drawn and is_done(moments)):
                moments = extend(moments, sample, key, stop, plan, chunk, is_done)
                if checks.is_traced(moments):
                    raise ValueError(
                        "A progress bar cannot be shown under `jit`, `vmap` or `grad`. "
                        "Pass `progress=False`, or move the transform into `sample`."
                    )
                bar.update(int(moments.seen) - drawn)
                drawn = int(moments.seen)

    if not checks.is_traced(moments):
        _report(moments, drop_nonfinite, target_error)
    mean = jax.tree.map(
        lambda x, lost: jnp.where(moments.kept > 0, x + lost, jnp.nan),
        moments.mean,
        moments.lost,
    )
    return Estimate(mean, moments.standard_error(), moments.seen, moments.nonfinite)
