"""Derivatives of the diffusion: the Itô correction, and the commutativity test."""

import math
from collections.abc import Callable, Sequence

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .._types import Args, Flag, Scalar, Tree
from .fields import ItoDiffusion, SumOfDrifts, field_of
from .noise import brownian_path_of, check_shapes, zero_noise
from .seam import partial_vf_prod, unwrap

# (state, noise) to the diffusion times that noise.
Product = Callable[[Tree, Tree], Tree]

_COLUMNS_AT_ONCE = 64
# Up to this size, a JVP for each column costs no more than testing for a short cut.
_SMALL = 4
# Distinct signed powers of two: scaling by one commutes with rounding.
_MARKS = np.outer([1, -1], 2.0 ** np.arange(-8, 8)).ravel()


def _product(term: dfx.AbstractTerm, t: Scalar, args: Args) -> Product:
    return lambda y, noise: partial_vf_prod(term, t, y, args, [noise])


def _along(outer: Product, inner: Product, y: Tree, first: Tree, second: Tree) -> Tree:
    """The derivative of `outer(·, first)` at `y`, in the direction `inner(y, second)`."""
    return jax.jvp(lambda y: outer(y, first), (y,), (inner(y, second),))[1]


def _sum_over_columns(outer: Product, inner: Product, y: Tree, zeros: Tree) -> Tree:
    """Σᵢ outerᵢ′ innerᵢ, with one JVP for each noise coordinate."""
    flat, unravel = ravel_pytree(zeros)
    width = max(min(flat.size, _COLUMNS_AT_ONCE), 1)

    def column(i: Array) -> Tree:
        unit = unravel((jnp.arange(flat.size) == i).astype(flat.dtype))
        return _along(outer, inner, y, unit, unit)

    def block(start: Array | int) -> Tree:
        columns = jax.vmap(column)(start + jnp.arange(width))
        return jax.tree.map(lambda x: x.sum(axis=0), columns)

    if flat.size <= width:
        return block(0)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add_block(total: Tree, start: Array) -> tuple[Tree, None]:
        return jax.tree.map(jnp.add, total, block(start)), None

    nothing = jax.tree.map(jnp.zeros_like, y)
    return lax.scan(add_block, nothing, jnp.arange(0, flat.size, width))[0]


def _sum_over_diagonal(outer: Product, inner: Product, y: Tree, zeros: Tree) -> Tree:
    """The same sum for diagonal operators, from a few JVPs if that is enough.

    One JVP is right only if entry i depends on yᵢ alone. Then, and only then, marking
    each noise coordinate with its own factor marks the result in the same way.
    """
    flat, unravel = ravel_pytree(zeros)
    ones = unravel(jnp.ones_like(flat))
    total = _along(outer, inner, y, ones, ones)
    plain = ravel_pytree(total)[0]

    # A coupling whose weight is zero, as in a new network, still has a gradient. The
    # marks cannot see it, but it carries a NaN from one half of the state to the other.
    half = np.random.default_rng(0).permutation(flat.size) % 2 == 0
    state, unravel_state = ravel_pytree(y)
    poison = unravel_state(jnp.where(half, jnp.nan, jnp.zeros_like(state)))
    spread = jax.jvp(lambda y: outer(y, ones), (y,), (poison,))[1]
    coupled = jnp.any(jnp.isnan(ravel_pytree(spread)[0]) & ~half)
    for place in range(math.ceil(math.log(flat.size, _MARKS.size))):
        digits = np.arange(flat.size) // _MARKS.size**place % _MARKS.size
        marks = jnp.asarray(_MARKS[digits], flat.dtype)
        marked = ravel_pytree(_along(outer, inner, y, ones, unravel(marks)))[0]
        rounding = 8 * jnp.finfo(plain.dtype).eps * abs(marked)
        coupled |= jnp.any(abs(marked - marks * plain) > rounding)

    exact = jax.checkpoint(lambda: _sum_over_columns(outer, inner, y, zeros))  # pyright: ignore[reportPrivateImportUsage]
    return lax.cond(eqxi.unvmap_any(coupled), exact, lambda: total)


def _is_diagonal(term: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args) -> bool:
    diffusion = eqx.filter_eval_shape(term.vf, t, y, args)
    return isinstance(diffusion, lx.AbstractLinearOperator) and lx.is_diagonal(diffusion)


def _share_noise(first: dfx.AbstractTerm, second: dfx.AbstractTerm) -> Flag:
    """Whether two terms are driven by the same Brownian motion."""
    paths = brownian_path_of(first), brownian_path_of(second)
    return paths[0] is paths[1] or eqx.tree_equal(*paths)


class _ItoCorrection(eqx.Module):
    """-½ Σᵢ gᵢ′ gᵢ, where gᵢ sums the terms that noise coordinate i drives."""

    noises: tuple[dfx.AbstractTerm, ...]

    @jax.numpy_dtype_promotion("standard")
    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        y = jax.tree.map(jnp.asarray, y)
        total = jax.tree.map(jnp.zeros_like, y)
        for outer in self.noises:
            check_shapes(outer, t, y, args)
            for inner in self.noises:
                shared = _share_noise(outer, inner)
                if shared is False:
                    continue
                zeros = zero_noise(outer)
                diagonal = sum(x.size for x in jax.tree.leaves(zeros)) > _SMALL and all(
                    _is_diagonal(term, t, y, args) for term in (outer, inner)
                )
                add_up = _sum_over_diagonal if diagonal else _sum_over_columns
                products = _product(outer, t, args), _product(inner, t, args)
                total = jax.tree.map(
                    lambda x, dx, shared=shared: x - jnp.where(shared, dx, 0) / 2,
                    total,
                    add_up(*products, y, zeros),
                )
        return total


