"""Derivatives of one diffusion along another."""

import functools
import math
from collections.abc import Callable, Sequence

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .._analysis.coupling import colouring
from .._backend.compiler import checkpoint
from .._brownian import coordinates
from .._util.types import Args, Scalar, Tree
from .controls import control_structure, zero_control
from .equation import Equation, Term, equation_at

# (state, real coordinates of the noise) to the diffusion times that noise.
Product = Callable[[Tree, Array], Tree]

_COLUMNS_AT_ONCE = 64


def product_of(
    equation: Equation, terms: Sequence[Term], t: Scalar
) -> tuple[Product, Array]:
    """The diffusion of `terms` together, and a zero of the coordinates that it takes."""

    def product(y: Tree, flat: Array) -> Tree:
        return diffusion_at(equation, terms, t, y)(flat)

    return product, coordinates.flatten([zero_control(term.original) for term in terms])


def diffusion_at(
    equation: Equation, terms: Sequence[Term], t: Scalar, y: Tree
) -> Callable[[Array], Tree]:
    """Evaluates the diffusion of `terms` once, to multiply any vectors of noise."""
    structure = [control_structure(term.original) for term in terms]
    vf_prod = equation.vf(t, y, terms)

    def times(flat: Array) -> Tree:
        noises = coordinates.unflatten(structure, flat)
        return vf_prod(dict(zip(terms, noises, strict=True)))

    return times


def along(outer: Product, inner: Product, y: Tree, first: Array, second: Array) -> Tree:
    """The derivative of `outer(·, first)` at `y`, in the direction `inner(y, second)`."""
    return jax.jvp(lambda y: outer(y, first), (y,), (inner(y, second),))[1]


def along_each_pair(product: Product, y: Tree, zero: Array) -> Tree:
    """gᵢ′gⱼ for all noise coordinates i and j, on two first axes."""
    entry = functools.partial(along, product, product, y)
    basis = jnp.eye(zero.size, dtype=zero.dtype)
    return jax.vmap(jax.vmap(entry, (None, 0)), (0, None))(basis, basis)


def sum_over(summand: Callable[[Array], Tree], count: int, like: Tree) -> Tree:
    """Σᵢ summand(i) in bounded memory. The summand must be zero from `count` on."""
    width = max(min(count, _COLUMNS_AT_ONCE), 1)

    def block(start: Array | int) -> Tree:
        values = jax.vmap(summand)(start + jnp.arange(width))
        return jax.tree.map(lambda x: x.sum(axis=0), values)

    if count <= width:
        return block(0)

    @checkpoint
    def add_block(total: Tree, start: Array) -> tuple[Tree, None]:
        return jax.tree.map(jnp.add, total, block(start)), None

    nothing = jax.tree.map(jnp.zeros_like, like)
    return lax.scan(add_block, nothing, jnp.arange(0, count, width))[0]


def colours(outer: Product, inner: Product, y: Tree, zero: Array) -> np.ndarray:
    """A colour for each noise coordinate, such that no entry of outerᵢ′ innerⱼ sees two
    coordinates of one colour. Uncoupled diagonal noise needs just one."""
    return colouring(lambda a, b: along(outer, inner, y, a, b), zero, zero)


def trace(outer: Product, inner: Product, y: Tree, zero: Array) -> Tree:
    """Σᵢ outerᵢ′ innerᵢ, with one JVP for each colour."""
    colour = colours(outer, inner, y, zero)

    def of_colour(i: Array) -> Tree:
        ones = (colour == i).astype(zero.dtype)
        return along(outer, inner, y, ones, ones)

    count = int(colour.max(initial=0)) + 1
    if count == 1 and outer is inner:
        # The value is the direction of its own derivative, so one evaluation gives both.
        value, derivative = jax.linearize(lambda y: outer(y, zero + 1), y)
        return derivative(value)
    if count == 1:
        return along(outer, inner, y, zero + 1, zero + 1)
    return sum_over(of_colour, count, y)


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

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        terms = sde.terms(dsp.LevyGrid(0, 1, 0.1, (), key))
        assert dsp.noise_commutes(terms, 0.0, 1.0)
        ```
    """
    equation = equation_at(terms, t, y, args)
    if not equation.noises:
        return jnp.array(True)
    product, zero = product_of(equation, equation.noises, t)
    pairs = along_each_pair(product, equation.y, zero)
    table = jax.vmap(jax.vmap(lambda x: ravel_pytree(x)[0]))(pairs)
    if rtol is None:
        rtol = math.sqrt(jnp.finfo(table.dtype).eps)
    allowance = rtol * abs(table).max(axis=(0, 1), keepdims=True)
    return jnp.all(abs(table - table.swapaxes(0, 1)) <= allowance)
