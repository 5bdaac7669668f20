"""How Diffrax wraps the user's terms before a solver sees them.

`diffeqsolve` wraps each term in a `WrapTerm`, which holds the direction of time, and
`BacksolveAdjoint` wraps them all in an `AdjointTerm`. Both are private, so they are
recognised by name and never imported. `tests/diffrax/test_contract.py` pins this.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array

from .._util import checks
from .._util.trees import matrix_times, total
from .._util.types import Args, Scalar, Tree
from .operators import portable


class SumOfDrifts(eqx.Module):
    """One drift to Diffrax; several, each with its own flow, to our solvers."""

    drifts: dfx.MultiTerm

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return self.drifts.vf_prod(t, y, args, (1.0,) * len(self.drifts.terms))


def field_of(term: dfx.AbstractTerm) -> Any:
    """The vector field of an `ODETerm` or `ControlTerm`, and otherwise `None`."""
    is_plain = isinstance(term, dfx.ODETerm | dfx.ControlTerm)
    return term.vector_field if is_plain else None


def _is_diffraxs(cls: type, name: str) -> bool:
    return cls.__name__ == name and cls.__module__.startswith("diffrax.")


def _is(term: Any, name: str) -> bool:
    return _is_diffraxs(type(term), name)


def wrap(term: dfx.AbstractTerm, direction: int | Array) -> dfx.AbstractTerm:
    """The terms as `diffeqsolve` would hand them to a solver."""
    if isinstance(term, dfx.MultiTerm):
        return dfx.MultiTerm(*(wrap(summand, direction) for summand in term.terms))
    kinds: list[Any] = dfx.AbstractTerm.__subclasses__()
    [wrapper] = [kind for kind in kinds if _is_diffraxs(kind, "WrapTerm")]
    return wrapper(term, direction)


def unwrapped(term: Any) -> dfx.AbstractTerm:
    """The inverse of `wrap`."""
    if isinstance(term, dfx.MultiTerm):
        return dfx.MultiTerm(*map(unwrapped, term.terms))
    return term.term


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


class ForwardingTerm(dfx.AbstractTerm):
    """Acts as the term that it holds. A subclass overrides what it changes."""

    term: dfx.AbstractTerm

    def vf(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return self.term.vf(t, y, args)

    def contr(self, t0: Scalar, t1: Scalar, **kwargs: object) -> Tree:
        return self.term.contr(t0, t1, **kwargs)

    def prod(self, vf: Tree, control: Tree) -> Tree:
        return self.term.prod(vf, control)

    def vf_prod(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Tree:
        return self.term.vf_prod(t, y, args, control)

    def is_vf_expensive(self, t0: Scalar, t1: Scalar, y: Tree, args: Args) -> bool:
        return self.term.is_vf_expensive(t0, t1, y, args)


class _Partial(ForwardingTerm):
    """Lets an `AdjointTerm` differentiate `partial_vf_prod`."""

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
        return total([product for product in products if product is not None])
    if _is(term, "WrapTerm"):
        return partial_vf_prod(term.term, t * term.direction, y, args, controls)
    if _is(term, "AdjointTerm"):
        adjoint = type(term)(_Partial(term.term))
        *of_state_and_args, of_terms = adjoint.vf_prod(t, y, args, list(controls))
        return (*of_state_and_args, of_terms.term)
    [control] = controls
    return evaluated(term, t, y, args)(control)


def has_plain_product(term: dfx.AbstractTerm) -> bool:
    """Whether a term multiplies as `ControlTerm` does. Any other may give its shapes any
    meaning, and may never form its vector field."""
    return all(
        getattr(type(term), name) is getattr(dfx.ControlTerm, name)
        for name in ("prod", "vf_prod")
    )


def evaluated(
    term: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args
) -> Callable[[Tree], Tree]:
    """The `vf_prod` of one of the user's terms, as a function of the control. The vector
    field is computed once, if the term allows."""
    is_plain = has_plain_product(term)
    vf = portable(term.vf(t, y, args)) if is_plain else None

    def product(control: Tree) -> Tree:
        value = _plain_product(term, vf, control) if is_plain else None
        if value is None or not checks.same_shapes(value, y):
            # The term then explains, in its own words, any shapes that do not fit.
            value = term.vf_prod(t, y, args, control)
        return checks.like_state(value, y, "A vector field")

    return product


def _plain_product(term: dfx.AbstractTerm, vf: Tree, control: Tree) -> Tree:
    if eqx.is_array(vf) and eqx.is_array(control) and vf.ndim >= control.ndim:
        columns = vf.shape[vf.ndim - control.ndim :]
        if columns == control.shape:
            return matrix_times(jnp.conj(vf), jnp.asarray(control))
    with jax.default_matmul_precision("highest"):
        return term.prod(vf, control)