def _drifts_and_noises(terms: dfx.AbstractTerm) -> tuple[list, list]:
    if not isinstance(terms, dfx.AbstractTerm):
        raise TypeError(
            f"`terms` must be a Diffrax term; got a {type(terms).__name__}. Combine "
            "several with `diffrax.MultiTerm(drift, diffusion)`."
        )
    parts = [term for term, _ in unwrap(terms)]
    drifts = [term for term in parts if brownian_path_of(term) is None]
    return drifts, [term for term in parts if brownian_path_of(term) is not None]


def _unmarked(term: dfx.AbstractTerm) -> dfx.AbstractTerm:
    field = field_of(term)
    if not isinstance(field, ItoDiffusion):
        return term
    return eqx.tree_at(lambda term: term.vector_field, term, field.field)


def _closed_form(drifts: Sequence, noises: Sequence) -> dfx.ODETerm | None:
    """A model's own Stratonovich drift, if these are exactly its two terms."""
    if len(drifts) != 1 or len(noises) != 1:
        return None
    marked = field_of(noises[0])
    if not isinstance(marked, ItoDiffusion) or marked.correct is None:
        return None
    field = marked.correct(field_of(drifts[0]), marked.field)
    return None if field is None else dfx.ODETerm(field)


def to_stratonovich(terms: dfx.AbstractTerm) -> dfx.AbstractTerm:
    """Rewrites an Itô SDE in Stratonovich form, by taking ½ Σᵢ gᵢ′gᵢ from its drift.

    With `HighOrderStrang`, this gives strong order 1.5 for Itô SDEs whose noise
    commutes (Foster, dos Reis and Strange, arXiv:2210.17543). The result suits
    Diffrax's Stratonovich solvers too, and it keeps any flows.

    Each drift evaluation gains one JVP of the diffusion for each of the d noise
    coordinates. For a diagonal Lineax operator whose entry i depends on yᵢ alone, it
    gains at most five up to d = 32,768, so the cost is O(d). The new drift holds a
    derivative of the diffusion, so gradients through it need a twice-differentiable
    diffusion.

    Args:
        terms: Drift and noise terms, read in Itô's sense.

    Returns:
        `MultiTerm(drift, *noises)`, with the same solution.
    """
    drifts, noises = _drifts_and_noises(terms)
    if any(isinstance(field_of(drift), _ItoCorrection) for drift in drifts):
        raise ValueError(
            "`to_stratonovich` takes Itô terms, but these came from `to_stratonovich` "
            "already. Apply it once."
        )
    if not noises:
        return terms
    drift = _closed_form(drifts, noises)
    noises = tuple(map(_unmarked, noises))
    if drift is None:
        correction = dfx.ODETerm(_ItoCorrection(noises))
        drift = dfx.ODETerm(SumOfDrifts(dfx.MultiTerm(*drifts, correction)))
    return dfx.MultiTerm(drift, *noises)


@jax.numpy_dtype_promotion("standard")
def noise_commutes(
    terms: dfx.AbstractTerm,
    t: Scalar,
    y: Tree,
    args: Args = None,
    *,
    rtol: float | None = None,
) -> Bool[Array, ""]:
    """Whether gᵢ′gⱼ = gⱼ′gᵢ at `(t, y)` for every pair of noise coordinates.

    This is the condition for strong order 1.5 in Foster, dos Reis and Strange
    (arXiv:2210.17543). It must hold wherever the solution goes, so try a few typical
    states. It costs d² JVPs. Different noise terms count as independent.

    Args:
        terms: The terms of an SDE. Drifts are ignored.
        t: A time.
        y: A state.
        args: As for `diffeqsolve`.
        rtol: The allowance for rounding, relative to the largest product in each
            component of the state. By default, the square root of the dtype's epsilon.
    """
    _, noises = _drifts_and_noises(terms)
    y = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), y)
    if not noises:
        return jnp.array(True)
    for term in noises:
        check_shapes(term, t, y, args)
    flat, unravel = ravel_pytree([zero_noise(term) for term in noises])

    def product(y: Tree, noise: Array) -> Tree:
        return partial_vf_prod(dfx.MultiTerm(*noises), t, y, args, unravel(noise))

    def entry(first: Array, second: Array) -> Array:
        return ravel_pytree(_along(product, product, y, first, second))[0]

    basis = jnp.eye(flat.size, dtype=flat.dtype)
    table = jax.vmap(jax.vmap(entry, (None, 0)), (0, None))(basis, basis)
    if rtol is None:
        rtol = math.sqrt(jnp.finfo(table.dtype).eps)
    allowance = rtol * abs(table).max(axis=(0, 1), keepdims=True)
    return jnp.all(abs(table - table.swapaxes(0, 1)) <= allowance)
