"""The two sources of points for multilevel Monte Carlo: random ones and Sobol's."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.tuning import tuning
from .._brownian import coordinates
from .._brownian.base import noise_structure
from .._brownian.motion import LevyGrid
from .._util.types import Device, Scalar, Tree
from .batches import Draw, Plan, as_inexact
from .bridge import FEW_CELLS
from .quasi import SobolPath

_SCRAMBLES = 16


class Task(NamedTuple):
    """The checked arguments of `multilevel_monte_carlo`."""

    payoff: Callable[[LevyGrid, Array], Tree]
    key: Array
    t0: Scalar
    t1: Scalar
    shape: Tree
    coarsest_steps: int
    max_levels: int
    max_paths: int
    batch_size: int | None
    devices: Sequence[Device] | None
    bar: Any
    # Whether the payoff can be traced without knowing the grid's `dt` or its cells.
    takes_any_grid: bool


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

        def add_solve(is_coarse: Array, both: Array) -> Array:
            result = value(jnp.where(is_coarse == 1, 2 * dt, dt))
            return jnp.where(is_coarse == 1, both.at[1].add(-result), result[None])

        # A loop, so that the fine and the coarse solve share their compiled code.
        like = jax.eval_shape(value, dt)
        zeros = jnp.zeros((2, *like.shape), like.dtype)
        return lax.fori_loop(0, jnp.where(self.has_coarse, 2, 1), add_solve, zeros)


class _RandomPath(eqx.Module):
    """The payoff on one path. `dt` is an array, so that all levels compile once."""

    payoff: FineAndChange
    t0: Scalar
    t1: Scalar
    shape: Tree = eqx.field(static=True)
    dt: Array

    def __call__(self, key: Array, index: Array) -> Array:
        bm = LevyGrid(self.t0, self.t1, self.dt, self.shape, jr.fold_in(key, index))
        return self.payoff(bm, self.dt)


class Sampler(NamedTuple):
    """Each key is an independent run of up to `most` paths."""

    draw: Draw
    keys: Array
    plan: Plan
    most: int


class AbstractPoints(abc.ABC):
    runs: ClassVar[int]
    pilot: ClassVar[int]  # the first paths of each run
    growth: ClassVar[float]  # of a level that needs more paths
    gain: ClassVar[float]  # a variance is taken to fall as this power of the count
    caution: ClassVar[float]  # for the uncertainty of a standard error
    # Whether errors are small enough to leave out coarse levels, and to extrapolate.
    is_precise: ClassVar[bool]

    @abc.abstractmethod
    def sampler(
        self, task: Task, steps: int, has_coarse: bool, key: Array
    ) -> Sampler: ...

    @abc.abstractmethod
    def standard_error(
        self, means: np.ndarray, variance: np.ndarray, paths: int
    ) -> np.ndarray:
        """From the mean of each run, and the variance of all the samples."""


class RandomPoints(AbstractPoints):
    runs = 1
    pilot = 256
    growth = 1.15
    gain = 1.0
    caution = 1.0
    is_precise = False

    def sampler(self, task: Task, steps: int, has_coarse: bool, key: Array) -> Sampler:
        payoff = FineAndChange(task.payoff, jnp.asarray(has_coarse))
        dt = jnp.asarray((task.t1 - task.t0) / steps)
        draw = _RandomPath(payoff, task.t0, task.t1, task.shape, dt)
        batch = task.batch_size or tuning().level_batch_size
        plan = Plan.of(batch, task.devices, drop_nonfinite=True)
        return Sampler(draw, key[None], plan, task.max_paths)

    def standard_error(
        self, means: np.ndarray, variance: np.ndarray, paths: int
    ) -> np.ndarray:
        return np.sqrt(variance / (paths - 1))


class SobolPoints(AbstractPoints):
    """After Giles and Waterhouse (2009). Each run is one scramble of 2ᵏ points."""

    runs = _SCRAMBLES
    pilot = 128
    growth = 2.0
    gain = 1.5
    # So few scrambles give an uncertain error, and a run would stop when it is too low.
    caution = 1 + 1 / math.sqrt(_SCRAMBLES - 1)
    is_precise = True

    def sampler(self, task: Task, steps: int, has_coarse: bool, key: Array) -> Sampler:
        bits = max(task.max_paths // _SCRAMBLES, 2).bit_length() - 1
        payoff = FineAndChange(task.payoff, jnp.asarray(has_coarse))
        group = self._group(task, steps)
        is_shared = len(group) > 1
        draw = SobolPath(
            payoff=payoff,
            t0=float(task.t0),
            t1=float(task.t1),
            steps=group,
            shape=task.shape,
            num_bits=bits,
            choice=jnp.asarray(group.index(steps), jnp.int32) if is_shared else None,
        )
        numbers = 3 * max(group) * coordinates.count(noise_structure(task.shape))
        batch = task.batch_size or 2 * tuning().level_batch_size
        batch = min(batch, tuning().sobol_numbers // numbers)
        each = 1 << max(batch // _SCRAMBLES, 1).bit_length() - 1
        plan = Plan.of(each, task.devices, drop_nonfinite=True)
        return Sampler(draw, jr.split(key, _SCRAMBLES), plan, 1 << bits)

    def _group(self, task: Task, steps: int) -> tuple[int, ...]:
        """The steps of the levels that share compiled code with this one. Each carries
        room for the cells of the finest, which is cheap only if those are few."""
        if steps > FEW_CELLS or not task.takes_any_grid:
            return (steps,)
        levels = (task.coarsest_steps * 2**number for number in range(task.max_levels))
        return tuple(x for x in levels if x <= FEW_CELLS)

    def standard_error(
        self, means: np.ndarray, variance: np.ndarray, paths: int
    ) -> np.ndarray:
        return means.std(axis=0, ddof=1) / math.sqrt(_SCRAMBLES)
