"""Adds to a step the terms that neither time nor Brownian motion drives."""

from collections.abc import Callable

import jax

from .._terms.equation import Equation
from .._types import Tree
from .engine import Clock, Step
from .ode import add, magnitude, subtract


def with_signals(
    equation: Equation, clock: Clock, step: Callable[[Tree], Step], y0: Tree
) -> Step:
    """Puts `step` between the two halves of Heun's method for the signals.

    A jump does not shrink with the step, so each method has a limit of its own there.
    This one has Heun's. Each signal is read once, over the whole step.
    """
    controls = equation.signal_controls(clock.t0, clock.t1)
    flows = equation.with_flows(controls)
    halves = [(x, jax.tree.map(lambda c: c / 2, controls.pop(x))) for x in flows]

    y = y0
    for part, half in halves:
        y = equation.flow(part, clock.t0, y, half)
    first = equation.slope(clock.t0, y, controls)
    start = add(y, 1 / 2, first)
    inner = step(start)
    last = equation.slope(clock.t1, add(inner.y, 1 / 2, first), controls)
    y = add(inner.y, 1 / 2, last)
    for part, half in reversed(halves):
        y = equation.flow(part, clock.t1, y, half)

    if inner.error is None:
        return inner._replace(y=y)
    # The second part is how much it matters when, within the step, a signal moved.
    bend = jax.tree.map(lambda x: x / 2, subtract(last, first))
    timing = subtract(subtract(inner.y, start), subtract(step(y0).y, y0))
    return inner._replace(y=y, error=magnitude(inner.error, bend, timing))
