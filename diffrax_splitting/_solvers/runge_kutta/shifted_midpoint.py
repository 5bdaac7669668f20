"""The shifted midpoint rule: one evaluation of each field in a step."""

from collections.abc import Set
from typing import ClassVar, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._protocol.method import AbstractMethod
from ..._protocol.stepper import Orders
from ..._sde.equation import Equation, Increments
from ..._sde.interval import ABRUPT_GROWTH, Interval
from ..._sde.kl import HeldDiffusion, held_diffusion
from ..._sde.noise import Available
from ..._sde.step import Staleness, Step, renewed_if
from ..._util.trees import add, magnitude, subtract, total
from ..._util.types import Tree
from ..engines.discontinuities import switches_in_time
from .ito_differences import ItoExpansion


class LastDrift(NamedTuple):
    rate: Tree  # f′
    h: Array  # of the step that found it


class ShiftedMidpoint(AbstractMethod, dfx.AbstractItoSolver, dfx.AbstractAdaptiveSolver):
    """The solver for training: it evaluates the drift and the diffusion once a step.

    It solves Itô SDEs with any noise, and additive noise in either sense. With f′ the
    drift that the last step found, a step is

        m = y + f′ h / 2
        G = g(t + h / 2, m)
        y₁ = y + f(t + h / 2, m + G (W / 2 + H)) h + G W

    So it costs about as much as Euler's method, and has the right law wherever that has.
    It has order 2 without noise, strong order 1 with additive noise and otherwise 0.5,
    and weak order 1. It reads W, and H if the Brownian path has it.

    It is stable only while λh < 1 for a drift -λy, where Euler's method allows 2. The
    drift is evaluated once more at the start, and after an `after_step` or a jump.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, steps=8, solver=dsp.ShiftedMidpoint())
        ```
    """

    orders: ClassVar = Orders(ode=2, strong=0.5, error=1.0, ode_error=2.0)

    def noise_fields(self, available: Available) -> Set[str]:
        return {"W"} | ({"H"} & available.fields)

    def trusts_own_estimate(self, equation: Equation) -> bool:
        # Without Milstein's term, steps that are chosen by their noise change the limit.
        return not equation.is_additive

    def initial_state(self, equation: Equation, interval: Interval) -> LastDrift:
        return _at_start(equation, interval, equation.y)

    def renewed_state(
        self, equation: Equation, interval: Interval, start: Step, staleness: Staleness
    ) -> LastDrift:
        # If only the fields have changed, the old drift costs one step an error of order
        # h², which is no more than that of the whole solve.
        return renewed_if(
            staleness.has_moved,
            lambda: _at_start(equation, interval, start.y),
            start.state,
        )

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        y0 = start.y
        state: LastDrift = start.state
        h = jnp.asarray(interval.h, state.h.dtype)
        if _may_overshoot(equation):
            is_abrupt = h > ABRUPT_GROWTH * state.h
            state = renewed_if(
                is_abrupt, lambda: _at_start(equation, interval, y0), state
            )

        t = interval.at(1 / 2)
        middle = _moved(y0, h / 2, state.rate)
        held = held_diffusion(equation, t, middle)
        noises = equation.by_term(increments)
        shift = held.times({x: add(inc.H, 1 / 2, inc.W) for x, inc in noises.items()})
        rate = held.drift(add(middle, 1, shift))
        noise = held.times({x: inc.W for x, inc in noises.items()})
        y1 = total([_moved(y0, h, rate), noise])

        error = None
        if interval.needs_error:
            error = _error(equation, interval, increments, y0, held, state)
        return Step(y1, error, LastDrift(rate, h))


def _moved(y: Tree, duration: Array, rate: Tree) -> Tree:
    return add(y, 1, _over(duration, rate))


def _over(duration: Array, rate: Tree) -> Tree:
    return jax.tree.map(lambda f: duration.astype(f.real.dtype) * f, rate)


def _at_start(equation: Equation, interval: Interval, y: Tree) -> LastDrift:
    t = equation.avoiding_poles(interval).start
    rate = equation.vf_prod(t, y, equation.drift_controls(1.0))
    return LastDrift(rate, jnp.asarray(interval.h, jnp.result_type(interval.t0, 1.0)))


def _may_overshoot(equation: Equation) -> bool:
    """Whether a short pulse in the drift may be carried into a far longer step."""
    may_switch = equation.hints.has_inputs or any(
        map(equation.changes_in_time, equation.drifts)
    )
    return may_switch and equation.hints.may_grow_abruptly


def _error(
    equation: Equation,
    interval: Interval,
    increments: Increments,
    y0: Tree,
    held: HeldDiffusion,
    state: LastDrift,
) -> Tree:
    """The size of the terms that a step leaves out. It does not see the step's noise."""
    h = jnp.asarray(interval.h)
    probe = _moved(y0, h / 2, state.rate)
    of_noise = None
    if increments:
        drifted = _moved(y0, h, state.rate)
        terms = ItoExpansion(equation, interval, increments, y0, drifted).single()
        probe = add(probe, 1, terms.typical)
        of_noise = terms.error
    change = subtract(held.drift(probe), _at_start(equation, interval, y0).rate)
    switches = switches_in_time(equation, interval, [], y0)
    return magnitude(_over(h, change), of_noise, *switches)
