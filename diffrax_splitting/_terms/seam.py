"""The one module that leans on Diffrax's internals.

`diffeqsolve` wraps each term in a `WrapTerm`, which holds the direction of time, and
`BacksolveAdjoint` wraps them all in an `AdjointTerm`. Both are private, so they are
recognised by name and never imported. It also keeps its loop on `AbstractAdjoint`.
`tests/test_diffrax_contract.py` pins all of this.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import take_current_trace
from jaxtyping import Array

from .._jaxprs import equations
from .._types import Args, Scalar, Tree
from .fields import SumOfDrifts, field_of


class Directed(dfx.AbstractTerm):
    """Our own `WrapTerm`: `term` in a time that runs in `direction`. Only our solvers see
    it, and they look inside."""

    term: dfx.AbstractTerm
    direction: int | Array

    def vf(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return self.term.vf(t * self.direction, y, args)

    def contr(self, t0: Scalar, t1: Scalar, **kwargs: Any) -> Tree:
        return self.term.contr(t0 * self.direction, t1 * self.direction, **kwargs)

    def prod(self, vf: Tree, control: Tree) -> Tree:
        return self.term.prod(vf, control)


def _is(term: Any, name: str) -> bool:
    cls = type(term)
    if cls is Directed:
        return name == "WrapTerm"
    return cls.__name__ == name and cls.__module__.startswith("diffrax")


def _summands(term: dfx.AbstractTerm) -> Sequence[dfx.AbstractTerm] | None:
    if isinstance(term, dfx.MultiTerm):
        return term.terms
    field = field_of(term)
    return field.drifts.terms if isinstance(field, SumOfDrifts) else None


def unwrap(
    term: Any, direction: int | Array = 1
) -> Iterator[tuple[dfx.AbstractTerm, int | Array]]:
    """The user's own terms, in order, each with the direction of its time."""
    if (summands := _summands(term)) is not None:
        for summand in summands:
            yield from unwrap(summand, direction)
    elif _is(term, "WrapTerm"):
        yield from unwrap(term.term, direction * term.direction)
    elif _is(term, "AdjointTerm"):
        yield from unwrap(term.term, direction)
    else:
        yield term, direction


def replace_terms(terms: Any, replace: Callable[[int, Any], dfx.AbstractTerm]) -> Any:
    """Puts `replace(place, term)` for each of the terms that `unwrap` gives."""
    places = itertools.count()

    def rebuilt(term: Any) -> Any:
        if isinstance(term, dfx.MultiTerm):
            return dfx.MultiTerm(*map(rebuilt, term.terms))
        if isinstance(field := field_of(term), SumOfDrifts):
            return dfx.ODETerm(SumOfDrifts(rebuilt(field.drifts)))
        if _is(term, "WrapTerm") or _is(term, "AdjointTerm"):
            return eqx.tree_at(lambda x: x.term, term, rebuilt(term.term))
        return replace(next(places), term)

    return rebuilt(terms)


def adjoint_depth(term: Any) -> int:
    """How many times `BacksolveAdjoint` has made the state the first of a tuple."""
    if _is(term, "AdjointTerm") or _is(term, "WrapTerm"):
        return _is(term, "AdjointTerm") + adjoint_depth(term.term)
    return 0


def run_loop(adjoint: dfx.AbstractAdjoint, **arguments: Any) -> Any:
    """Diffrax's stepping, on the caller's `inner_while_loop` and `outer_while_loop`."""
    return adjoint._loop(**arguments)


class Attempt(NamedTuple):
    """The next step of a solve, and how many have been tried and accepted before it."""

    start: Any
    end: Any
    made_jump: Any
    count: Any  # pyright: ignore[reportIncompatibleMethodOverride]
    accepted: Any


def attempt(state: Any) -> Attempt:
    """Of the state that `outer_while_loop` carries."""
    counts = state.num_steps, state.num_accepted_steps
    return Attempt(state.tprev, state.tnext, state.made_jump, *counts)


def with_fields(state: Any, **fields: Any) -> Any:
    """That state, with other values in the named fields."""
    return dataclasses.replace(state, **fields)


def root_finders_time() -> Callable[[Any], bool]:
    """For a stored step's interpolant that is being made: a test of whether a time is a
    root finder's trial, whose value no user sees.

    Diffrax has one method for both. But it reads results in the trace that made the
    interpolant, and a root finder opens another.
    """
    with take_current_trace() as made_in:
        return lambda t: getattr(t, "_trace", made_in) is not made_in


def key_of(tree: dfx.VirtualBrownianTree) -> Array:
    """A key for a whole tree, which keeps one for each of its arrays."""
    return jax.tree.leaves(tree.key)[0]


def is_diffrax_query(equation: Any) -> bool:
    """Whether an operation in a traced program queries a Brownian path of Diffrax's."""
    if equation.params.get("name") != "evaluate":
        return False
    inner = equations(equation.params["jaxpr"])
    return any(x.primitive.name == "random_bits" for x in inner)


class _Partial(dfx.AbstractTerm):
    """Lets an `AdjointTerm` differentiate `partial_vf_prod`."""

    term: dfx.AbstractTerm

    def vf(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return self.term.vf(t, y, args)

    def contr(self, t0: Scalar, t1: Scalar, **kwargs: Any) -> Tree:
        return self.term.contr(t0, t1, **kwargs)

    def prod(self, vf: Tree, control: Tree) -> Tree:
        return self.term.prod(vf, control)

    def vf_prod(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Tree:
        return partial_vf_prod(self.term, t, y, args, control)


def partial_vf_prod(
    term: Any, t: Scalar, y: Tree, args: Args, controls: Sequence[Tree]
) -> Tree:
    """`vf_prod` with a control for each term of `unwrap`. Terms whose control is `None`
    are never evaluated."""
    if all(control is None for control in controls):
        return None
    if (summands := _summands(term)) is not None:
        remaining = iter(controls)
        products = [
            partial_vf_prod(part, t, y, args, [next(remaining) for _ in unwrap(part)])
            for part in summands
        ]
        first, *rest = (product for product in products if product is not None)
        return jax.tree.map(lambda *xs: sum(xs[1:], xs[0]), first, *rest)
    if _is(term, "WrapTerm"):
        return partial_vf_prod(term.term, t * term.direction, y, args, controls)
    if _is(term, "AdjointTerm"):
        adjoint = type(term)(_Partial(term.term))
        *of_state_and_args, of_terms = adjoint.vf_prod(t, y, args, list(controls))
        return (*of_state_and_args, of_terms.term)
    [control] = controls
    product = term.vf_prod(t, y, args, control)
    return jax.tree.map(lambda dy, x: jnp.asarray(dy, x.dtype), product, y)
