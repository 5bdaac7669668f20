"""Errors from fields that jump between the points that a step reads."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._sde.controls import zero_control
from ..._sde.equation import Controls, Equation, Increments, Term
from ..._sde.interval import Interval
from ..._sde.structure import structure_of
from ..._util.special import root
from ..._util.trees import (
    add,
    magnitude,
    root_sum_of_squares,
    scaled,
    subtract,
    where_finite,
)
from ..._util.types import Tree


def _difference(function: Callable[[float], Tree], order: int) -> Tree:
    """Over [0, 1]. It is as large as a jump at least, and small without one."""
    values = [function(i / order) for i in range(order + 1)]
    while len(values) > 1:
        values = [subtract(after, before) for before, after in itertools.pairwise(values)]
    return values[0]


def _difference_in_time(
    equation: Equation, interval: Interval, y: Tree, controls: Controls, *, order: int
) -> Tree:
    """Of the terms in `controls`, or `None` if none of them reads the time.

    Stages sample a field at a few times, and can all fall before a switch. This cannot.
    """
    controls = {term: x for term, x in controls.items() if equation.changes_in_time(term)}
    if not controls:
        return None
    return _difference(lambda x: equation.vf_prod(interval.at(x), y, controls), order)


def switches_in_time(
    equation: Equation, interval: Interval, increments: Increments, y: Tree
) -> list[Tree]:
    """What a switch in time costs the drift, and any noises that have `increments`."""
    noises = equation.by_term(increments) if increments else {}
    controls = [
        equation.drift_controls(interval.h / 4),
        {term: scaled(1 / 2, inc.W) for term, inc in noises.items()},
        {term: scaled(math.sqrt(3), inc.H) for term, inc in noises.items()},
    ]
    return [_difference_in_time(equation, interval, y, x, order=2) for x in controls]


def typical_noise(equation: Equation, interval: Interval) -> Controls:
    def of(term: Term) -> Tree:
        zeros = zero_control(term.original)
        return jax.tree.map(lambda x: x + root(interval.h).astype(x.dtype), zeros)

    return {term: of(term) for term in equation.noises}


def hidden_switches(equation: Equation, intervals: Interval, starts: Tree) -> Tree:
    """The error from switches in time over several steps, which lie on a first axis."""
    if not any(map(equation.changes_in_time, equation.drifts + equation.noises)):
        return None

    def of_step(interval: Interval, y: Tree) -> Tree:
        change = functools.partial(_difference_in_time, equation, interval, y, order=4)
        drift = equation.drift_controls(interval.h / 8)
        noise = typical_noise(equation, Interval(0.0, interval.h / 16))
        return magnitude(jax.tree.map(jnp.zeros_like, y), change(drift), change(noise))

    return jax.tree.map(root_sum_of_squares, jax.vmap(of_step)(intervals, starts))


def hidden_jumps(
    equation: Equation, intervals: Interval, starts: Tree, ends: Tree
) -> Tree:
    """The same for a diffusion that jumps between the first and last state of a step."""
    if equation.is_adjoint or equation.is_additive or not structure_of(equation).may_jump:
        return None

    def of_step(interval: Interval, y0: Tree, y1: Tree) -> Tree:
        noise = typical_noise(equation, interval)

        def along_line(share: float) -> Tree:
            return equation.vf_prod(
                interval.start, add(y0, share, subtract(y1, y0)), noise
            )

        return where_finite(_difference(along_line, order=4))

    return jax.tree.map(root_sum_of_squares, jax.vmap(of_step)(intervals, starts, ends))
