"""The engine: walks a splitting path, following a flow along each piece."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp

from .._pieces.outline import noise_of_pieces, outline
from .._terms.equation import Controls, Equation, Increments, Part
from .._types import Scalar, SplittingPath, Tree
from .compiler import settled
from .ode import EULER, RALSTON, RK4, Crossing, Method, cross, subtract

# Suzuki's weights, which make a symmetric composition of order 4.
_OUTER = 1 / (4 - 4 ** (1 / 3))
_SUZUKI = (_OUTER, _OUTER, 1 - 4 * _OUTER, _OUTER, _OUTER)


class Clock(eqx.Module):
    """The times of a step. A `length` is more exact than their difference.

    The flags change no value. They spare a loop of fixed steps the tracing of an error
    estimate, and one of small arrays the cost of `settled`.
    """

    t0: Scalar
    t1: Scalar
    length: Scalar | None = None
    needs_error: bool = eqx.field(default=True, static=True)
    is_wide: bool = eqx.field(default=True, static=True)

    @property
    def h(self) -> Scalar:
        return self.t1 - self.t0 if self.length is None else self.length

    def settled(self, tree: Tree) -> Tree:
        return settled(tree, self.t0) if self.is_wide else tree

    def at(self, share: Scalar) -> Scalar:
        """Never rounds past `t1`, which may be the last float before a jump."""
        t, is_end = self.t0 + share * self.h, abs(share - 1) < 1e-6
        if isinstance(share, float | int):
            return self.t1 if is_end else t
        return jnp.where(is_end, self.t1, t)


class Step(NamedTuple):
    """What a step gives. A `result` of `None` means that nothing can fail."""

    y: Tree
    error: Tree = None
    state: Any = None
    result: dfx.RESULTS | None = None


class Methods(NamedTuple):
    """How to cross each kind of piece where the terms bring no flow."""

    drift: Method = RALSTON
    noise: Method = RK4
    both: Method = RK4


class Piece(NamedTuple):
    """It begins at the share `start` of the step, and lasts `share` of it."""

    clock: Clock
    start: float
    share: float

    def time(self, r: Scalar) -> Scalar:
        return self.clock.at(self.start + r * self.share if self.share else self.start)


def _scaled(weight: float, control: Tree) -> Tree:
    return jax.tree.map(lambda x: weight * x, control)


def _compose(
    equation: Equation,
    method: Method,
    piece: Piece,
    y: Tree,
    controls: Controls,
    flows: Sequence[Part],
) -> Crossing:
    """Crosses a piece with the flows of the terms in `flows`, and `method` for the
    rest. Where there are several, it takes them in a symmetric order."""
    if not flows:
        if controls.keys() <= equation.additive:
            method = EULER  # A plain shift, and exact.
        return cross(method, lambda r, y: equation.slope(piece.time(r), y, controls), y)
    outer = flows[0]
    rest = {part: control for part, control in controls.items() if part != outer}
    if not rest:
        return Crossing(equation.flow(outer, piece.time(0), y, controls[outer]))
    half = _scaled(1 / 2, controls[outer])
    y = equation.flow(outer, piece.time(0), y, half)
    inner = _compose(equation, method, piece, y, rest, flows[1:])
    return Crossing(
        equation.flow(outer, piece.time(1 / 2), inner.y, half), None, inner.result
    )


def cross_piece(
    equation: Equation, methods: Methods, piece: Piece, noise: Controls, y: Tree
) -> Crossing:
    if piece.share:
        drift = equation.drift_controls(piece.share * piece.clock.h)
        if noise:
            return _compose(equation, methods.both, piece, y, drift | noise, [])
        flows = equation.with_flows(equation.drifts)
        return _compose(equation, methods.drift, piece, y, drift, flows)
    flows = equation.with_flows(noise)
    if len(noise) < 2 or not flows:
        return _compose(equation, methods.noise, piece, y, noise, flows)
    # Noises that share a path need not commute for the SDE to have order 1.5, so their
    # flows must be composed to the order of RK4.
    crossings = [Crossing(y)]
    for weight in _SUZUKI:
        shares = {part: _scaled(weight, control) for part, control in noise.items()}
        y = crossings[-1].y
        crossings.append(_compose(equation, methods.noise, piece, y, shares, flows))
    return Crossing(crossings[-1].y, None, first_failure([x.result for x in crossings]))


def walk(
    equation: Equation,
    methods: Methods,
    path: SplittingPath,
    increments: Increments,
    clock: Clock,
    y: Tree,
) -> list[Crossing]:
    """Walks `path` over one step, and returns the crossing of each piece."""
    shares, noisy, _ = outline(path)
    noises = {part: noise_of_pieces(path, inc) for part, inc in increments.items()}
    crossings, elapsed = [], 0.0
    for i, share in enumerate(shares):
        noise = {part: noises[part][i] for part in noises if noisy[i]}
        piece = Piece(clock, elapsed, share)
        crossings.append(cross_piece(equation, methods, piece, noise, y))
        y, elapsed = crossings[-1].y, elapsed + share
    return [*crossings[:-1], crossings[-1]._replace(y=clock.settled(y))]


def kink(equation: Equation, clock: Clock, y: Tree, controls: Controls) -> Tree:
    """The second difference in time of the terms in `controls`; `None` if it is zero.

    Stages sample a field at a few times, and can all fall before a switch. This cannot.
    """
    controls = {x: c for x, c in controls.items() if equation.changes_in_time(x)}
    if not controls:
        return None
    start, middle, end = (equation.slope(clock.at(r), y, controls) for r in (0, 1 / 2, 1))
    return subtract(subtract(end, middle), subtract(middle, start))


def switches(equation: Equation, increments: Increments, clock: Clock, y: Tree) -> list:
    """Errors from fields that change suddenly in time, which a method's own estimate
    misses when its noise is a plain shift."""
    W = {x: jax.tree.map(lambda w: w / 2, inc.W) for x, inc in increments.items()}
    H = {
        x: jax.tree.map(lambda a: math.sqrt(3) * a, inc.H)
        for x, inc in increments.items()
    }
    drift = equation.drift_controls(clock.h / 4)
    return [kink(equation, clock, y, controls) for controls in (drift, W, H)]


def first_failure(results: Sequence[dfx.RESULTS | None]) -> dfx.RESULTS | None:
    first = None
    for result in (x for x in reversed(results) if x is not None):
        later = result if first is None else first
        first = dfx.RESULTS.where(dfx.is_successful(result), later, result)
    return first


def outcome(crossings: Sequence[Crossing], error: Tree) -> Step:
    """The step that a walk made. If an inner solver failed, its error is infinite."""
    result = first_failure([x.result for x in crossings])
    if result is not None:
        failed = ~jnp.asarray(dfx.is_successful(result))
        error = jax.tree.map(lambda x: jnp.where(failed, jnp.inf, x), error)
    return Step(crossings[-1].y, error, None, result)
