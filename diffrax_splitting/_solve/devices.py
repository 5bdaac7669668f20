"""Keeps a batch of keys on the devices that it is shared between."""

import dataclasses
from collections.abc import Callable

import diffrax as dfx
import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .._solvers.base import is_ours
from .._util import checks
from .problem import KeyOrPath, Problem
from .schedule import Schedule


@dataclasses.dataclass(frozen=True)
class Layout:
    mesh: Mesh | AbstractMesh
    spec: PartitionSpec


def layout_of(source: KeyOrPath, problem: Problem, schedule: Schedule) -> Layout | None:
    """How an array of keys is sharded, if JAX says so and each device is to run alone."""
    if not isinstance(source, jax.Array):
        return None
    sharding = (
        jax.typeof(source).sharding if checks.is_traced(source) else source.sharding
    )
    if not isinstance(sharding, NamedSharding):
        return None
    spec = tuple(sharding.spec)[: source.ndim]
    if all(axis is None for axis in spec):
        return None
    # On an `Auto` mesh XLA shares out the batch itself, and does so well if the paths
    # keep in step. Some of Diffrax's solvers cannot be traced in a `shard_map`.
    keep_in_step = schedule.tolerance is None and problem.until is None
    if sharding.mesh.are_all_axes_auto and (keep_in_step or _has_foreign(problem.solver)):
        return None
    return Layout(sharding.mesh, PartitionSpec(*spec))


def _has_foreign(solver: dfx.AbstractSolver | None) -> bool:
    def is_foreign(x: object) -> bool:
        return isinstance(x, dfx.AbstractSolver) and not is_ours(x)

    return any(map(is_foreign, jax.tree.leaves(solver, is_foreign)))


def on_devices(solve_all: Callable, layout: Layout | None) -> Callable:
    """Each device runs its own loop, so that none waits for another's slowest path."""
    if layout is None:
        return solve_all
    return jax.shard_map(
        solve_all,
        mesh=layout.mesh,
        in_specs=layout.spec,
        out_specs=layout.spec,
        check_vma=False,
    )
