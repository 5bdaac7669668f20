"""The engine: walks a splitting path, following a flow along each piece."""

from collections.abc import Sequence
from typing import NamedTuple

from .._sde.equation import Controls, Equation, Increments, Term
from .._sde.interval import Interval
from .._sde.step import Step, first_failure, infinite_if_failed
from .._util.trees import scaled
from .._util.types import Scalar, SplittingPath, Tree
from .ode import EULER, RALSTON, RK4, Method, PieceEnd, cross
from .outline import noise_of_pieces, outline

# Suzuki's weights, which make a symmetric composition of order 4.
_OUTER = 1 / (4 - 4 ** (1 / 3))
_SUZUKI = (_OUTER, _OUTER, 1 - 4 * _OUTER, _OUTER, _OUTER)


class Methods(NamedTuple):
    """How to cross each kind of piece where the terms bring no flow."""

    drift: Method = RALSTON
    noise: Method = RK4
    both: Method = RK4


class Piece(NamedTuple):
    """It begins at the share `start` of the step, and lasts `share` of it."""

    interval: Interval
    start: float
    share: float

    def time(self, r: Scalar) -> Scalar:
        return self.interval.at(self.start + r * self.share if self.share else self.start)


def _compose(
    equation: Equation,
    method: Method,
    piece: Piece,
    y: Tree,
    controls: Controls,
    flows: Sequence[Term],
) -> PieceEnd:
    """Crosses a piece with the flows of the terms in `flows`, and `method` for the
    rest. Where there are several, it takes them in a symmetric order."""
    if not flows:
        if controls.keys() <= equation.additive:
            method = EULER  # A plain shift, and exact.
        return cross(method, lambda r, y: equation.vf_prod(piece.time(r), y, controls), y)
    outer = flows[0]
    rest = {term: control for term, control in controls.items() if term != outer}
    if not rest:
        return PieceEnd(equation.flow(outer, piece.time(0), y, controls[outer]))
    half = scaled(1 / 2, controls[outer])
    y = equation.flow(outer, piece.time(0), y, half)
    inner = _compose(equation, method, piece, y, rest, flows[1:])
    return PieceEnd(
        equation.flow(outer, piece.time(1 / 2), inner.y, half), None, inner.result
    )


def cross_piece(
    equation: Equation, methods: Methods, piece: Piece, noise: Controls, y: Tree
) -> PieceEnd:
    if piece.share:
        drift = equation.drift_controls(piece.share * piece.interval.h)
        if noise:
            return _compose(equation, methods.both, piece, y, drift | noise, [])
        flows = equation.with_flows(equation.drifts)
        return _compose(equation, methods.drift, piece, y, drift, flows)
    flows = equation.with_flows(noise)
    if len(noise) < 2 or not flows:
        return _compose(equation, methods.noise, piece, y, noise, flows)
    # Noises that share a path need not commute for the SDE to have order 1.5, so their
    # flows must be composed to the order of RK4.
    ends = [PieceEnd(y)]
    for weight in _SUZUKI:
        shares = {term: scaled(weight, control) for term, control in noise.items()}
        y = ends[-1].y
        ends.append(_compose(equation, methods.noise, piece, y, shares, flows))
    return PieceEnd(ends[-1].y, None, first_failure([x.result for x in ends]))


def walk(
    equation: Equation,
    methods: Methods,
    path: SplittingPath,
    interval: Interval,
    increments: Increments,
    y: Tree,
) -> list[PieceEnd]:
    """Walks `path` over one step, and returns the end of each piece."""
    shares, noisy, _ = outline(path)
    noises = {
        term: noise_of_pieces(path, inc)
        for term, inc in equation.by_term(increments).items()
    }
    ends = []
    elapsed = 0.0
    for i, share in enumerate(shares):
        noise = {term: noises[term][i] for term in noises if noisy[i]}
        piece = Piece(interval, elapsed, share)
        ends.append(cross_piece(equation, methods, piece, noise, y))
        y = ends[-1].y
        elapsed = elapsed + share
    return ends


def step_of(ends: Sequence[PieceEnd], error: Tree) -> Step:
    """The step that a walk made."""
    result = first_failure([end.result for end in ends])
    return Step(ends[-1].y, infinite_if_failed(error, result), None, result)
