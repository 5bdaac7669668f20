"""What dense output keeps of a step whose terms hold many numbers.

Diffrax stores dense output step by step, and has no place for what all steps share. So a
network, a long signal or recorded noise would be copied for each. A step keeps a table of
a network's values instead, and its own stretch of the data. The choice goes by the sizes
of arrays alone, never by whether they are traced.
"""

import dataclasses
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
from .._diffrax.terms import ForwardingTerm, replace_terms
from .._sde.brackets import product_of
from .._sde.controls import zero_control
from .._sde.equation import Equation, Term, Terms
from .._sde.interval import Interval
from .._sde.noise import users_times
from .._util.trees import add, map_instances, size_of, subtract
from .._util.types import Args, Scalar, Tree
from .inside import Start, Tabulation, consistent, step_to

# A step keeps this many numbers of a term or a path as they are.
_FEW = 512
_CELLS = 4
_PARTS = 8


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
    return UnevenGrid(
        times=times,
        first=numbers,
        shape=path.shape,
        levy_area=path.levy_area,
        seed=path.seed,
        given=kind(*cells),
    )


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

    def shortened(path: AbstractLevyPath) -> AbstractLevyPath:
        return _excerpt(path, low, high) if size_of(path) > _FEW else path

    return map_instances(shortened, replace_terms(terms, cut), AbstractLevyPath)


class _Table(ForwardingTerm):
    """`term`, with a polynomial in time for its vector field."""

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

    def vf_prod(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Tree:
        return self.prod(self.vf(t, y, args), control)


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


@dataclasses.dataclass(frozen=True)
class _Tabulator:
    """Makes the tables of one step, which goes from `equation.y` to `y1`."""

    equation: Equation
    interval: Interval
    y1: Tree

    def is_heavy(self, part: Term) -> bool:
        """Whether a table of its values is smaller than the arrays that it reads."""
        equation = self.equation
        t = self.interval.start
        zero = {part: zero_control(part.original)}
        parameters = size_read(lambda: equation.vf_prod(t, equation.y, zero))
        if parameters <= _FEW:
            return False
        rows = 4 + equation.num_motions * self.reads_state_as_noise(part)
        table = jax.eval_shape(lambda: self._field(part, t, equation.y))
        return parameters > _FEW + rows * sum(x.size for x in jax.tree.leaves(table))

    def reads_state_as_noise(self, part: Term) -> bool:
        return part in self.equation.noises and part not in self.equation.additive

    def table(self, part: Term, term: Any) -> dfx.AbstractTerm:
        equation = self.equation
        interval = self.interval
        if type(term) is dfx.UnderdampedLangevinDriftTerm:
            ends = (term.grad_f(x, equation.args) for x, _ in (equation.y, self.y1))
            gradient = _ConstantGradient(_middle(*ends))
            return eqx.tree_at(lambda x: x.grad_f, term, gradient)
        a = self._field(part, interval.start, equation.y)
        if self.reads_state_as_noise(part):
            return _Table(term, [a])
        b = self._field(part, interval.at(0.5), _middle(equation.y, self.y1))
        c = self._field(part, interval.end, self.y1)
        slope = jax.tree.map(lambda a, b, c: 4 * b - 3 * a - c, a, b, c)
        curve = jax.tree.map(lambda a, b, c: 2 * (a - 2 * b + c), a, b, c)
        length = equation.direction * jnp.where(interval.h > 0, interval.h, 1)
        return _Table(term, [a, slope, curve], equation.direction * interval.t0, length)

    def slopes(self, part: Term) -> Tree:
        """Of a noise's vector field, along each column of the diffusion."""
        equation = self.equation
        t = self.interval.start
        product, zero = product_of(equation, equation.noises, t)
        _, along = jax.linearize(lambda y: self._field(part, t, y), equation.y)
        units = jnp.eye(zero.size, dtype=zero.dtype)
        return jax.vmap(lambda unit: along(product(equation.y, unit)))(units)

    def _field(self, part: Term, t: Scalar, y: Tree) -> Tree:
        value = part.original.vf(t * self.equation.direction, y, self.equation.args)
        return jax.tree.map(jnp.asarray, value)


def _may_be_tabled(equation: Equation, tabulation: Tabulation) -> list[Term]:
    """A table would lose what makes a flow stable."""
    if tabulation is Tabulation.NO_TERM:
        return []
    left_alone = equation.with_flows(equation.terms)
    if tabulation is Tabulation.NO_DRIFT:
        left_alone += equation.drifts
    return [part for part in equation.terms if part not in left_alone]


@jax.numpy_dtype_promotion("standard")
def compact(start: Start, interval: Interval, y1: Tree) -> tuple[Callable, Tree]:
    """A function `(data, interval, t)` for the solution inside a step, and its data."""
    terms = _with_own_data(start.terms, interval)
    start = start._replace(terms=terms, made_jump=jnp.asarray(start.made_jump))
    equation = Equation(terms, interval.t0, start.y, start.args)
    tabulator = _Tabulator(equation, interval, y1)
    candidates = _may_be_tabled(equation, start.solver.tabulation)
    heavy = set(filter(tabulator.is_heavy, candidates))
    if not heavy:
        return step_to, start
    # The noises that read the state are expanded together, or not at all.
    varying = set(filter(tabulator.reads_state_as_noise, equation.noises))
    varying = varying if heavy & varying else set()

    def tabled(place: int, term: dfx.AbstractTerm) -> dfx.AbstractTerm:
        part = equation.terms[place]
        return tabulator.table(part, term) if part in heavy | varying else term

    expansion = _Expansion(
        start._replace(terms=replace_terms(terms, tabled)),
        {part.place: tabulator.slopes(part) for part in varying},
        jax.tree.map(jnp.zeros_like, y1),
    )
    residual = subtract(y1, _expand_to(expansion, interval, interval.t1))
    return _expand_to, expansion._replace(residual=residual)
