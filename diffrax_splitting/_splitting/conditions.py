"""Checks a splitting path against the order conditions of the paper."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from .._brownian.increments import SCALES, LevyAreaWithSwing
from .._util.types import SplittingPath
from .outline import noise_of_pieces, outline

# Relative to the size of each integral; loose enough for float32.
_TOLERANCE = 1e-5
# Two lengths expose a term with the wrong power of h.
_STEPS = (1.0, 0.3)


@dataclasses.dataclass(frozen=True)
class OrderConditions:
    """Which conditions of Foster, dos Reis and Strange (arXiv:2210.17543) a path meets.

    Attributes:
        increment: The pieces add up to (h, W).
        time_integral: ∫ω dτ equals ∫W dt.
        second_moment: E ∫ω² dτ equals h²/2.
        cross_terms: The iterated integrals of time and two different coordinates have
            mean zero.

    Example:
        ```python
        assert not dsp.order_conditions(dsp.paths.strang).time_integral
        ```
    """

    increment: bool
    time_integral: bool
    second_moment: bool
    cross_terms: bool

    @property
    def strong_order(self) -> float:
        """For commutative noise: 1.5, 1, or 0 if the method does not converge."""
        if not self.increment:
            return 0.0
        high = self.time_integral and self.second_moment and self.cross_terms
        return 1.5 if high else 1.0


def _quadrature(degree: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Nodes and weights for (W, H, K, n) over a unit step."""
    x, w = np.polynomial.hermite_e.hermegauss(degree)
    w = w / w.sum()
    W, H, K = np.meshgrid(*(scale * x for scale in SCALES), indexing="ij")
    weights = np.einsum("i,j,k->ijk", w, w, w)
    # The swing is the sign of 15K/4 plus an independent normal.
    tilt = 3.75 * K * math.sqrt(768 / 2)
    positive = (1 + np.vectorize(math.erf)(tilt)) / 2
    nodes = [np.tile(field.ravel(), 2) for field in (W, H, K)]
    swing = np.repeat([1.0, -1.0], W.size)
    both = np.concatenate([weights * positive, weights * (1 - positive)]).ravel()
    return [*nodes, swing], both


def _integrals(shares: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∫ω dτ and ∫ω² dτ over a unit step, from pieces on the first axis."""
    middle = np.cumsum(noise, axis=0) - noise / 2
    return shares @ middle, shares @ (middle**2 + noise**2 / 12)


def _defects(path: SplittingPath, h: float, degree: int) -> np.ndarray:
    """How far each of the four conditions is from holding."""
    shares = np.array(outline(path).shares)
    (W, H, K, n), weights = _quadrature(degree)
    fields = (h, *(math.sqrt(h) * x for x in (W, H, K)), n)
    inc = LevyAreaWithSwing(*(np.asarray(x, jnp.result_type(float)) for x in fields))
    # Compiling ahead of time gives numbers even inside someone else's `jit`.
    pieces = jax.jit(lambda inc: noise_of_pieces(path, inc)).lower(inc).compile()(inc)
    noise = np.array(pieces, np.float64) / math.sqrt(h)

    first, second = _integrals(shares, noise)
    # Coordinates are independent, so each cross term is ∫m² dτ for the mean path m.
    _, [cross] = _integrals(shares, noise @ weights[:, None])
    increment = abs(shares.sum() - 1) + np.abs(noise.sum(axis=0) - W).max()
    time_integral = np.abs(first - (W / 2 + H)).max()
    return np.array([increment, time_integral, second @ weights - 1 / 2, cross])


def order_conditions(path: SplittingPath) -> OrderConditions:
    """Tells which of the paper's order conditions `path` meets, and so its order.

    The first two are checked pointwise and the means by Gauss–Hermite quadrature, to
    1e-5 or to the quadrature's own error. It takes a fraction of a second. The
    conditions are those of Foster, dos Reis and Strange (arXiv:2210.17543), Section 3.4.

    Args:
        path: A function from an increment to pieces, like those in
            `diffrax_splitting.paths`.

    Example:
        ```python
        assert dsp.order_conditions(dsp.paths.HS1).strong_order == 1.5
        ```
    """
    holds = np.ones(4, bool)
    for h in _STEPS:
        rough = _defects(path, h, 16)
        fine = _defects(path, h, 32)
        quadrature_error = np.abs(fine - rough) * [0, 0, 2, 2]
        holds &= np.abs(fine) <= _TOLERANCE + quadrature_error
    return OrderConditions(*holds.tolist())
