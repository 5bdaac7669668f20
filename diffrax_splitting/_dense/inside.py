"""How a step is taken again, to a time inside it."""

import enum
from typing import NamedTuple, Protocol, runtime_checkable

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array

from .._brownian.base import AbstractLevyPath
from .._brownian.motion import LevyGrid, LevyTree
from .._brownian.slow import is_deep, warning_if
from .._sde.controls import paths_in
from .._sde.equation import Terms
from .._sde.interval import Interval
from .._sde.noise import users_times
from .._util.trees import instances_in, map_instances
from .._util.types import Args, Flag, Scalar, SolverState, Tree

_FIRST_STEPS = 8


class Tabulation(enum.Enum):
    """For which terms dense output may keep a table of values instead."""

    ANY_TERM = enum.auto()
    NO_DRIFT = enum.auto()  # A table would lose what makes an implicit solver stable.
    NO_TERM = enum.auto()


@runtime_checkable
class Revisiting(Protocol):
    """What dense output asks of a solver. `AbstractStepper` explains each."""

    @property
    def tabulation(self) -> Tabulation: ...

    def value_inside(self, start: "Start", interval: Interval, t: Scalar) -> Tree: ...


class Start(NamedTuple):
    """All that a step begins from, besides its time."""

    solver: Revisiting
    terms: dfx.AbstractTerm
    y: Tree
    args: Args
    state: SolverState
    made_jump: Flag


def consistent(terms: dfx.AbstractTerm, interval: Interval) -> dfx.AbstractTerm:
    """Replaces each `UnsafeBrownianPath` with a bridge across what it gave the step."""
    if not instances_in(terms, dfx.UnsafeBrownianPath):
        return terms
    low, high = users_times(interval, Terms(terms).direction)
    high = jnp.where(high > low, high, low + 1 + abs(low))

    def bridge(path: dfx.UnsafeBrownianPath) -> AbstractLevyPath:
        inc = path.evaluate(low, high, use_levy=True)
        key = path.key
        for word in lax.bitcast_convert_type(low, jnp.uint32).ravel():
            key = jr.fold_in(key, word)
        cell = {x: getattr(inc, x, None) for x in "WHK"}
        cell = jax.tree.map(lambda x: x[None], cell)
        return LevyGrid.from_increments(
            low, high, key=key, levy_area=path.levy_area, **cell
        )

    return map_instances(bridge, terms, dfx.UnsafeBrownianPath)


def step_to(start: Start, interval: Interval, t: Scalar) -> Tree:
    start = start._replace(terms=consistent(start.terms, interval))
    return start.solver.value_inside(start, interval, t)


def _advice() -> str:
    return (
        "saved times fall inside them, and each costs as much as dozens of steps. The "
        "result is right. For speed, use `solve`, which ends a step at every time, or "
        "`LevyGrid.from_times` with `diffrax.StepTo`."
    )


def warning_of_saves(terms: dfx.AbstractTerm, interval: Interval, t: Array) -> Array:
    """A zero. It warns if a time is saved off the nodes of a grid's first few steps,
    which says that such times are not far fewer than the steps."""
    kinds = Terms(terms)
    is_slow = False
    for path in paths_in(terms)[:1]:
        if isinstance(path, AbstractLevyPath) and not isinstance(path, LevyTree):
            times = (*users_times(interval, kinds.direction), t * kinds.direction)
            low, high, saved = (path.position_of(x)[0] for x in lax.stop_gradient(times))
            is_slow = (
                (low < _FIRST_STEPS * (high - low))
                & (high - low >= 1)
                & is_deep(saved, high - low)
            )
    return (
        jnp.zeros((), jnp.float32) if is_slow is False else warning_if(is_slow, _advice)
    )
