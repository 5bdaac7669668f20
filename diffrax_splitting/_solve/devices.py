"""Keeps a batch of keys on the devices that it is shared between."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator

import diffrax as dfx
import equinox as eqx
import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .._analysis.dependence import arrays_read
from .._analysis.program import hoisted
from .._backend.compiler import explicit_mesh
from .._backend.custom_derivative import with_custom_derivative
from .._protocol.foreign import adopted
from .._protocol.stepper import queries_by_time
from .._sde.controls import zero_control
from .._stepping.schedule import Schedule
from .._util import checks
from .._util.types import Tree
from .problem import NoiseSource, Problem


@dataclasses.dataclass(frozen=True)
class Layout:
    mesh: Mesh | AbstractMesh
    spec: PartitionSpec


def layout_of(source: NoiseSource, problem: Problem, schedule: Schedule) -> Layout | None:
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
    # keep in step.
    if sharding.mesh.are_all_axes_auto and _keep_in_step(problem, schedule):
        return None
    # Some of Diffrax's solvers cannot be traced in a `shard_map` while a mesh is set.
    is_set = not jax.sharding.get_abstract_mesh().empty
    if _queries_by_time(problem) and (is_set or sharding.mesh.are_all_axes_auto):
        return None
    return Layout(sharding.mesh, PartitionSpec(*spec))


def _keep_in_step(problem: Problem, schedule: Schedule) -> bool:
    return schedule.tolerance is None and problem.until is None and not problem.jumps


def _queries_by_time(problem: Problem) -> bool:
    return problem.solver is not None and queries_by_time(adopted(problem.solver))


def as_one_operation(
    solve_one: Callable[[], Tree], key: NoiseSource, problem: Problem, schedule: Schedule
) -> Tree:
    """`solve_one()`, in a form that `vmap` can map over keys on an `Explicit` mesh."""
    # `survival` looks up one step of each path, which is another for each.
    is_plain = (
        _keep_in_step(problem, schedule)
        and not _queries_by_time(problem)
        and problem.survival is None
    )
    if (
        is_plain
        or isinstance(key, dfx.AbstractBrownianPath)
        or explicit_mesh(key) is None
    ):
        return solve_one()
    return with_custom_derivative(
        hoisted(solve_one), value=operator.call, derivable=operator.call
    )


@contextlib.contextmanager
def explaining_checks() -> Iterator[None]:
    """A check at run time is a callback, which `shard_map` cannot give a type."""
    try:
        yield
    except TypeError as error:
        axes = jax.sharding.get_abstract_mesh().manual_axes
        if axes and "equinox" in str(error) and "varying" in str(error):
            raise TypeError(
                "This solve has a check at run time, which JAX cannot type inside "
                "`shard_map`. Pass `check_vma=False` to `shard_map`."
            ) from error
        raise


def _reads_the_mesh(problem: Problem, schedule: Schedule) -> bool:
    """Whether any of the user's functions closes over an array on an `Explicit` mesh."""

    def call_each(problem: Problem, schedule: Schedule) -> Tree:
        equation = problem.equation(jax.random.key(0), schedule)
        t, y = equation.t, equation.y
        zeros = {term: zero_control(term.original) for term in equation.terms}
        flows = equation.with_flows(equation.terms)
        hooks = [hook for hook in (*problem.hooks, problem.save) if hook is not None]
        return (
            equation.vf_prod(t, y, zeros),
            [equation.flow(term, t, y, zeros[term]) for term in flows],
            [hook(t, y, equation.args) for hook in hooks],
        )

    # As arguments, the problem's own arrays are not mistaken for closures.
    program, _, _ = eqx.filter_make_jaxpr(call_each)(problem, schedule)
    return explicit_mesh(arrays_read(program)) is not None


def on_devices(
    solve_all: Callable[[NoiseSource, Problem, Schedule], Tree],
    layout: Layout | None,
    keys: NoiseSource,
    shared: tuple[Problem, Schedule],
) -> Tree:
    """`solve_all(keys, *shared)`. Each device runs its own loop, so that none waits for
    another's slowest path."""
    if layout is None:
        return solve_all(keys, *shared)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    is_replicated = all(
        all(axis is None for axis in jax.typeof(x).sharding.spec)
        for x in jax.tree.leaves(arrays)
    )
    # `shard_map` refuses both. JAX can then share out the batch itself.
    if not is_replicated or _reads_the_mesh(*shared):
        return solve_all(keys, *shared)

    def on_device(keys: NoiseSource, arrays: Tree) -> Tree:
        return solve_all(keys, *eqx.combine(arrays, rest))

    specs = {"in_specs": (layout.spec, PartitionSpec()), "out_specs": layout.spec}
    mapped = jax.shard_map(on_device, mesh=layout.mesh, check_vma=False, **specs)
    return mapped(keys, arrays)
