"""One step of an ODE method across a piece, on which r runs from 0 to 1."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from .._types import Flag, Scalar, Tree

Slope = Callable[[Scalar, Tree], Tree]


class Tableau(NamedTuple):
    """An explicit Runge–Kutta method whose stages each use only the one before."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]


EULER = Tableau((0.0,), (1.0,))
RALSTON = Tableau((0.0, 2 / 3), (1 / 4, 3 / 4))
RK4 = Tableau((0.0, 1 / 2, 1 / 2, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))

Method = Tableau | dfx.AbstractSolver


class Crossing(NamedTuple):
    """The state after a piece. `bend` is its distance from Euler's, where known."""

    y: Tree
    bend: Tree = None
    result: dfx.RESULTS | None = None
    error: Tree = None  # an implicit solver's own estimate


def add(y: Tree, scale: Scalar, dy: Tree) -> Tree:
    return jax.tree.map(lambda x, dx: x + scale * dx, y, dy)


def subtract(y: Tree, other: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, y, other)


def where(condition: Flag | Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def dot(first: Tree, second: Tree) -> Array:
    products = jax.tree.map(lambda a, b: jnp.sum(jnp.conj(a) * b).real, first, second)
    return functools.reduce(jnp.add, jax.tree.leaves(products))


def magnitude(error: Tree, *others: Tree) -> Tree:
    """One error estimate from several, which must not cancel. Any other may be `None`."""
    others = tuple(x for x in others if x is not None)
    if not others:
        return error
    return jax.tree.map(
        lambda *xs: jnp.asarray(sum(map(abs, xs)), xs[0].dtype), error, *others
    )


def cross(method: Method, slope: Slope, y: Tree) -> Crossing:
    if not isinstance(method, Tableau):
        return _cross_with_diffrax(method, slope, y)
    first = k = slope(0.0, y)
    total = jax.tree.map(lambda x: method.weights[0] * x, k)
    for node, weight in zip(method.nodes[1:], method.weights[1:], strict=True):
        k = slope(node, add(y, node, k))
        total = add(total, weight, k)
    return Crossing(add(y, 1, total), subtract(total, first))


def with_bounded_stages(solver: Any) -> Any:
    """Gives a solver of Diffrax's the one kind of loop that both modes of autodiff can
    pass through."""
    has_stages = isinstance(solver, dfx.AbstractRungeKutta | dfx.AbstractSRK)
    if not has_stages or solver.scan_kind is not None:
        return solver
    return eqx.tree_at(
        lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None
    )


def _standalone(solver: Any, eps: float) -> dfx.AbstractSolver:
    """Fills in the settings that `diffeqsolve` and its adjoint would."""
    solver = with_bounded_stages(solver)
    if isinstance(solver, dfx.AbstractImplicitSolver):
        defaults = {"rtol": eps**0.5, "atol": eps**0.5, "norm": optx.max_norm}
        for name, default in defaults.items():
            value = getattr(solver.root_finder, name)
            if not (eqx.is_array_like(value) or callable(value)):
                solver = eqx.tree_at(
                    lambda s, name=name: getattr(s.root_finder, name), solver, default
                )
    return solver


def _cross_with_diffrax(solver: dfx.AbstractSolver, slope: Slope, y: Tree) -> Crossing:
    precision = max(map(jnp.finfo, jax.tree.leaves(y)), key=lambda info: info.eps)
    solver = _standalone(solver, float(precision.eps))
    term = dfx.ODETerm(lambda r, y, args: slope(r, y))
    start, end = jnp.zeros((), precision.dtype), jnp.ones((), precision.dtype)
    state = solver.init(term, start, end, y, None)
    y, error, _, _, result = solver.step(term, start, end, y, None, state, False)
    is_implicit = isinstance(solver, dfx.AbstractImplicitSolver)
    return Crossing(y, None, result, error if is_implicit else None)
