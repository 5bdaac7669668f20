"""What a user's diffusion means: a linear map from the noise to the state."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike

from .._analysis.dependence import reads
from .._brownian import coordinates
from .._diffrax.operators import operator_of, portable
from .._util import checks
from .._util.trees import in_place_of_none, matrix_times, size_of
from .._util.types import Args, Field, Scalar, Tree
from .correlation import Correlation, mixed


class Linear(NamedTuple):
    noise: Tree  # the shapes that it takes
    apply: eqx.Partial
    # The same map as one of Diffrax's simple forms, if it has one.
    plain: Array | lx.AbstractLinearOperator | None = None
    silent: frozenset[int] = frozenset()  # the arrays of the noise that move nothing


def _times_one_motion(g: Tree, noise: ArrayLike) -> Tree:
    return jax.tree.map(lambda a: a * noise, g)


def _times_own_motions(g: Tree, noise: Tree) -> Tree:
    return jax.tree.map(jnp.multiply, g, noise)


def _times_all_motions(g: Tree, noise: ArrayLike) -> Tree:
    return jax.tree.map(lambda a: matrix_times(jnp.asarray(a), jnp.asarray(noise)), g)


def _after_mixing(apply: eqx.Partial, factor: Correlation, noise: Tree) -> Tree:
    return apply(mixed(factor, noise))


def _like(x: Array, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, coordinates.real_dtype(x))


def _is_plain_zero(x: object) -> bool:
    return isinstance(x, int | float) and x == 0


def _entrywise(g: Tree, y: Tree, noise: str | None) -> Linear:
    values = jax.tree.leaves(g)
    silent = frozenset(i for i, x in enumerate(values) if _is_plain_zero(x))
    if noise is None and size_of(y) > 1 and len(silent) == len(values):
        noise = "scalar"
    if noise is None and size_of(y) > 1:
        raise ValueError(
            f"The diffusion has a value for each entry of the state, of shape "
            f"{checks.shapes(y)}, so `noise` must be said. Pass `noise='diagonal'` for a "
            "Brownian motion for each entry, or `noise='scalar'` for one that all share. "
            "If the entries are separate starts of one SDE, map over them with "
            "`jax.vmap`."
        )
    g = checks.like_state(g, y, "The diffusion")
    g = jax.tree.map(lambda a, x: jnp.broadcast_to(a, x.shape), g, y)
    leaves = jax.tree.leaves(g)
    # Diffrax conjugates a complex array.
    is_real = not any(map(jnp.iscomplexobj, leaves))
    if noise == "scalar" or (eqx.is_array(g) and g.ndim == 0):
        plain = g if eqx.is_array(g) and is_real else None
        silent = frozenset({0} if len(silent) == len(values) else ())
        apply = eqx.Partial(_times_one_motion, g)
        return Linear(_like(leaves[0], ()), apply, plain, silent)
    return Linear(
        jax.tree.map(lambda x: _like(x, x.shape), y),
        eqx.Partial(_times_own_motions, g),
        lx.DiagonalLinearOperator(g) if is_real else None,
        silent,
    )


def _matrix(g: Tree, y: Tree) -> Linear | None:
    pairs = zip(jax.tree.leaves(g), jax.tree.leaves(y), strict=True)
    pairs = [(a, x) for a, x in pairs if not _is_plain_zero(a)]
    columns = {jnp.shape(a)[x.ndim :] for a, x in pairs}
    if len(columns) > 1 or any(jnp.shape(a)[: x.ndim] != x.shape for a, x in pairs):
        return None
    [shape] = columns
    g = jax.tree.map(
        lambda a, x: jnp.zeros(x.shape + shape, x.dtype) if _is_plain_zero(a) else a, g, y
    )
    is_plain = eqx.is_array(g) and not jnp.iscomplexobj(g)
    return Linear(
        _like(pairs[0][1], shape),
        eqx.Partial(_times_all_motions, g),
        g if is_plain else None,
    )


def _read(g: Tree, y: Tree, noise: str | None) -> Linear:
    if g is None:
        raise ValueError(
            "The diffusion gave `None` for the whole state, as a function without a "
            "`return` does. For no noise at all, return `0.0`."
        )
    if not isinstance(g, lx.AbstractLinearOperator):
        zeros = jax.tree.map(lambda _: 0.0, y)
        g = in_place_of_none(g, zeros)
    linear = None
    if isinstance(g, lx.AbstractLinearOperator):
        if checks.same_shapes(g.out_structure(), y):
            g = portable(g)
            return Linear(g.in_structure(), eqx.Partial(g.mv), g)
        g = g.out_structure()
    elif eqx.is_array_like(g) and jnp.ndim(g) == 0:
        return _entrywise(jax.tree.map(lambda _: g, y), y, noise)
    elif jax.tree.structure(g) == jax.tree.structure(y):
        pairs = zip(jax.tree.leaves(g), jax.tree.leaves(y), strict=True)
        if all(jnp.shape(a) in ((), x.shape) for a, x in pairs):
            return _entrywise(g, y, noise)
        linear = _matrix(g, y) if noise is None else None
    if linear is None:
        raise ValueError(
            f"The diffusion gave shape {checks.shapes(g)} for a state of shape "
            f"{checks.shapes(y)}, with `noise={noise!r}`. Return the state's shape and "
            "say `noise`, or leave `noise` out and return a Lineax operator or an array "
            "with one more axis, for the Brownian motions."
        )
    return linear


class Diffusion(eqx.Module):
    """A user's function, as a vector field that a `ControlTerm` understands."""

    field: Field
    factor: Correlation | None  # of the correlation
    noise: str | None = eqx.field(static=True)
    has_calculus: bool = eqx.field(static=True)

    @jax.numpy_dtype_promotion("standard")
    def linear(self, t: Scalar, y: Tree, args: Args) -> Linear:
        y = jax.tree.map(jnp.asarray, y)
        linear = _read(self.field(t, y, args), y, self.noise)
        if (factor := self.factor) is None:
            return linear
        return Linear(linear.noise, eqx.Partial(_after_mixing, linear.apply, factor))

    @jax.numpy_dtype_promotion("standard")
    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        if not self.has_calculus and reads(
            lambda y: eqx.filter(self.field(t, y, args), eqx.is_array), y
        ):
            raise ValueError(
                "The diffusion reads the state, so the solution depends on the calculus, "
                "and none was given. Pass `calculus='ito'`, which is what Euler's method "
                "solves, or `calculus='stratonovich'`."
            )
        linear = self.linear(t, y, args)
        if linear.plain is not None:
            return linear.plain
        return operator_of(linear.apply, linear.noise)
