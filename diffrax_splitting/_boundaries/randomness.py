"""How randomness reaches a user's distances, which decides what has a derivative."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._analysis.coupling import entries_reached
from .._analysis.zeros import may_be_nonzero
from .._brownian import coordinates
from .._sde.controls import zero_control
from .._sde.equation import Equation
from .._sde.structure import independent_diffusion
from .._util.types import Field, Tree
from .distances import Distances, Response

# Randomness is followed from entry to entry so many times, and then taken to reach all.
_PASSES = 8


class Reach(NamedTuple):
    """For each distance. Each is false only if that is proved."""

    by_noise: np.ndarray  # directly
    at_all: np.ndarray


def _noise_like(equation: Equation) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((equation.num_motions,), coordinates.dtype_of(equation.y))


def _either(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(np.logical_or, first, second)


def _changed_by(effect: Field, equation: Equation) -> Tree:
    """An array of the state is left alone if the effect returns that very array."""
    y = equation.y
    program = jax.make_jaxpr(lambda y: effect(equation.t, y, equation.args))(y).jaxpr
    pairs = zip(program.invars, program.outvars, strict=True)
    masks = [np.full(old.aval.shape, new is not old) for old, new in pairs]  # pyright: ignore[reportAttributeAccessIssue]
    return jax.tree.structure(y).unflatten(masks)


def _random_entries(
    equation: Equation, effects: Sequence[Field], hooks: Sequence[Field]
) -> Tree:
    t, y = equation.t, equation.y
    everything = jax.tree.map(lambda x: np.ones(x.shape, bool), y)
    if equation.hidden_noises:
        return everything
    random = may_be_nonzero(
        lambda noise: independent_diffusion(equation, t, y)(noise), _noise_like(equation)
    )
    for effect in effects:
        random = _either(random, _changed_by(effect, equation))

    zeros = {x: zero_control(x.original) for x in equation.drifts + equation.signals}
    movers = [lambda y: equation.vf_prod(t, y, zeros)]
    movers += [lambda y, hook=hook: hook(t, y, equation.args) for hook in hooks]
    for _ in range(_PASSES):
        before = random
        for mover in movers:
            random = _either(random, entries_reached(mover, y, random))
        if all(jax.tree.leaves(jax.tree.map(np.array_equal, before, random))):
            return random
    return everything


def reach_of(
    distances: Distances, effects: Sequence[Field], hooks: Sequence[Field]
) -> Reach:
    """`effects` are those of the jumps, and `hooks` change the state after a step."""
    equation = distances.equation
    t, y = equation.t, equation.y
    by_noise = may_be_nonzero(
        lambda noise: Response(distances, t, y)(noise), _noise_like(equation)
    )
    if by_noise.all():
        return Reach(by_noise, by_noise)
    random = _random_entries(equation, effects, hooks)
    return Reach(
        by_noise, by_noise | entries_reached(lambda y: distances(t, y), y, random)
    )
