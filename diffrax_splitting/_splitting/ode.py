"""One step of an ODE method across a piece, on which r runs from 0 to 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx

from .._util.trees import add, scaled, subtract
from .._util.types import Scalar, Tree

Slope = Callable[[Scalar, Tree], Tree]


class Tableau(NamedTuple):
    """An explicit Runge–Kutta method whose stages each use only the one before."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]


EULER = Tableau((0.0,), (1.0,))
RALSTON = Tableau((0.0, 2 / 3), (1 / 4, 3 / 4))
RK4 = Tableau((0.0, 1 / 2, 1 / 2, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))

Method = Tableau | dfx.AbstractSolver


class PieceEnd(NamedTuple):
    """The state after a piece. `curvature` is its distance from Euler's, where known."""

    y: Tree
    curvature: Tree = None
    result: dfx.RESULTS | None = None
    error: Tree = None  # an implicit solver's own estimate


def cross(method: Method, slope: Slope, y: Tree) -> PieceEnd:
    if not isinstance(method, Tableau):
        return _cross_with_diffrax(method, slope, y)
    slopes = [slope(0.0, y)]
    total = scaled(method.weights[0], slopes[0])
    for node, weight in zip(method.nodes[1:], method.weights[1:], strict=True):
        k = slope(node, add(y, node, slopes[-1]))
        slopes.append(k)
        total = add(total, weight, k)
    return PieceEnd(add(y, 1, total), subtract(total, slopes[0]))


def with_bounded_stages(solver: Any) -> Any:
    """Gives one of Diffrax's solvers a loop that both modes of autodiff can pass."""
    has_stages = isinstance(solver, dfx.AbstractRungeKutta | dfx.AbstractSRK)
    if not has_stages or solver.scan_kind is not None:
        return solver
    return eqx.tree_at(
        lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None
    )


def _precision(y: Tree) -> Any:
    """That of the least precise array of the state."""
    return max(map(jnp.finfo, jax.tree.leaves(y)), key=lambda info: info.eps)


def standalone(solver: Any, y: Tree) -> dfx.AbstractSolver:
    """Fills in the settings that `diffeqsolve` and its adjoint would."""
    if isinstance(solver, dfx.AbstractWrappedSolver):
        return eqx.tree_at(lambda x: x.solver, solver, standalone(solver.solver, y))
    solver = with_bounded_stages(solver)
    if isinstance(solver, dfx.AbstractImplicitSolver):
        tolerance = float(_precision(y).eps) ** 0.5
        defaults = {"rtol": tolerance, "atol": tolerance, "norm": optx.max_norm}
        for name, default in defaults.items():
            value = getattr(solver.root_finder, name)
            if not (eqx.is_array_like(value) or callable(value)):
                solver = eqx.tree_at(
                    lambda s, name=name: getattr(s.root_finder, name), solver, default
                )
    return solver


def _cross_with_diffrax(solver: dfx.AbstractSolver, slope: Slope, y: Tree) -> PieceEnd:
    precision = _precision(y)
    solver = standalone(solver, y)
    term = dfx.ODETerm(lambda r, y, args: slope(r, y))
    start = jnp.zeros((), precision.dtype)
    end = jnp.ones((), precision.dtype)
    state = solver.init(term, start, end, y, None)
    y, error, _, _, result = solver.step(term, start, end, y, None, state, False)
    is_implicit = isinstance(solver, dfx.AbstractImplicitSolver)
    return PieceEnd(y, None, result, error if is_implicit else None)
