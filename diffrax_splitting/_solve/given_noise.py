"""Noise that the user gives with a row for each step, so that a step just reads it."""

from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._brownian import coordinates, given
from .._brownian.base import AbstractLevyPath, noise_structure
from .._brownian.increments import SCALES, LevyAreaWithSwing, Span
from .._brownian.motion import LevyGrid
from .._brownian.times import in_order
from .._brownian.uneven import ScheduledGrid, UnevenGrid, WhollyGivenGrid
from .._stepping.schedule import Schedule
from .._util import checks
from .._util.display import as_call
from .._util.special import root
from .._util.trees import in_place_of_none
from .._util.types import Tree

_WITH_A_KEY = "Pass a key, or `LevyGrid.from_increments`, which draws the rest from one."
# Why each argument of `solve` needs more than a row for each step, and what to do.
_NEEDS_MORE = {
    "dt": "The rows fix the number of steps, so leave `dt` out.",
    "rtol": f"Adaptive steps need noise between the rows. {_WITH_A_KEY}",
    "atol": f"Adaptive steps need noise between the rows. {_WITH_A_KEY}",
    "until": "It draws whether a path dips within a step. Weight by `survival` instead.",
    "jumps": f"They draw their own times and sizes. {_WITH_A_KEY}",
    "estimate_error": f"It takes half steps, which need more noise. {_WITH_A_KEY}",
}


class Normals(eqx.Module):
    """The noise of one path as standard normals, for `solve` in place of a key.

    `solve` takes a step for each row, and scales the row to that step. Nothing else is
    drawn, so the solution is a differentiable function of these numbers, as a sampler or
    an optimiser needs. With all three it has the law that a key gives. With `W` alone it
    has strong and weak order 1, if the noise commutes.

    Args:
        W: For the increments: a row for each step, in the order of time, and the shape
            of the noise after that. It may be a PyTree, with `None` for a part that is
            zero.
        H: For the space-time Lévy areas, shaped like `W`. By default they are zero.
        K: The same for the space-time-time Lévy areas.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        dsp.solve(sde, 1.0, [0, 0.3, 1], dsp.Normals(jr.normal(key, (8,)))).ys
        ```
    """

    W: Tree
    H: Tree = None
    K: Tree = None

    def __repr__(self) -> str:
        return as_call(self)


def count_of_steps(normals: Normals, steps: Any, **arguments: Any) -> int:
    """The number of rows, once the other `arguments` of `solve` are seen to suit them."""
    for name, value in arguments.items():
        if value is not None and value is not False:
            raise ValueError(
                f"`Normals` holds just a row of noise for each step; got `{name}` with "
                f"it. {_NEEDS_MORE[name]}"
            )
    given.check_rows("W", normals.W)
    for name, values in (("H", normals.H), ("K", normals.K)):
        if values is not None:
            given.check_rows(name, values, normals.W)
    count = len(jax.tree.leaves(normals.W)[0])
    if steps is not None and checks.count("steps", steps) != count:
        raise ValueError(
            f"`steps` must be the number of rows of `Normals`, {count}; got {steps}. "
            "Leave it out."
        )
    return count


def check_takes_whole_steps(solver: Any) -> None:
    if isinstance(solver, dfx.HalfSolver) or getattr(solver, "num_parts", 1) > 1:
        raise ValueError(
            f"`Normals` holds just a row of noise for each step; got a solver that "
            f"divides its steps, `{type(solver).__name__}`. Pass the solver inside it, "
            "and more rows."
        )
    if isinstance(solver, dfx.AbstractWrappedSolver):
        check_takes_whole_steps(solver.solver)


def shape_of_row(normals: Normals) -> Tree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), normals.W)


def path_of(normals: Normals, shape: Tree, schedule: Schedule) -> WhollyGivenGrid:
    shape = noise_structure(shape)
    count = schedule.bound
    rows = jax.tree.map(lambda x: x.update(shape=(count, *x.shape)), shape)
    zeros = jax.tree.map(jnp.zeros_like, rows)
    if not checks.same_shapes(in_place_of_none(normals.W, zeros), rows):
        raise ValueError(
            f"`Normals` must have a row for each step and then the shape of the noise, "
            f"{checks.shapes(rows)}; got {checks.shapes(normals.W)}. For a batch of "
            "paths, use `jax.vmap`."
        )
    ends, lengths = schedule.cells(count)
    dtype = coordinates.dtype_of(shape)

    def column(scale: float, values: Tree) -> jax.Array:
        if values is None:
            return jnp.zeros((count, coordinates.count(shape)), dtype)
        values = in_place_of_none(values, zeros)
        values = jax.tree.map(lambda x, like: x.astype(like.dtype), values, shape)
        spreads = scale * root(lengths).astype(dtype)
        return spreads[:, None] * jax.vmap(coordinates.flatten)(values)

    no_seed = jnp.zeros((), jnp.uint32)
    return WhollyGivenGrid(
        times=ends,
        first=jnp.arange(count + 1, dtype=jnp.int32),
        shape=shape,
        levy_area=LevyAreaWithSwing,
        seed=(no_seed, no_seed),
        given=Span(*map(column, SCALES, (normals.W, normals.H, normals.K))),
    )


def has_steps_as_cells(path: Any, schedule: Schedule) -> bool:
    """Whether it is known before tracing that each given cell is one of the steps."""
    if not isinstance(path, LevyGrid | UnevenGrid) or path.given is None:
        return False
    layout = path.layout() if isinstance(path, LevyGrid) else path.times
    table = schedule.table
    if schedule.tolerance is not None or table is None or checks.is_traced(layout):
        return False
    count = len(path.given.W)
    if count != schedule.total or count > schedule.bound:
        return False
    if isinstance(path, LevyGrid):
        layout = float(path.t0) + float(path.dt) * np.arange(count + 1)
    direction = schedule.times.direction
    ends = in_order(direction * np.append(table.t0[0], table.t1[:count]), direction)
    rounding = 4 * np.finfo(ends.dtype).eps * abs(ends).max()
    return bool(abs(ends - np.asarray(layout)).max() <= rounding)


def as_scheduled(path: AbstractLevyPath, schedule: Schedule) -> ScheduledGrid:
    """The same path, if it `has_steps_as_cells`."""
    assert path.given is not None
    count = len(path.given.W)
    return ScheduledGrid(
        times=schedule.cells(count)[0],
        first=jnp.arange(count + 1, dtype=jnp.int32),
        shape=path.shape,
        levy_area=path.levy_area,  # pyright: ignore[reportArgumentType]
        seed=path.seed,
        given=path.given,
    )
