"""A function as a traced program, and the few arrays that it really reads."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence, Set

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike

from .._util.types import Tree
from .walker import COLLECTIVES, Traced, operations


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function. Two are equal if they were traced from the same source."""

    source: tuple
    kept: tuple[jax.ShapeDtypeStruct, ...]  # the arrays that it must be given
    run: Callable[..., Tree] = dataclasses.field(compare=False, repr=False)
    recipe: tuple = dataclasses.field(compare=False, repr=False)
    jaxpr: Traced = dataclasses.field(compare=False, repr=False)

    def holds(self, names: Set[str]) -> bool:
        """Whether it has an operation with one of these names."""
        return any(x.primitive.name in names for x in operations(self.jaxpr))

    @property
    def reads_other_members(self) -> bool:
        """Whether it reads across a named axis of a `vmap` or a mesh around it."""
        has_axis = any(hasattr(effect, "name") for effect in self.jaxpr.effects)
        return has_axis and self.holds(COLLECTIVES)

    @property
    def draws_as_a_batch(self) -> bool:
        """Whether it draws from a key of another kind than Threefry's."""
        draws = [x for x in operations(self.jaxpr) if x.primitive.name == "random_bits"]
        return any("rbg" in str(x.invars[0].aval) for x in draws)

    def __call__(self, kept: Sequence[ArrayLike], *arguments: Tree) -> Tree:
        return self.run(kept, *arguments)

    def __reduce__(self) -> tuple:
        """A traced program cannot be pickled, but its source can."""
        return _retraced, self.recipe


def _retraced(function: Callable, static: Tree, types: Tree) -> Program:
    def program(arrays: Tree, arguments: Tree) -> Program:
        return prune(function, eqx.combine(arrays, static), *arguments)[0]

    return eqx.filter_eval_shape(program, *types)


def _opened(closed: Traced, inputs: Tree) -> tuple[Traced, list]:
    """The same program with its constants as its first inputs, so that they can be
    pruned too; and those constants."""
    # A `Ref` that is only read goes in as its value, which a loop may batch and copy.
    writes = any(
        x.primitive.name in ("swap", "addupdate") for x in operations(closed.jaxpr)
    )
    is_read = [isinstance(x, jax.Ref) and not writes for x in closed.consts]

    def run(constants: list, *inputs: ArrayLike) -> list:
        pairs = zip(constants, is_read, strict=True)
        constants = [jax.new_ref(x) if reads else x for x, reads in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs)

    pairs = zip(closed.consts, is_read, strict=True)
    constants = [x[...] if reads else x for x, reads in pairs]
    return jax.make_jaxpr(run)(constants, *jax.tree.leaves(inputs)), constants


def _split(constants: Sequence, arrays: Sequence) -> tuple[list, list[Array]]:
    """The plain `constants`, with `None` in the place of each array that the program
    must be given; and those arrays."""
    is_traced = [isinstance(x, jax.core.Tracer) for x in constants]
    pairs = zip(constants, is_traced, strict=True)
    slots = [None if traced else x for x, traced in pairs] + [None] * len(arrays)
    kept = [*itertools.compress(constants, is_traced), *arrays]
    return slots, [x if isinstance(x, jax.core.Tracer) else jnp.asarray(x) for x in kept]


def prune(
    function: Callable, data: Tree, *arguments: Tree
) -> tuple[Program, list[Array]]:
    """`function(data, ...)` as a program, and the arrays that it really reads.

    Those are the ones in `data`, and the traced ones in any closure.
    """
    arrays, static = eqx.partition(data, eqx.is_array)
    closed, result = jax.make_jaxpr(
        lambda arrays, *rest: function(eqx.combine(arrays, static), *rest),
        return_shape=True,
    )(arrays, *arguments)
    tree = jax.tree.structure(result)
    opened, hoisted_constants = _opened(closed, (arrays, arguments))
    jaxpr, used = dce_jaxpr(opened.jaxpr, [True] * tree.num_leaves)

    # The inputs are the constants, then the data, and then the arguments.
    in_data = jax.tree.leaves(arrays)
    after_constants = used[len(closed.consts) :]
    is_read = after_constants[len(in_data) :]
    slots, kept = _split(
        list(itertools.compress(hoisted_constants, used)),
        list(itertools.compress(in_data, after_constants)),
    )
    constants = opened.consts

    def run(kept: Sequence[ArrayLike], *arguments: Tree) -> Tree:
        given = iter(kept)
        inputs = [next(given) if x is None else x for x in slots]
        inputs += itertools.compress(jax.tree.leaves(arguments), is_read)
        return tree.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *inputs))

    leaves, structure = jax.tree.flatten(static)
    program = Program(
        source=(function, tuple(leaves), structure, tuple(x.shape for x in in_data)),
        kept=tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kept),
        run=run,
        recipe=(function, static, jax.eval_shape(lambda: (arrays, arguments))),
        jaxpr=jaxpr,
    )
    return program, kept


class Hoisted(eqx.Module):
    """A traced function as a PyTree, whose leaves are the traced arrays that it reads."""

    program: Program = eqx.field(static=True)
    arrays: list[Tree]

    def __call__(self, *arguments: Tree) -> Tree:
        return self.program(self.arrays, *arguments)


def hoisted(function: Callable, *examples: Tree) -> Hoisted:
    """`prune`, for a function whose only data are in its closure."""
    program, arrays = prune(lambda _, *arguments: function(*arguments), None, *examples)
    # The closure holds tracers, which must not outlive their trace in a cache.
    return Hoisted(dataclasses.replace(program, source=(object(),), recipe=()), arrays)
