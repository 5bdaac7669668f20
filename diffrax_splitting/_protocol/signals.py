"""Adds to a step the terms that neither time nor Brownian motion drives."""

from collections.abc import Callable

import jax

from .._sde.equation import Equation
from .._sde.interval import Interval
from .._sde.step import Step
from .._util.trees import add, difference, magnitude, subtract
from .._util.types import Tree


def with_signals(
    equation: Equation, interval: Interval, step: Callable[[Tree], Step], y0: Tree
) -> Step:
    """Puts `step` between the two halves of Heun's method for the signals.

    A jump does not shrink with the step, so each method has a limit of its own there.
    This one has Heun's, and reads each signal once, over the whole step. A signal with a
    flow is read over each half of the step instead, so that no jump is cut in two.
    """
    flows = equation.with_flows(equation.signals)
    others = [term for term in equation.signals if term not in flows]
    controls = equation.signal_controls(interval, others)
    middle = interval.at(1 / 2)
    early = equation.signal_controls(Interval(interval.t0, middle), flows)
    late = equation.signal_controls(Interval(middle, interval.t1), flows)
    y = y0
    for term, half in early.items():
        y = equation.flow(term, interval.start, y, half)
    first = equation.vf_prod(interval.start, y, controls)
    start = add(y, 1 / 2, first)
    inner = step(start)
    last = equation.vf_prod(interval.end, add(inner.y, 1 / 2, first), controls)
    y = add(inner.y, 1 / 2, last)
    for term, half in reversed(late.items()):
        y = equation.flow(term, interval.end, y, half)

    if inner.error is None or not interval.needs_error:
        return inner._replace(y=y)
    # The second part is how much it matters when, within the step, a signal moved.
    curvature = jax.tree.map(lambda x: x / 2, subtract(last, first))
    timing = subtract(difference(inner.y, start), difference(step(y0).y, y0))
    return inner._replace(y=y, error=magnitude(inner.error, curvature, timing))
