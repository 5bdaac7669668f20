"""How a step is taken again to a time inside it, and what is kept for doing so later."""

from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array

from .._brownian import coordinates
from .._brownian.motion import LevyGrid
from .._jaxprs import prune
from .._stepping.engine import Clock
from .._stepping.ode import add, subtract
from .._terms.brackets import product_of
from .._terms.controls import zero_control
from .._terms.equation import Equation, Part, Terms
from .._terms.linear import LinearDrift
from .._terms.seam import replace_terms
from .._types import Args, Scalar, Tree
from .interpolation import Inside, Start

# A term's parameters are kept for every step if they exceed its table by no more.
_FEW = 128


def _is_unsafe(x: Any) -> bool:
    return isinstance(x, dfx.UnsafeBrownianPath)


def _consistent(terms: dfx.AbstractTerm, clock: Clock) -> dfx.AbstractTerm:
    """Replaces each `UnsafeBrownianPath` with a bridge across what it gave the step."""
    if not any(map(_is_unsafe, jax.tree.leaves(terms, _is_unsafe))):
        return terms
    low, high = Terms(terms).interval(*clock)
    high = jnp.where(high > low, high, low + 1 + abs(low))

    def bridge(path: dfx.UnsafeBrownianPath) -> LevyGrid:
        inc, key = path.evaluate(low, high, use_levy=True), path.key
        for word in lax.bitcast_convert_type(low, jnp.uint32).ravel():
            key = jr.fold_in(key, word)
        cell = {x: getattr(inc, x, None) for x in "WHK"}
        cell = jax.tree.map(lambda x: x[None], cell)
        return LevyGrid.from_increments(
            low, high, key=key, levy_area=path.levy_area, **cell
        )

    return jax.tree.map(
        lambda x: bridge(x) if _is_unsafe(x) else x, terms, is_leaf=_is_unsafe
    )


def step_to(start: Start, clock: Clock, t: Scalar) -> Tree:
    solver, terms, y, args, state, made_jump = start
    terms = _consistent(terms, clock)
    return solver._advance(terms, clock.t0, t, y, args, state, made_jump).y  # pyright: ignore


class _Constant(dfx.AbstractTerm):
    """`term` with its vector field held at `value`."""

    term: dfx.AbstractTerm
    value: Tree

    def vf(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return self.value

    def contr(self, t0: Scalar, t1: Scalar, **kwargs: Any) -> Tree:
        return self.term.contr(t0, t1, **kwargs)

    def prod(self, vf: Tree, control: Tree) -> Tree:
        return self.term.prod(vf, control)


class _ConstantGradient(eqx.Module):
    value: Tree

    def __call__(self, x: Tree, args: Args) -> Tree:
        return self.value


class _Expansion(NamedTuple):
    """A step with tables in place of its networks. Its local error is of order 1.5."""

    start: Start
    slopes: dict[int, Tree]  # by a noise's place: its vector field along each column
    residual: Tree  # what it misses at the step's end


def _expand_to(expansion: _Expansion, clock: Clock, t: Scalar) -> Tree:
    start, slopes, residual = expansion
    if slopes:
        # Milstein's term: each diffusion is taken at half the noise's own displacement.
        kinds = Terms(_consistent(start.terms, clock))
        increments = kinds.increments(clock.t0, t, {"W"})
        half = coordinates.flatten([inc.W for inc in increments.values()]) / 2

        def moved(place: int, term: Any) -> dfx.AbstractTerm:
            if place not in slopes:
                return term
            shift = jax.tree.map(
                lambda x: jnp.tensordot(half.astype(x.dtype), x, 1), slopes[place]
            )
            return _Constant(term.term, add(term.value, 1, shift))

        start = start._replace(terms=replace_terms(start.terms, moved))
    share = (t - clock.t0) / jnp.where(clock.h > 0, clock.h, 1)
    y = step_to(start, clock, t)
    return jax.tree.map(lambda a, b: a + (share * b).astype(a.dtype), y, residual)


def _size(tree: Tree) -> int:
    return sum(x.size for x in jax.tree.leaves(tree))


@jax.numpy_dtype_promotion("standard")
def compact(start: Start, clock: Clock, y1: Tree) -> tuple[Inside, Any]:
    """What to keep of a step: its terms, but tables for those with many parameters."""
    start = start._replace(made_jump=jnp.asarray(start.made_jump))
    equation = Equation(start.terms, clock.t0, start.y, start.args)
    columns = coordinates.count([zero_control(x.term) for x in equation.noises])

    def field(part: Part, t: Scalar, y: Tree) -> Tree:
        return jax.tree.map(
            jnp.asarray, part.term.vf(t * equation.direction, y, start.args)
        )

    def is_heavy(part: Part) -> bool:
        def product(data: Any, t: Scalar, y: Tree) -> Tree:
            return data[0].vf_prod(t, y, data[1], zero_control(part.term))

        parameters = _size(prune(product, (part.term, start.args), clock.t0, start.y)[1])
        if parameters <= _FEW or isinstance(part.field, LinearDrift):
            return False
        rows = 4 if part.is_drift or part in equation.additive else 4 + columns
        table = jax.eval_shape(lambda: field(part, clock.t0, start.y))
        return parameters > _FEW + rows * _size(table)

    heavy = set(filter(is_heavy, equation.drifts + equation.noises))
    if not heavy or equation.is_ito:  # A model's solver needs the model's own terms.
        return step_to, start
    varying = set(equation.noises) - equation.additive
    varying = varying if heavy & varying else set()

    def constant(place: int, term: Any) -> dfx.AbstractTerm:
        part = equation.parts[place]
        if part not in heavy | varying:
            return term
        if type(term) is dfx.UnderdampedLangevinDriftTerm:
            ends = (term.grad_f(x, start.args) for x, _ in (start.y, y1))
            return eqx.tree_at(
                lambda x: x.grad_f, term, _ConstantGradient(_middle(*ends))
            )
        value = field(part, clock.t0, start.y)
        if part.is_drift:
            value = _middle(value, field(part, clock.t1, y1))
        return _Constant(term, value)

    def slope(part: Part) -> Tree:
        product, zero = product_of(equation, equation.noises, clock.t0)

        def along(unit: Array) -> Tree:
            direction = product(start.y, unit)
            return jax.jvp(lambda y: field(part, clock.t0, y), (start.y,), (direction,))[
                1
            ]

        return jax.vmap(along)(jnp.eye(columns, dtype=zero.dtype))

    expansion = _Expansion(
        start._replace(terms=replace_terms(start.terms, constant)),
        {part.place: slope(part) for part in varying},
        jax.tree.map(jnp.zeros_like, y1),
    )
    residual = subtract(y1, _expand_to(expansion, clock, clock.t1))
    return _expand_to, expansion._replace(residual=residual)


def _middle(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: (a + b) / 2, first, second)
