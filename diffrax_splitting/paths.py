"""The splitting paths of Foster, dos Reis and Strange (arXiv:2210.17543, Section 4).

A path is a function from one coordinate of a Brownian increment to its pieces
`(Δτ, Δω)`. `Δτ` is a number: the piece's share of the step. `Δω` is the noise that
the piece adds, or `0`. Pass one to `PathSplitting`.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ._brownian.increments import LevyAreaWithSwing, sign
from ._util.types import Pieces

__all__ = [
    "HS1",
    "HS2",
    "HS2_cubic",
    "HS2_quadratic",
    "LT1",
    "LT2",
    "SO1",
    "SO2",
    "SO2_cubic",
    "SO2_quadratic",
    "SO2_smooth",
    "SO3",
    "SO4",
    "strang",
    "strang_ninomiya",
]


def LT1(inc: LevyAreaWithSwing) -> Pieces:
    """Lie–Trotter, drift first. Strong order 1; reads W."""
    return [(1, 0), (0, inc.W)]


def LT2(inc: LevyAreaWithSwing) -> Pieces:
    """Lie–Trotter, noise first. Strong order 1; reads W."""
    return [(0, inc.W), (1, 0)]


def strang(inc: LevyAreaWithSwing) -> Pieces:
    """Strang. Strong order 1; reads W."""
    return [(1 / 2, 0), (0, inc.W), (1 / 2, 0)]


def strang_ninomiya(inc: LevyAreaWithSwing) -> Pieces:
    """Strang around Ninomiya and Ninomiya's two pieces. Strong order 1; reads W, H."""
    # The paper has √2 times the bridge's midpoint. √6 H has the same law.
    spread = math.sqrt(6) * inc.H
    return [(1 / 2, 0), (0, inc.W / 2 + spread), (0, inc.W / 2 - spread), (1 / 2, 0)]


def HS1(inc: LevyAreaWithSwing) -> Pieces:
    """High order Strang, linear. Strong order 1.5; reads W, H."""
    edge = (3 - math.sqrt(3)) / 6
    spread = math.sqrt(3) * inc.H
    return [
        (edge, 0),
        (0, inc.W / 2 + spread),
        (1 - 2 * edge, 0),
        (0, inc.W / 2 - spread),
        (edge, 0),
    ]


def HS2(inc: LevyAreaWithSwing) -> Pieces:
    """High order Strang, non-linear. Strong order 1.5; reads W, H, n."""
    return _five_pieces(inc, _middle_given_swing(inc) / math.sqrt(3))


def HS2_cubic(inc: LevyAreaWithSwing) -> Pieces:
    """`HS2` with K in place of the swing. Strong order 1.5; reads W, H, K."""
    return _five_pieces(inc, _middle_given_K(inc) / math.sqrt(3))


def HS2_quadratic(inc: LevyAreaWithSwing) -> Pieces:
    """`HS2` without the swing. Strong order 1.5; reads W, H."""
    return _five_pieces(inc, _middle_given_H(inc) / math.sqrt(3))


def SO1(inc: LevyAreaWithSwing) -> Pieces:
    """Shifted ODE, linear. Strong order 1.5; reads W, H, n."""
    return _three_pieces(inc, inc.W - jnp.sqrt(inc.dt) * inc.n)


def SO2(inc: LevyAreaWithSwing) -> Pieces:
    """Shifted ODE, non-linear. Strong order 1.5; reads W, H, n."""
    return _three_pieces(inc, _middle_given_swing(inc))


def SO2_cubic(inc: LevyAreaWithSwing) -> Pieces:
    """`SO2` with K in place of the swing. Strong order 1.5; reads W, H, K."""
    return _three_pieces(inc, _middle_given_K(inc))


def SO2_quadratic(inc: LevyAreaWithSwing) -> Pieces:
    """`SO2` without the swing. Strong order 1.5; reads W, H."""
    return _three_pieces(inc, _middle_given_H(inc))


def SO2_smooth(inc: LevyAreaWithSwing) -> Pieces:
    """`SO1` with K in place of the swing, and so linear in the Brownian motion. Strong
    order 1.5; reads W, H, K."""
    return _three_pieces(inc, inc.W - math.sqrt(720) * inc.K)


def SO3(inc: LevyAreaWithSwing) -> Pieces:
    """Shifted ODE, for Euler's method. Strong order 1; reads W, H."""
    return [(0, inc.W / 2 + inc.H), (1, 0), (0, inc.W / 2 - inc.H)]


def SO4(inc: LevyAreaWithSwing) -> Pieces:
    """Shifted ODE, for Langevin dynamics. Strong order 1 otherwise; reads W, H, K."""
    return _three_pieces(inc, inc.W - 12 * inc.K)


def _three_pieces(inc: LevyAreaWithSwing, C: Array) -> Pieces:
    rest = (inc.W - C) / 2
    return [(0, rest + inc.H), (1, C), (0, rest - inc.H)]


def _five_pieces(inc: LevyAreaWithSwing, C: Array) -> Pieces:
    rest = (inc.W - C) / 2
    return [(0, rest + inc.H), (1 / 2, 0), (0, C), (1 / 2, 0), (0, rest - inc.H)]


def _middle_given_H(inc: LevyAreaWithSwing) -> Array:
    """C̃ for E[∫W² dt | W, H]."""
    return sign(inc.W) * jnp.sqrt(inc.W**2 + 12 / 5 * inc.H**2 + 4 / 5 * inc.dt)


def _middle_given_swing(inc: LevyAreaWithSwing) -> Array:
    """The paper's C̃, which makes the path's ∫ω² dτ equal E[∫W² dt | W, H, n]."""
    h = inc.dt
    W = inc.W
    H = inc.H
    tilt = 3 / math.sqrt(24 * math.pi) * jnp.sqrt(h) * inc.n
    return sign(W - tilt) * jnp.sqrt(W**2 + 12 / 5 * H**2 + 4 / 5 * h - 2 * tilt * W)


def _middle_given_K(inc: LevyAreaWithSwing) -> Array:
    """C̃ for E[∫W² dt | W, H, K]."""
    h = inc.dt
    H = inc.H
    K = inc.K
    tilted = inc.W - 12 * K
    square = tilted**2 + 12 / 5 * H**2 + 432 / 7 * K**2 + 18 / 35 * h
    return sign(tilted) * jnp.sqrt(square)
