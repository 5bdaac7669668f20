"""Reads a splitting path: its fixed shape, and its pieces for a given increment."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analysis.dependence import is_reached
from .._brownian import coordinates
from .._brownian.increments import LevyAreaWithSwing
from .._util.checks import describe, is_traced
from .._util.types import SplittingPath, Tree

_EXAMPLE = "such as `lambda inc: [(0.5, 0), (0, inc.W), (0.5, 0)]`"


class Outline(NamedTuple):
    """What does not depend on the increment."""

    shares: tuple[float, ...]  # each piece's Δτ, as a share of the step
    noisy: tuple[bool, ...]  # whether it has a Δω
    reads: frozenset[str]  # of "W", "H", "K" and "n"

    def has_mixed_piece(self) -> bool:
        """Whether some piece moves in both time and noise."""
        return any(map(all, zip(self.shares, self.noisy, strict=True)))


def _is_zero(noise: object) -> bool:
    return noise is None or (isinstance(noise, int | float) and noise == 0)


def _checked_share(index: int, piece: Any) -> float:
    if not isinstance(piece, tuple | list) or len(piece) != 2:
        raise TypeError(
            f"Piece {index} of the splitting path must be a pair (Δτ, Δω); got "
            f"{eqx.tree_pformat(piece)}. A path is a function {_EXAMPLE}."
        )
    share, noise = piece
    is_number = eqx.is_array_like(share) and not is_traced(share)
    if not (is_number and np.ndim(share) == 0 and math.isfinite(share)):
        raise TypeError(
            f"Δτ of piece {index} of the splitting path must be a fixed number, the "
            f"piece's share of the step; got {describe(share)}. Write 0.5 rather than "
            "`inc.dt / 2`, and `math.sqrt` rather than `jnp.sqrt`."
        )
    if not (_is_zero(noise) or (eqx.is_array_like(noise) and jnp.ndim(noise) == 0)):
        raise TypeError(
            f"Δω of piece {index} of the splitting path must be a scalar, or 0; got "
            f"{eqx.tree_pformat(noise)}. A path sees one noise coordinate at a time."
        )
    return float(share)


def outline(path: SplittingPath) -> Outline:
    """Traces `path` once, and refuses it if it is malformed."""
    if not callable(path):
        raise TypeError(
            f"A splitting path must be a function, {_EXAMPLE}; got {path!r}. The "
            "paper's paths are in `diffrax_splitting.paths`."
        )
    shares = []
    noisy = []

    def trace(*fields: Array) -> list:
        pieces = path(LevyAreaWithSwing(*fields))
        if not isinstance(pieces, tuple | list) or not pieces:
            raise TypeError(
                "A splitting path must return a list of pieces (Δτ, Δω); got "
                f"{eqx.tree_pformat(pieces)}. A path is a function {_EXAMPLE}."
            )
        shares.extend(_checked_share(*item) for item in enumerate(pieces))
        noisy.extend(not _is_zero(noise) for _, noise in pieces)
        return [noise for _, noise in pieces]

    program = jax.make_jaxpr(trace)(*np.ones(5, jnp.result_type(float)))
    fields = ("dt", "W", "H", "K", "n")
    reads = frozenset(x for x in "WHKn" if is_reached(program, [x == y for y in fields]))
    return Outline(tuple(shares), tuple(noisy), reads)


def noise_of_pieces(path: SplittingPath, inc: LevyAreaWithSwing) -> list[Tree]:
    """Each piece's Δω, with the structure of `inc.W`."""

    def of_leaf(dt: Array, W: Array, H: Array, K: Array, n: Array) -> list[Array]:
        if jnp.iscomplexobj(W):
            w, h, k = map(coordinates.flatten, (W, H, K))
            pieces = of_leaf(dt, w, h, k, coordinates.flatten(n, signs=True))
            return [coordinates.unflatten(W, piece) for piece in pieces]

        def of_coordinate(*fields: Array) -> list[Array]:
            pieces = path(LevyAreaWithSwing(dt, *fields))
            return [jnp.asarray(0 if w is None else w, W.dtype) for _, w in pieces]

        # Coordinates stay independent by construction, as the order conditions ask.
        mapped = of_coordinate
        for _ in range(W.ndim):
            mapped = jax.vmap(mapped)
        return mapped(W, H, K, n)

    by_leaf = jax.tree.map(of_leaf, inc.dt, inc.W, inc.H, inc.K, inc.n)
    return jax.tree.transpose(jax.tree.structure(inc.W), None, by_leaf)
