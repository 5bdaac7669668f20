"""A solver's view of the terms that `diffeqsolve` hands it."""

import functools
from collections.abc import Sequence, Set
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp

from .._brownian.increments import LevyAreaWithSwing
from .._checks import same_shapes, shapes
from .._types import Args, Field, Scalar, Tree
from . import langevin, noise
from .fields import AbstractFieldWithFlow, ItoDiffusion, field_of
from .seam import is_adjoint, partial_vf_prod, unwrap

# The control of each term that takes part, by its position in `Equation.parts`.
Controls = dict[int, Tree]


class Part(NamedTuple):
    term: dfx.AbstractTerm
    path: dfx.AbstractBrownianPath | None


class Equation:
    """dy = Σ f dt + Σ g ∘ dW near one state, in the solver's time, which increases."""

    def __init__(self, terms: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args):
        self._terms, self._t, self._y, self.args = terms, t, y, args
        unwrapped = list(unwrap(terms))
        self.direction = unwrapped[0][1]
        self.parts = [Part(term, noise.brownian_path_of(term)) for term, _ in unwrapped]
        self.drifts = [i for i, part in enumerate(self.parts) if part.path is None]
        self.paths = {
            i: part.path for i, part in enumerate(self.parts) if part.path is not None
        }
        # The adjoint system has another state, on which the user's flows do not act.
        self.is_adjoint = is_adjoint(terms)

    @property
    def available(self) -> set[str]:
        """Which of W, H, K and n every noise term can give."""
        return set("WHKn").intersection(*map(noise.available, self.paths.values()))

    @property
    def is_ito(self) -> bool:
        return any(isinstance(field_of(part.term), ItoDiffusion) for part in self.parts)

    @functools.cached_property
    def additive(self) -> set[int]:
        """The noise terms that do not depend on the state."""
        if self.is_adjoint:
            return set()
        point = (self._t, self._y, self.args)
        return {i for i in self.paths if noise.is_additive(self.parts[i].term, *point)}

    def replacing(self, old: Field, new: Field) -> "Equation":
        """The same equation, with another vector field in one term."""
        terms = jax.tree.map(
            lambda x: new if x is old else x, self._terms, is_leaf=lambda x: x is old
        )
        return Equation(terms, self._t, self._y, self.args)

    def check_shapes(self) -> None:
        if not self.is_adjoint:
            for term, _ in self.parts:
                langevin.check_shapes(term, self._y)
                noise.check_shapes(term, self._t, self._y, self.args)

    def increments(
        self, t0: Scalar, t1: Scalar, reads: Set[str], who: str
    ) -> dict[int, LevyAreaWithSwing]:
        for path in self.paths.values():
            noise.check_levy_area(path, reads, who)
        return {
            i: noise.increment(self.parts[i].term, t0, t1, self.direction, reads)
            for i in self.paths
        }

    def drift_controls(self, duration: Scalar) -> Controls:
        return dict.fromkeys(self.drifts, self.direction * duration)

    def slope(self, t: Scalar, y: Tree, controls: Controls) -> Tree:
        """The sum of vector field times control, over the terms in `controls`."""
        listed = [controls.get(i) for i in range(len(self.parts))]
        if not controls:
            return jax.tree.map(jnp.zeros_like, y)
        return partial_vf_prod(self._terms, t, y, self.args, listed)

    def with_flows(self, indices: Sequence[int]) -> list[int]:
        if self.is_adjoint:
            return []
        return [i for i in indices if isinstance(self.field(i), AbstractFieldWithFlow)]

    def field(self, index: int) -> Tree:
        field = field_of(self.parts[index].term)
        return field.field if isinstance(field, ItoDiffusion) else field

    def flow(self, index: int, t: Scalar, y: Tree, control: Tree) -> Tree:
        moved = self.field(index).flow(t * self.direction, y, self.args, control)
        if not same_shapes(moved, y):
            raise ValueError(
                f"A flow returned shape {shapes(moved)} for a state of shape "
                f"{shapes(y)}. `flow(t, y, args, control)` must return the new state."
            )
        return jax.tree.map(lambda new, x: jnp.asarray(new, x.dtype), moved, y)
