"""Plain Monte Carlo, in batches."""

import math
from collections.abc import Callable, Sequence

from jaxtyping import PRNGKeyArray

from .._backend.threads import FEWEST_CHUNKS
from .._util import checks
from .._util.types import Count, Device, Scalar, Tree
from .batches import ByKey, Plan
from .moments import Moments
from .running import (
    LEAST_TO_STOP,
    Estimate,
    Summary,
    checked_batch_size,
    checked_paths,
    run,
)


def _summary(moments: Moments) -> Summary:
    error = moments.standard_error()
    estimate = Estimate(moments.average(), error, moments.seen, moments.nonfinite)
    may_stop = moments.kept >= LEAST_TO_STOP
    return Summary(estimate, error, moments.spread(), may_stop)


def monte_carlo(
    sample: Callable[[PRNGKeyArray], Tree],
    key: PRNGKeyArray,
    num_paths: Count,
    *,
    batch_size: Count | None = None,
    target_error: Scalar | None = None,
    progress: bool = False,
    drop_nonfinite: bool = False,
    devices: Sequence[Device] | None = None,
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
        batch_size: How many paths a batch has, over all devices. By default 8192 on a
            CPU, where threads run several batches at once, and more on an accelerator.
        target_error: Stop after the first batch at which every standard error is this
            small, with room for a few more of the most extreme samples, and 1000 paths
            have been drawn. A miss gives a warning.
        progress: Whether to show a progress bar. It needs `tqdm`, and no `jit` or `grad`
            around this call.
        drop_nonfinite: Whether to leave out paths with a NaN or an infinity. Otherwise
            they make the mean NaN. Either way they are counted, with a warning.
        devices: The devices that share each batch. By default `jax.devices()`, which
            after `jax.distributed.initialize` spans every process. Under
            `jax.set_mesh` a batch is not shared out.

    Example:
        ```python
        print(dsp.monte_carlo(lambda key: jr.normal(key) ** 2, key, 10_000))
        ```
    """
    key = checks.single_key(key)
    num_paths = checked_paths(num_paths)
    batch_size = checked_batch_size(batch_size)
    if num_paths < FEWEST_CHUNKS * batch_size:
        # Batches of equal size waste the least on the overhang of the last.
        batch_size = math.ceil(num_paths / math.ceil(num_paths / batch_size))
    plan = Plan.of(batch_size, devices, drop_nonfinite)
    return run(ByKey(sample), key, num_paths, plan, _summary, target_error, progress)
