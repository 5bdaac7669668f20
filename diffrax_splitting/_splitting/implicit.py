"""The shifted ODE with an implicit solver, for a stiff drift and additive noise.

A shift throws a stiff component far off its slow manifold, from where the solver's
iterations fail or find another branch. So where the step is stiff the shifts fade, and
their noise joins the middle piece, in which the drift holds it.
"""

import jax
import jax.numpy as jnp

from .._brownian.increments import LevyAreaWithSwing
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.step import Step
from .._util.trees import dot, magnitude
from .._util.types import Pieces, SplittingPath, Tree
from .outline import noise_of_pieces
from .walk import Methods, step_of, walk


def faded_step(
    equation: Equation,
    methods: Methods,
    path: SplittingPath,
    interval: Interval,
    increments: Increments,
    y0: Tree,
) -> Step:
    """One step along a path of three pieces, whose middle one has all the time."""
    middle = {
        term: noise_of_pieces(path, inc)[1]
        for term, inc in equation.by_term(increments).items()
    }
    kick = equation.vf_prod(interval.start, y0, middle)
    drift = equation.drift_controls(interval.h)
    _, response = jax.jvp(
        lambda y: equation.vf_prod(interval.start, y, drift), (y0,), (kick,)
    )
    size = dot(kick, kick)
    stiffness = dot(response, response) / jnp.where(size > 0, size, 1)  # (λh)²
    kept = 1 / (1 + stiffness)

    def faded(inc: LevyAreaWithSwing) -> Pieces:
        (_, first), _, (_, last) = path(inc)
        first = kept * first
        last = kept * last
        return [(0, first), (1, inc.W - first - last), (0, last)]

    ends = walk(equation, methods, faded, interval, increments, y0)
    # A stiff component then lacks its own fluctuation, which is about this large.
    lost = (1 - kept) / 2 / (1 + stiffness) ** (1 / 4)
    error = magnitude(ends[1].error, jax.tree.map(lambda x: lost * x, kick))
    return step_of(ends, error)
