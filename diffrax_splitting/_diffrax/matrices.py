"""Diffusions in a form on which Diffrax's solvers can do arithmetic.

`ShARK`, `ReversibleHeun`, `ItoMilstein` and others add or differentiate the values of a
vector field leaf by leaf. That is right only if the value is linear in its leaves, which
a product of operators, an identity and a function are not.
`tests/protocol/test_foreign.py` pins which solvers do so.
"""

import contextlib

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx

from .._util import checks
from .._util.types import Args, Scalar, Tree
from .terms import ForwardingTerm, has_plain_product, replace_terms

_COMPUTE_WITH_FIELDS = (
    dfx.AbstractRungeKutta,
    dfx.AbstractSRK,
    dfx.ItoMilstein,
    dfx.ReversibleHeun,
)
_LINEAR_IN_THEIR_LEAVES = (
    lx.DiagonalLinearOperator,
    lx.MatrixLinearOperator,
    lx.PyTreeLinearOperator,
    lx.TridiagonalLinearOperator,
)


def _is_diagonal(operator: lx.AbstractLinearOperator) -> bool:
    if checks.same_shapes(operator.in_structure(), operator.out_structure()):
        with contextlib.suppress(NotImplementedError):  # for a class of the user's own
            return lx.is_diagonal(operator)
    return False


def _written_out(operator: lx.AbstractLinearOperator) -> lx.AbstractLinearOperator:
    ones = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), operator.in_structure())
    if _is_diagonal(operator):
        return lx.DiagonalLinearOperator(operator.mv(ones))
    is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(ones)))
    matrix = jax.jacfwd(operator.mv, holomorphic=is_complex)(ones)
    return lx.PyTreeLinearOperator(matrix, operator.out_structure())


class _WithMatrix(ForwardingTerm):
    """A solver that asks only for `vf_prod` never pays for the matrix."""

    def vf(self, t: Scalar, y: Tree, args: Args) -> Tree:
        value = self.term.vf(t, y, args)
        is_operator = isinstance(value, lx.AbstractLinearOperator)
        if is_operator and not isinstance(value, _LINEAR_IN_THEIR_LEAVES):
            return _written_out(value)
        return value


def _computes_with_fields(solver: dfx.AbstractSolver) -> bool:
    if isinstance(solver, dfx.AbstractWrappedSolver):
        return _computes_with_fields(solver.solver)
    return isinstance(solver, _COMPUTE_WITH_FIELDS)


def terms_for(solver: dfx.AbstractSolver, terms: dfx.AbstractTerm) -> dfx.AbstractTerm:
    """The same equation, with fields that are linear in their leaves if `solver` needs.

    Any other solver gets the terms as they are, since it may ask for their classes.
    """

    def replace(place: int, term: dfx.AbstractTerm) -> dfx.AbstractTerm:
        is_plain = isinstance(term, dfx.ControlTerm) and has_plain_product(term)
        return _WithMatrix(term) if is_plain else term

    return replace_terms(terms, replace) if _computes_with_fields(solver) else terms
