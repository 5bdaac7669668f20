"""Multilevel Monte Carlo, after Giles (Acta Numerica 24, 2015)."""

import contextlib
import warnings
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._brownian import coordinates
from .._brownian.increments import Sampled
from .._brownian.motion import LevyGrid, with_cells
from .._util import checks
from .._util.display import shown
from .._util.types import Count, Device, Scalar, Tree
from .batches import MAX_PATHS
from .ladder import FIRST_LEVELS, Ladder
from .multilevel_estimate import MultilevelEstimate, with_structure
from .points import RandomPoints, SobolPoints, Task
from .running import progress_bar


@eqx.filter_jit
def _zeros_like_payoff(payoff: Callable, bm: LevyGrid) -> Tree:
    like = jax.eval_shape(lambda dt: payoff(bm, dt), jnp.asarray(bm.dt))
    if any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in jax.tree.leaves(like)):
        raise TypeError("`payoff` must be real; got a complex one. Return its two parts.")
    return jax.tree.map(lambda x: jnp.zeros(x.shape), like)


def _on_any_grid(payoff: Callable, bm: LevyGrid) -> Tree:
    """`_zeros_like_payoff` for a grid whose `dt` is traced; `None` if that fails."""
    try:
        return _zeros_like_payoff(
            payoff, eqx.tree_at(lambda x: x.dt, bm, jnp.asarray(bm.dt))
        )
    except (TypeError, ValueError, AttributeError):
        return None


def _flat_target(target_error: Tree, like: Tree) -> np.ndarray:
    try:
        targets = jax.tree.leaves(jax.tree.broadcast(target_error, like))
        pairs = zip(targets, jax.tree.leaves(like), strict=True)
        return np.concatenate([np.broadcast_to(a, x.shape).ravel() for a, x in pairs])
    except ValueError:
        raise ValueError(
            "`target_error` must be one number, or have one for each part of the payoff, "
            f"of shape {checks.shapes(like)}; got {target_error!r}."
        ) from None


def multilevel_monte_carlo(
    payoff: Callable[[LevyGrid, Array], Tree],
    key: PRNGKeyArray,
    target_error: Tree,
    *,
    t0: Scalar,
    t1: Scalar,
    shape: Tree = (),
    coarsest_steps: Count = 2,
    max_levels: Count = 11,
    max_paths: Count = 10**9,
    batch_size: Count | None = None,
    devices: Sequence[Device] | None = None,
    quasi: bool = False,
    progress: bool = False,
) -> MultilevelEstimate:
    """Estimates the mean of a payoff to a root mean square error, bias included.

    Each level halves the step, and averages the difference between a fine and a coarse
    solve on one `LevyGrid`. Levels and counts are chosen as it runs, in Python, so this
    call cannot be traced; `payoff` may use `grad`. A missed target gives a warning. See
    Giles, *Multilevel Monte Carlo methods* (Acta Numerica, 2015).

    Args:
        payoff: `payoff(bm, dt)` solves with steps of `dt` on `bm`, and returns a number,
            or with `quasi` any PyTree of real arrays.
        key: A JAX random key.
        target_error: The root mean square error to reach in every entry. With `quasi` it
            may be a PyTree, with one for each part of the payoff.
        t0: The start of the Brownian path.
        t1: The end of the Brownian path.
        shape: The shape of the noise.
        coarsest_steps: The steps of the first level, at which the solver must be stable.
            It is raised if halving these steps does not yet change the payoff, as when
            every step ends at a fixing date anyway.
        max_levels: The most levels to use; 3 at least.
        max_paths: The most paths to draw on any one level.
        batch_size: About how many paths to run at once. By default 1024 on a CPU, or
            with `quasi` 2048, and more on an accelerator.
        devices: As for `monte_carlo`.
        quasi: Whether to take scrambled Sobol points on every level, after Giles and
            Waterhouse (2009). It then also leaves out coarse levels that do not pay, and
            extrapolates where they fall at a steady rate. The levels of up to 16
            steps compile as one.
        progress: As for `monte_carlo`.

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        def payoff(bm, dt):
            return dsp.solve(model, 2.0, [0, 1], bm, dt=dt).ys[-1]
        print(dsp.multilevel_monte_carlo(payoff, key, 1e-2, t0=0, t1=1))
        ```
    """
    key = checks.single_key(key)
    jax.tree.map(lambda x: checks.positive("target_error", x), target_error)
    coarsest_steps = checks.count("coarsest_steps", coarsest_steps)
    bm = LevyGrid(t0, t1, (abs(t1 - t0) or 1) / coarsest_steps, shape, key)
    like = _on_any_grid(payoff, bm)
    takes_any_grid = like is not None
    if quasi:
        cells = jnp.zeros(
            (coarsest_steps, coordinates.count(bm.shape)), coordinates.dtype_of(bm.shape)
        )
        bm = with_cells(bm, Sampled(cells, cells, cells))
    if not takes_any_grid:
        like = _zeros_like_payoff(payoff, bm)
    target = _flat_target(target_error, like)
    if not quasi:
        if target.size != 1:
            raise ValueError(
                f"`payoff` must return one number; got shape {target.shape}. For "
                "several, pass `quasi=True`."
            )
        like = jnp.zeros(())
    points = SobolPoints() if quasi else RandomPoints()
    with progress_bar(None) if progress else contextlib.nullcontext() as bar:
        task = Task(
            payoff=payoff,
            key=key,
            t0=t0,
            t1=t1,
            shape=shape,
            coarsest_steps=coarsest_steps,
            max_levels=checks.count("max_levels", max_levels, FIRST_LEVELS),
            max_paths=min(checks.count("max_paths", max_paths, 2), MAX_PATHS),
            batch_size=None
            if batch_size is None
            else checks.count("batch_size", batch_size, 2),
            devices=devices,
            bar=bar,
            takes_any_grid=takes_any_grid,
        )
        ladder = Ladder(task, points, target)
        if (steps := ladder.refining_steps()) > coarsest_steps:
            ladder = Ladder(task._replace(coarsest_steps=steps), points, target)
        flat, advice = ladder.climb()
    estimate = with_structure(flat, like)
    if not estimate.converged:
        warnings.warn(
            "Multilevel Monte Carlo did not converge to "
            f"{shown(np.asarray(target.min()), 2)}. So far it has {estimate.headline()}. "
            f"{advice}",
            RuntimeWarning,
            stacklevel=2,
        )
    return estimate
