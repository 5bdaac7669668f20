"""What dense output keeps of a step whose terms hold many numbers.

Diffrax stores dense output step by step, and has no place for what all steps share. So a
network, a long signal or recorded noise would be copied for each. A step keeps a table of
a network's values instead, and its own stretch of the data. The choice goes by the sizes
of arrays alone, never by whether they are traced.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._analysis.dependence import size_read
from .._brownian import coordinates
from .._brownian.base import AbstractLevyPath
from .._brownian.increments import Sampled, Span
from .._brownian.uneven import UnevenGrid
from .._diffrax.terms import replace_terms
from .._sde.brackets import product_of
from .._sde.controls import zero_control
from .._sde.equation import Equation, Term, Terms
from .._sde.interval import Interval
from .._sde.noise import users_times
from .._util.trees import add, size_of, subtract
from .._util.types import Args, Scalar, Tree
from .inside import Start, consistent, step_to

# A step keeps this many numbers of a term or a path as they are.
_FEW = 512
_CELLS = 4
_PARTS = 8


def _is_long(x: object) -> bool:
    return isinstance(x, AbstractLevyPath) and size_of(x) > _FEW


def _excerpt(path: AbstractLevyPath, low: Array, high: Array) -> UnevenGrid:
    """The cells that a step meets. More than a few are merged, and then right in law."""
    first = jnp.floor(path.position_of(low)[0])
    last = jnp.ceil(path.position_of(high)[0])
    stride = jnp.maximum(jnp.ceil((last - first) / _CELLS), 1)
    steps = jnp.arange(_CELLS + 1, dtype=first.dtype)
    edges = jnp.minimum(first + stride * steps, jnp.maximum(last, first + 1))
    times = jnp.minimum(jax.vmap(path.time_at)(edges)[0], path.t1)
    cells = jax.vmap(lambda s, t: Span(*path.coordinates_over(s, t, "WHK")[1]))(
        times[:-1], times[1:]
    )
    numbers = (first + jnp.ceil((edges - first) / stride)).astype(jnp.int32)
    kind = Span if path.is_data else Sampled
    return UnevenGrid(times, numbers, path.shape, path.levy_area, path.seed, kind(*cells))


class _Stretch(dfx.AbstractPath):
    """A signal over one step, as straight lines."""

    t0: Array
    t1: Array
    parts: Tree

    def evaluate(self, t0: Scalar, t1: Any = None, left: bool = True) -> Tree:
        def reached(t: Scalar) -> Array:
            share = (t - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            return jnp.clip(share * _PARTS - jnp.arange(_PARTS), 0, 1)

        weights = reached(t1) - reached(t0)
        return jax.tree.map(
            lambda x: jnp.tensordot(weights, x, 1, precision="highest"), self.parts
        )


def _with_own_data(terms: dfx.AbstractTerm, interval: Interval) -> dfx.AbstractTerm:
    kinds = Terms(terms)
    low, high = users_times(interval, kinds.direction)

    def cut(place: int, term: Any) -> dfx.AbstractTerm:
        is_plain = kinds.terms[place] in kinds.signals and type(term) is dfx.ControlTerm
        if not is_plain or size_read(lambda: term.contr(low, high)) <= _FEW:
            return term
        times = jnp.linspace(low, high, _PARTS + 1)
        stretch = _Stretch(low, high, jax.vmap(term.contr)(times[:-1], times[1:]))
        return dfx.ControlTerm(term.vector_field, stretch)

    return jax.tree.map(
        lambda x: _excerpt(x, low, high) if _is_long(x) else x,
        replace_terms(terms, cut),
        is_leaf=_is_long,
    )


class _Table(dfx.AbstractTerm):
    """`term`, with a polynomial in time for its vector field."""

    term: dfx.AbstractTerm
    coefficients: list[Tree]
    start: Scalar = 0.0
    length: Scalar = 1.0

    def vf(self, t: Scalar, y: Tree, args: Args) -> Tree:
        share = (t - self.start) / self.length
        *rest, total = self.coefficients
        for coefficient in reversed(rest):
            total = jax.tree.map(
                lambda a, b: a + (share * b).astype(a.dtype), coefficient, total
            )
        return total

    def contr(self, t0: Scalar, t1: Scalar, **kwargs: object) -> Tree:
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


def _expand_to(expansion: _Expansion, interval: Interval, t: Scalar) -> Tree:
    start, slopes, residual = expansion
    if slopes:
        # Milstein's term: each diffusion is taken at half the noise's own displacement.
        kinds = Terms(consistent(start.terms, interval))
        increments = kinds.increments(Interval(interval.t0, t), {"W"})
        half = coordinates.flatten([inc.W for inc in increments]) / 2

        def moved(place: int, term: Any) -> dfx.AbstractTerm:
            if place not in slopes:
                return term
            shift = jax.tree.map(
                lambda x: jnp.tensordot(half.astype(x.dtype), x, 1, precision="highest"),
                slopes[place],
            )
            return _Table(term.term, [add(term.coefficients[0], 1, shift)])

        start = start._replace(terms=replace_terms(start.terms, moved))
    share = (t - interval.t0) / jnp.where(interval.h > 0, interval.h, 1)
    y = step_to(start, interval, t)
    return jax.tree.map(lambda a, b: a + (share * b).astype(a.dtype), y, residual)


def _middle(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: (a + b) / 2, first, second)


@jax.numpy_dtype_promotion("standard")
def compact(start: Start, interval: Interval, y1: Tree) -> tuple[Callable, Tree]:
    """A function `(data, interval, t)` for the solution inside a step, and its data."""
    terms = _with_own_data(start.terms, interval)
    made_jump = jnp.asarray(start.made_jump)
    start = start._replace(terms=terms, made_jump=made_jump)
    equation = Equation(terms, interval.t0, start.y, start.args)
    columns = coordinates.count([zero_control(x.original) for x in equation.noises])
    is_stiff = start.solver.has_drift_solver

    def field(part: Term, t: Scalar, y: Tree) -> Tree:
        value = part.original.vf(t * equation.direction, y, start.args)
        return jax.tree.map(jnp.asarray, value)

    def is_heavy(part: Term) -> bool:
        # A table would lose what makes a flow or an implicit solver stable.
        if equation.with_flows([part]) or (is_stiff and part.is_drift):
            return False
        zero = {part: zero_control(part.original)}
        parameters = size_read(lambda: equation.vf_prod(interval.start, start.y, zero))
        if parameters <= _FEW:
            return False
        rows = 4 + columns * (part in equation.noises and part not in equation.additive)
        table = jax.eval_shape(lambda: field(part, interval.start, start.y))
        return parameters > _FEW + rows * sum(x.size for x in jax.tree.leaves(table))

    heavy = set(filter(is_heavy, equation.terms)) if start.solver.takes_tables else set()
    if not heavy:
        return step_to, start
    varying = set(equation.noises) - equation.additive
    varying = varying if heavy & varying else set()

    def tabled(place: int, term: Any) -> dfx.AbstractTerm:
        part = equation.terms[place]
        if part not in heavy | varying:
            return term
        if type(term) is dfx.UnderdampedLangevinDriftTerm:
            ends = (term.grad_f(x, start.args) for x, _ in (start.y, y1))
            return eqx.tree_at(
                lambda x: x.grad_f, term, _ConstantGradient(_middle(*ends))
            )
        a = field(part, interval.start, start.y)
        if part in equation.noises and part not in equation.additive:
            return _Table(term, [a])
        b = field(part, interval.at(0.5), _middle(start.y, y1))
        c = field(part, interval.end, y1)
        slope = jax.tree.map(lambda a, b, c: 4 * b - 3 * a - c, a, b, c)
        curve = jax.tree.map(lambda a, b, c: 2 * (a - 2 * b + c), a, b, c)
        length = equation.direction * jnp.where(interval.h > 0, interval.h, 1)
        return _Table(term, [a, slope, curve], equation.direction * interval.t0, length)

    def slope(part: Term) -> Tree:
        product, zero = product_of(equation, equation.noises, interval.start)
        _, along = jax.linearize(lambda y: field(part, interval.start, y), start.y)
        return jax.vmap(lambda unit: along(product(start.y, unit)))(
            jnp.eye(columns, dtype=zero.dtype)
        )

    expansion = _Expansion(
        start._replace(terms=replace_terms(terms, tabled)),
        {part.place: slope(part) for part in varying},
        jax.tree.map(jnp.zeros_like, y1),
    )
    residual = subtract(y1, _expand_to(expansion, interval, interval.t1))
    return _expand_to, expansion._replace(residual=residual)
