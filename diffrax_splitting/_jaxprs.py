"""Exact facts about a function, read from the program that JAX traces for it."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from ._types import Tree


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation of a program, those in its loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def reads(function: Callable[[Tree], Tree], x: Tree) -> bool:
    """Whether the value of `x` can reach the result.

    A zero derivative would not do, since `jnp.where(x > 0, a, b)` has one.
    """
    types = jax.eval_shape(lambda: x)
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), types)
    try:
        # `out_axes=None` is refused if the batch reaches the output.
        jax.eval_shape(jax.vmap(function, out_axes=None), batch)
    except (ValueError, NotImplementedError):
        jax.eval_shape(function, x)  # Lets an error in the function itself through.
        return True
    return False


def _run_noting(program: Any, inputs: Sequence, found: list) -> list:
    jaxpr = getattr(program, "jaxpr", program)
    names = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(names, [*program.consts, *inputs], strict=True))

    def read(variables: Sequence) -> list:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in variables]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        if primitive.name == "jit":
            outputs = _run_noting(equation.params["jaxpr"], operands, found)
        else:
            outputs = primitive.bind(
                *operands, **primitive.get_bind_params(equation.params)
            )
            outputs = outputs if primitive.multiple_results else [outputs]
            is_whole = primitive.name in ("floor", "ceil", "round", "sign")
            found += [x for x in outputs if is_whole or x.dtype.kind in "biu"]
            found += [x < 0 for x in operands if primitive.name == "abs"]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def decisions(function: Callable[[Array], Any], x: Array) -> Array:
    """The comparisons, indices and roundings within `function(x)`, as one vector. A
    function can jump only where one of them changes."""
    found: list = []
    _run_noting(jax.make_jaxpr(function)(x), [x], found)
    flat = (jax.numpy.ravel(each).astype(x.dtype) for each in found)
    return jax.numpy.concatenate([jax.numpy.zeros(0, x.dtype), *flat])


def size_read(function: Callable[[], Tree]) -> int:
    """How many numbers `function` reads from arrays, whether those are traced or not."""
    program = jax.make_jaxpr(function)()
    inner = (x for equation in equations(program.jaxpr) for x in equation.params.values())
    arrays = [x for each in (program, *inner) for x in getattr(each, "consts", ())]
    return sum({id(x): np.size(x) for x in arrays if np.ndim(x)}.values())


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function. Two are equal if they were traced from the same source."""

    source: Any
    kept: tuple[jax.ShapeDtypeStruct, ...]  # the arrays that it must be given
    run: Callable[..., Tree] = dataclasses.field(compare=False, repr=False)
    recipe: tuple = dataclasses.field(compare=False, repr=False)

    def __call__(self, kept: Sequence[Array], *arguments: Any) -> Tree:
        return self.run(kept, *arguments)

    def __reduce__(self) -> tuple:
        """A traced program cannot be pickled, but its source can."""
        return _retraced, self.recipe


def _retraced(function: Callable, static: Any, types: Any) -> Program:
    def program(arrays: Any, arguments: Any) -> Program:
        return prune(function, eqx.combine(arrays, static), *arguments)[0]

    return eqx.filter_eval_shape(program, *types)


def prune(function: Callable, data: Any, *arguments: Any) -> tuple[Program, list[Array]]:
    """`function(data, ...)` as a program, and the arrays that it really reads.

    Those are the ones in `data`, and the traced ones in any closure.
    """
    arrays, static = eqx.partition(data, eqx.is_array)
    closed, result = jax.make_jaxpr(
        lambda arrays, *rest: function(eqx.combine(arrays, static), *rest),
        return_shape=True,
    )(arrays, *arguments)
    values, tree = [*closed.consts, *jax.tree.leaves(arrays)], jax.tree.structure(result)
    # Tracing once more makes the constants arguments, so that they can be pruned too.
    opened = jax.make_jaxpr(lambda *xs: jax.core.eval_jaxpr(closed.jaxpr, *xs))(
        list(closed.consts), *jax.tree.leaves((arrays, arguments))
    )
    jaxpr, used = dce_jaxpr(opened.jaxpr, [True] * tree.num_leaves)
    is_fixed = [not isinstance(x, jax.core.Tracer) for x in closed.consts]
    is_fixed += [False] * (len(values) - len(is_fixed))
    pairs = [
        (x, fixed) for x, fixed, on in zip(values, is_fixed, used, strict=False) if on
    ]
    slots = [x if fixed else None for x, fixed in pairs]
    kept = [jax.numpy.asarray(x) for x, fixed in pairs if not fixed]
    is_read, constants = used[len(values) :], opened.consts

    def run(kept: Sequence[Array], *arguments: Any) -> Tree:
        given = iter(kept)
        inputs = [next(given) if x is None else x for x in slots]
        inputs += itertools.compress(jax.tree.leaves(arguments), is_read)
        return tree.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *inputs))

    leaves, structure = jax.tree.flatten(static)
    shapes = tuple(x.shape for x in jax.tree.leaves(arrays))
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kept)
    recipe = (function, static, jax.eval_shape(lambda: (arrays, arguments)))
    return Program((function, tuple(leaves), structure, shapes), types, run, recipe), kept
