"""What the traced program of a diffusion proves about it. No value is ever read."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analysis.cost import is_network
from .._analysis.coupling import bandwidth
from .._analysis.smoothness import Fault, Reason, Smoothness, regularity
from .._brownian import coordinates
from .._brownian.base import AbstractLevyPath
from .._brownian.uneven import ScheduledGrid
from .._util.trees import add, instances_in, map_instances
from .._util.types import Scalar, Tree
from .brackets import diffusion_at, product_of
from .controls import control_structure, direct_path, paths_in
from .diffusion import Diffusion
from .equation import Equation, Term
from .sharing import share_noise

# Up to this many Brownian motions, a step may evaluate the diffusion for each of them.
FEW_MOTIONS = 4


class Structure(NamedTuple):
    smoothness: Smoothness  # in the state
    roughness: Reason | None  # an operation that a derivative may get wrong
    is_network: bool

    @property
    def may_jump(self) -> bool:
        return self.roughness is not None and self.roughness.fault is not Fault.ROOT


def structure_of(equation: Equation) -> Structure:
    return equation.once(_structure)


def _structure(equation: Equation) -> Structure:
    terms = equation.noises + equation.hidden_noises
    if not terms:
        return Structure(Smoothness.CONSTANT, roughness=None, is_network=False)
    product, zero = product_of(equation, terms, equation.t)
    program = jax.make_jaxpr(product)(equation.y, zero)
    is_state = [True] * (len(program.in_avals) - 1) + [False]
    known = regularity(program, is_state)
    return Structure(
        smoothness=known.smoothness,
        roughness=known.reason,
        is_network=not equation.is_additive and has_network(equation, terms),
    )


def has_network(equation: Equation, terms: list[Term]) -> bool:
    """It looks at the vector fields alone, since a product with the noise is no layer."""

    def fields(y: Tree) -> list[Tree]:
        t = equation.t * equation.direction
        values = [term.original.vf(t, y, equation.args) for term in terms]
        return eqx.filter(values, eqx.is_array)

    if equation.is_adjoint:
        return False
    try:
        program = jax.make_jaxpr(fields)(equation.y)
    except NotImplementedError:  # A term may define only `vf_prod`.
        return False
    return is_network(program, [True] * len(program.in_avals))


def is_uncoupled(equation: Equation) -> bool:
    """Whether each entry of the state is driven by one noise coordinate, and its
    diffusion reads only entries that no other drives. Such noise commutes."""
    return equation.once(_is_uncoupled)


def _is_uncoupled(equation: Equation) -> bool:
    if equation.num_motions < 2:
        return True
    product, zero = product_of(equation, equation.noises, equation.t)

    def nested(first: Array, second: Array) -> Tree:
        return product(add(equation.y, 1, product(equation.y, first)), second)

    return bandwidth(nested, np.arange(zero.size), zero, zero) == 1


def without_correlation(equation: Equation) -> Equation:
    """The same equation, less any correlation that an `SDE` gave its motions."""
    if all(x.factor is None for x in instances_in(equation.wrapped, Diffusion)):
        return equation
    unmixed = functools.partial(dataclasses.replace, factor=None)
    wrapped = map_instances(unmixed, equation.wrapped, Diffusion)
    return Equation(wrapped, equation.t, equation.y, equation.args)


def commutes(equation: Equation) -> bool:
    """Whether that is proved. A stated correlation only mixes fields that commute."""
    return is_uncoupled(without_correlation(equation))


def has_few_independent_motions(equation: Equation) -> bool:
    """Whether that is sure. Two terms may share a path, and data may be correlated."""
    if len(equation.noises) != 1 or equation.available.is_data:
        return False
    path = direct_path(equation.noises[0].original)
    known = AbstractLevyPath | dfx.VirtualBrownianTree | dfx.UnsafeBrownianPath
    return isinstance(path, known) and equation.num_motions <= FEW_MOTIONS


def is_scheduled(equation: Equation) -> bool:
    """Whether all the noise is on the path that `solve` made, and is found by address."""
    paths = [direct_path(term.original) for term in equation.noises]
    return not equation.signals and all(isinstance(path, ScheduledGrid) for path in paths)


def independent_diffusion(
    equation: Equation, t: Scalar, y: Tree
) -> Callable[[Array], Tree]:
    """The diffusion at one point, times independent motions. Where two terms share a
    Brownian path, the later one takes the coordinates of the earlier."""
    terms = equation.noises
    if not terms:
        return lambda flat: jax.tree.map(jnp.zeros_like, y)
    diffusion = diffusion_at(equation, terms, t, y)
    if len(terms) == 1 or any(len(paths_in(x.original)) != 1 for x in terms):
        return diffusion
    sizes = [coordinates.count(control_structure(term.original)) for term in terms]
    pairs = list(itertools.combinations(range(len(terms)), 2))
    is_shared = [share_noise(terms[i].original, terms[j].original) for i, j in pairs]

    def times(flat: Array) -> Tree:
        noises = jnp.split(flat, np.cumsum(sizes)[:-1])
        for (i, j), shares in zip(pairs, is_shared, strict=True):
            common = min(sizes[i], sizes[j])
            first = jnp.where(shares, noises[i][:common], noises[j][:common])
            noises[j] = jnp.concatenate([first, noises[j][common:]])
        return diffusion(jnp.concatenate(noises))

    return times


def patternless_signs(count: int) -> np.ndarray:
    """For a typical noise, whose motions will not cancel."""
    return np.where(np.arange(count) ** 2 * (5**0.5 - 1) / 2 % 1 < 0.5, 1, -1)
