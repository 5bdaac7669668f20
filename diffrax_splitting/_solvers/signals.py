"""Adds to a step the terms that neither time nor Brownian motion drives."""

from collections.abc import Callable

import jax

from .._sde.equation import Equation
from .._sde.interval import Interval
from .._sde.step import Step
from .._util.trees import add, magnitude, subtract
from .._util.types import Tree


def with_signals(
    equation: Equation, interval: Interval, step: Callable[[Tree], Step], y0: Tree
) -> Step:
    """Puts `step` between the two halves of Heun's method for the signals.

    A jump does not shrink with the step, so each method has a limit of its own there.
    This one has Heun's. Each signal is read once, over the whole step.
    """
    controls = equation.signal_controls(interval)
    flows = equation.with_flows(controls)
    halves = [(x, jax.tree.map(lambda c: c / 2, controls.pop(x))) for x in flows]

    y = y0
    for term, half in halves:
        y = equation.flow(term, interval.start, y, half)
    first = equation.vf_prod(interval.start, y, controls)
    start = add(y, 1 / 2, first)
    inner = step(start)
    last = equation.vf_prod(interval.end, add(inner.y, 1 / 2, first), controls)
    y = add(inner.y, 1 / 2, last)
    for term, half in reversed(halves):
        y = equation.flow(term, interval.end, y, half)

    if inner.error is None or not interval.needs_error:
        return inner._replace(y=y)
    # The second part is how much it matters when, within the step, a signal moved.
    curvature = jax.tree.map(lambda x: x / 2, subtract(last, first))
    timing = subtract(subtract(inner.y, start), subtract(step(y0).y, y0))
    return inner._replace(y=y, error=magnitude(inner.error, curvature, timing))
