"""A result that is computed in one way for its value, and in another for a derivative.

It is one JAX primitive. So only the way that is needed ever runs, both ways are batched
alike, and no transformation can drop the derivative, as some do that of a `custom_jvp`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import ArrayLike

from .._util.types import Tree
from .checkify import register_as_call
from .compiler import explicit_mesh
from .tuning import tuning

Way = Callable[[Tree], Tree]
# From the size of a batch, and the axis or `None` of each array of the data, to a way
# of computing the whole batch, if there is a better one than `vmap`.
BatchedWay = Callable[[int, Tree], Way | None]

_primitive = core.Primitive("custom_derivative")
_primitive.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Ways:
    """Functions of one PyTree of data, which all give the same result to rounding."""

    structure: Any  # of the data
    plain: Way
    derivable: Way
    for_batch: BatchedWay | None  # the rule for the innermost `vmap`
    in_lanes: Way | None = None  # what that rule gave
    keeps_primitive: bool = True  # once it has been batched


def with_custom_derivative(
    data: Tree, *, value: Way, derivable: Way, for_batch: BatchedWay | None = None
) -> Tree:
    """`value(data)`, or if a derivative is taken, `derivable(data)`.

    The functions are traced when they are needed, which may be after this call has
    returned. So they must close over nothing that is traced, and call no user's code
    that `hoisted` has not traced already.
    """
    ways = _Ways(jax.tree.structure(data), value, derivable, for_batch)
    return _bind(ways, jax.tree.leaves(data))


def with_custom_batching(data: Tree, way: Way, for_batch: BatchedWay) -> Tree:
    """`way(data)`, or under `vmap` the plain operations that `for_batch` gives."""
    ways = _Ways(jax.tree.structure(data), way, way, for_batch, keeps_primitive=False)
    return _bind(ways, jax.tree.leaves(data))


def _traced(way: Way, structure: Any, arrays: Sequence[Any]) -> tuple[Any, Tree]:
    # As one call, which the lowering can bind again without tracing what is inside.
    @jax.jit
    @jax.numpy_dtype_promotion("standard")
    def of_arrays(*arrays: ArrayLike) -> Tree:
        return way(structure.unflatten(arrays))

    return jax.make_jaxpr(of_arrays, return_shape=True)(*arrays)


def _bind(ways: _Ways, arrays: Sequence[ArrayLike]) -> Tree:
    program, result = _traced(ways.in_lanes or ways.plain, ways.structure, arrays)
    outputs = _primitive.bind(*arrays, jaxpr=program, ways=ways)
    return jax.tree.structure(result).unflatten(outputs)


def _run(*arrays: ArrayLike, jaxpr: Any, ways: _Ways) -> list[ArrayLike]:
    return core.jaxpr_as_fun(jaxpr)(*arrays)


def _types(*arrays: Any, jaxpr: Any, ways: _Ways) -> tuple[list, Any]:
    # A `Ref` that is made inside is of no concern outside, and the lowering removes it.
    effects = {x for x in jaxpr.effects if "InternalMutable" not in type(x).__name__}
    return jaxpr.out_avals, effects


def _lower(context: Any, *operands: Any, jaxpr: Any, ways: _Ways) -> Any:
    # A program may be lowered for another platform than the one that it was traced on.
    platforms = context.module_context.platforms
    if ways.in_lanes and any(tuning(platform).lanes is None for platform in platforms):
        jaxpr, _ = _traced(ways.plain, ways.structure, context.avals_in)
    lowering = mlir.lower_fun(_run, multiple_results=True)
    return lowering(context, *operands, jaxpr=jaxpr, ways=ways)


@jax.numpy_dtype_promotion("standard")
def _jvp(
    primals: Sequence[ArrayLike], tangents: Sequence[Any], *, jaxpr: Any, ways: _Ways
) -> tuple[list, list]:
    def of_arrays(arrays: list[ArrayLike]) -> list[ArrayLike]:
        return jax.tree.leaves(ways.derivable(ways.structure.unflatten(arrays)))

    # What has no tangent keeps none, since a zero may reach code that has no derivative.
    moving = [
        tangent if eqx.is_inexact_array(x) and type(tangent) is not ad.Zero else None
        for x, tangent in zip(primals, tangents, strict=True)
    ]
    if all(tangent is None for tangent in moving):
        outputs = _primitive.bind(*primals, jaxpr=jaxpr, ways=ways)
        changes = [None] * len(outputs)
    else:
        outputs, changes = eqx.filter_jvp(of_arrays, (list(primals),), (moving,))
    return outputs, [
        change
        if eqx.is_inexact_array(change)
        else ad.Zero(jax.typeof(output).to_tangent_aval())
        for output, change in zip(outputs, changes, strict=True)
    ]


def _batch(
    axis: Any,
    arrays: Sequence[ArrayLike],
    places: Sequence[int | None],
    **parameters: Any,
) -> tuple[Sequence[ArrayLike], list[int | None]]:
    ways: _Ways = parameters["ways"]
    effects = parameters["jaxpr"].effects
    reads_axis = any(getattr(effect, "name", None) == axis.name for effect in effects)
    if all(place is None for place in places) and not reads_axis:
        outputs = _primitive.bind(*arrays, **parameters)
        return outputs, [None] * len(outputs)

    arrays = [
        x if place is None else jax.numpy.moveaxis(x, place, 0)
        for x, place in zip(arrays, places, strict=True)
    ]
    axes = ways.structure.unflatten([None if place is None else 0 for place in places])

    # An `Explicit` mesh cannot type a loop in which each member has indices of its own.
    # So every device then takes the whole batch.
    mesh_axis = axis.explicit_mesh_axis
    if mesh_axis is not None and ways.keeps_primitive:
        arrays = [
            x if place is None else _with_first_axis_on(None, x)
            for x, place in zip(arrays, places, strict=True)
        ]

    def mapped(way: Way) -> Way:
        names = {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name}
        return jax.vmap(way, (axes,), axis_size=axis.size, **names)

    # Lanes pick members out of the batch, which then must be whole and have no order.
    if axis.spmd_name is not None or reads_axis or not isinstance(axis.size, int):
        in_lanes = None
    elif ways.for_batch is not None:
        in_lanes = ways.for_batch(axis.size, axes)
    else:
        in_lanes = ways.in_lanes and mapped(ways.in_lanes)
    if not ways.keeps_primitive:
        way = in_lanes if in_lanes and mesh_axis is None else mapped(ways.plain)
        with jax.numpy_dtype_promotion("standard"):
            outputs = jax.tree.leaves(way(ways.structure.unflatten(arrays)))
        return outputs, [0] * len(outputs)

    batched = _Ways(
        structure=ways.structure,
        plain=mapped(ways.plain),
        derivable=mapped(ways.derivable),
        for_batch=None,
        in_lanes=in_lanes,
    )
    outputs = jax.tree.leaves(_bind(batched, arrays))
    if mesh_axis is not None:
        mesh = explicit_mesh(arrays)
        outputs = [_with_first_axis_on(mesh_axis, x, mesh) for x in outputs]
    return outputs, [0] * len(outputs)


def _with_first_axis_on(mesh_axis: Any, x: ArrayLike, mesh: Any = None) -> ArrayLike:
    sharding = jax.typeof(x).sharding
    spec = PartitionSpec(mesh_axis, *sharding.spec[1:])
    mesh = sharding.mesh if mesh is None else mesh
    return x if mesh.empty else jax.sharding.reshard(x, NamedSharding(mesh, spec))


_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(_types)
# JAX 0.12 asks for this if the program holds an operation that it expands late.
_primitive.to_lojax = _run  # pyright: ignore[reportAttributeAccessIssue]
ad.primitive_jvps[_primitive] = _jvp
batching.fancy_primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lower)
register_as_call(_primitive)
