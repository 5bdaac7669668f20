"""Keeps a batch of keys on the devices that it is shared between."""

import dataclasses
from collections.abc import Callable

import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .._util import checks
from .problem import KeyOrPath


@dataclasses.dataclass(frozen=True)
class Layout:
    mesh: Mesh | AbstractMesh
    spec: PartitionSpec


def layout_of(source: KeyOrPath) -> Layout | None:
    """How an array of keys is sharded, if it is and JAX says so."""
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
    return Layout(sharding.mesh, PartitionSpec(*spec))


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
