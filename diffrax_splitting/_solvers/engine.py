"""The engine: walks a splitting path, following a flow along each piece."""

from collections.abc import Sequence
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp

from .._brownian.increments import LevyAreaWithSwing
from .._pieces.outline import noise_of_pieces, outline
from .._terms.equation import Controls, Equation
from .._types import Scalar, SplittingPath, Tree
from .ode import EULER, RALSTON, RK4, Crossing, Method, cross

Increments = dict[int, LevyAreaWithSwing]


class Methods(NamedTuple):
    """How to cross each kind of piece where the terms bring no flow."""

    drift: Method = RALSTON
    noise: Method = RK4
    both: Method = RK4
    # Following several noise terms in turn loses nothing only if they commute.
    compose_noise: bool = True


def _integrate(
    equation: Equation,
    method: Method,
    t: Scalar,
    duration: Scalar,
    y: Tree,
    controls: Controls,
) -> Crossing:
    def slope(r: Scalar, y: Tree) -> Tree:
        return equation.slope(t + r * duration, y, controls)

    return cross(method, slope, y)


def _follow(
    equation: Equation,
    method: Method,
    t: Scalar,
    duration: Scalar,
    y: Tree,
    controls: Controls,
    flows: Sequence[int],
) -> Crossing:
    """Crosses a piece with the flows of the terms in `flows`, and `method` for the
    rest. Where there are several, it takes them in a symmetric order."""
    if not flows:
        if controls.keys() <= equation.additive:
            method = EULER  # A plain shift, and exact.
        return _integrate(equation, method, t, duration, y, controls)
    outer = flows[0]
    rest = {i: control for i, control in controls.items() if i != outer}
    if not rest:
        return Crossing(equation.flow(outer, t, y, controls[outer]))
    half = jax.tree.map(lambda x: x / 2, controls[outer])
    y = equation.flow(outer, t, y, half)
    inner = _follow(equation, method, t, duration, y, rest, flows[1:])
    y = equation.flow(outer, t + duration / 2, inner.y, half)
    return Crossing(y, None, inner.result)


def cross_piece(
    equation: Equation,
    methods: Methods,
    t: Scalar,
    duration: Scalar | None,
    noise: Controls,
    y: Tree,
) -> Crossing:
    """Crosses the piece `(duration, noise)`, which starts at time `t`."""
    if duration is None:
        if not noise:
            return Crossing(y)
        flows = equation.with_flows(list(noise))
        if len(noise) > 1 and not methods.compose_noise:
            flows = []
        return _follow(equation, methods.noise, t, 0.0, y, noise, flows)
    drift = equation.drift_controls(duration)
    if noise:
        return _integrate(equation, methods.both, t, duration, y, drift | noise)
    flows = equation.with_flows(equation.drifts)
    return _follow(equation, methods.drift, t, duration, y, drift, flows)


def walk(
    equation: Equation,
    methods: Methods,
    path: SplittingPath,
    increments: Increments,
    t0: Scalar,
    t1: Scalar,
    y: Tree,
) -> list[Crossing]:
    """Walks `path` over one step, and returns the crossing of each piece."""
    shares, noisy, _ = outline(path)
    noises = {i: noise_of_pieces(path, inc) for i, inc in increments.items()}
    crossings, elapsed = [], 0.0
    for piece, share in enumerate(shares):
        # The path's own clock, which stands still on a piece of pure noise. It ends
        # on `t1` exactly, which may be the last float before a jump.
        t = t1 if abs(elapsed - 1) < 1e-9 else t0 + elapsed * (t1 - t0)
        noise = {i: noises[i][piece] for i in noises if noisy[piece]}
        duration = share * (t1 - t0) if share else None
        crossings.append(cross_piece(equation, methods, t, duration, noise, y))
        y, elapsed = crossings[-1].y, elapsed + share
    return crossings


def outcome(
    crossings: Sequence[Crossing], error: Tree
) -> tuple[Tree, dfx.RESULTS | None]:
    """An error estimate that reflects any failure of an inner solver, and the first."""
    results = [crossing.result for crossing in crossings if crossing.result is not None]
    if not results:
        return error, None
    first = results[-1]
    for result in reversed(results[:-1]):
        first = dfx.RESULTS.where(dfx.is_successful(result), first, result)
    failed = ~jnp.asarray(dfx.is_successful(first))
    return jax.tree.map(lambda x: jnp.where(failed, jnp.inf, x), error), first
