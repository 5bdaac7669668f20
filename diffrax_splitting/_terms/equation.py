"""A solver's view of the terms that `diffeqsolve` hands it."""

import dataclasses
import functools
from collections.abc import Iterable, Set
from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._brownian import coordinates
from .._brownian.base import LevyArea
from .._brownian.increments import LevyAreaWithSwing, Span
from .._checks import same_shapes, shapes
from .._jaxprs import reads
from .._types import Args, Scalar, Tree
from . import controls, langevin, noise
from .fields import AbstractFieldWithFlow, ItoDiffusion, StratonovichDiffusion, field_of
from .seam import adjoint_depth, partial_vf_prod, unwrap


@dataclasses.dataclass(frozen=True)
class Part:
    """One of the user's terms. It is known by its place, so it can key a dictionary."""

    place: int
    term: dfx.AbstractTerm = dataclasses.field(compare=False)
    is_drift: bool = dataclasses.field(compare=False)
    levy_area: LevyArea | None = dataclasses.field(compare=False)

    @property
    def field(self) -> Any:
        field = field_of(self.term)
        is_marked = isinstance(field, ItoDiffusion | StratonovichDiffusion)
        return field.field if is_marked else field  # pyright: ignore


Controls = dict[Part, Tree]  # of the terms that take part in a piece
Increments = dict[Part, LevyAreaWithSwing]


def flat_span(increments: Increments) -> Span:
    """W, H and K, each as one vector of the coordinates of all the noises."""
    fields = ([getattr(x, name) for x in increments.values()] for name in "WHK")
    return Span(*map(coordinates.flatten, fields))


class Terms:
    """The user's terms, sorted by what drives them."""

    def __init__(self, terms: dfx.AbstractTerm):
        self.terms, self.parts = terms, []
        unwrapped = list(unwrap(terms))
        for place, (term, _) in enumerate(unwrapped):
            is_drift = controls.is_drift(term)
            levy_area = None if is_drift else controls.levy_area(term)
            self.parts.append(Part(place, term, is_drift, levy_area))
        self.direction = unwrapped[0][1]
        self.drifts = [x for x in self.parts if x.is_drift]
        self.noises = [x for x in self.parts if x.levy_area]
        self.signals = [x for x in self.parts if not (x.is_drift or x.levy_area)]
        # The adjoint system has another state, on which the user's flows do not act.
        self.is_adjoint = adjoint_depth(terms) > 0

    @property
    def available(self) -> set[str]:
        """Which of W, H, K and n every noise gives at no great cost; and "data" if some
        noise is the user's own."""
        fields = set("WHKn").intersection(
            *(noise.available(x.levy_area) for x in self.noises)
        )
        # On Diffrax's paths the swing takes two more queries, which are most of a step.
        slow = dfx.VirtualBrownianTree | dfx.UnsafeBrownianPath
        paths = [controls.direct_path(x.term) for x in self.noises]
        if any(getattr(path, "is_data", False) for path in paths):
            fields.add("data")
        return fields - {"n"} if any(isinstance(x, slow) for x in paths) else fields

    def marked(self, mark: type) -> set[Part]:
        return {part for part in self.parts if isinstance(field_of(part.term), mark)}

    def interval(self, t0: Scalar, t1: Scalar) -> tuple[Array, Array]:
        """A step in the solver's time, as an interval of the user's."""
        forwards = self.direction > 0
        return jnp.where(forwards, t0, -t1), jnp.where(forwards, t1, -t0)

    def check_levy_area(self, reads: Set[str], who: str) -> None:
        for part in self.noises:
            noise.check_levy_area(part.levy_area or dfx.BrownianIncrement, reads, who)

    def increment(
        self, part: Part, t0: Scalar, t1: Scalar, reads: Set[str]
    ) -> LevyAreaWithSwing:
        return noise.increment(part.term, *self.interval(t0, t1), self.direction, reads)

    def increments(self, t0: Scalar, t1: Scalar, reads: Set[str]) -> Increments:
        return {part: self.increment(part, t0, t1, reads) for part in self.noises}

    def drift_controls(self, duration: Scalar) -> Controls:
        return dict.fromkeys(self.drifts, self.direction * duration)

    def signal_controls(self, t0: Scalar, t1: Scalar) -> Controls:
        interval = self.interval(t0, t1)
        return {
            part: jax.tree.map(lambda x: self.direction * x, part.term.contr(*interval))
            for part in self.signals
        }


class Equation(Terms):
    """dy = Σ f dt + Σ g ∘ dW near one state, in the solver's time, which increases."""

    def __init__(self, terms: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args):
        super().__init__(terms)
        self.t, self.y, self.args = t, y, args

    @functools.cached_property
    def additive(self) -> set[Part]:
        """The noises that do not depend on the state."""
        if self.is_adjoint:
            return set()
        return {
            part
            for part in self.noises
            if not reads(functools.partial(self._product, part, self.t), self.y)
        }

    @property
    def is_additive(self) -> bool:
        return self.additive == set(self.noises)

    @property
    def is_ito(self) -> bool:
        """Whether some noise is marked as Itô's, and the mark matters."""
        marked = self.marked(ItoDiffusion)
        return bool(marked and marked - self.additive)

    def changes_in_time(self, part: Part) -> bool:
        return reads(lambda t: self._product(part, t, self.y), self.t)

    def _product(self, part: Part, t: Scalar, y: Tree) -> Tree:
        return self.slope(t, y, {part: controls.zero_control(part.term)})

    def check_shapes(self) -> None:
        if not self.is_adjoint:
            for part in self.parts:
                langevin.check_shapes(part.term, self.y)
            for part in self.noises:
                noise.check_shapes(part.term, self.t, self.y, self.args)

    def slope(self, t: Scalar, y: Tree, controls: Controls) -> Tree:
        """The sum of vector field times control, over the terms in `controls`."""
        if not controls:
            return jax.tree.map(jnp.zeros_like, y)
        listed = [controls.get(part) for part in self.parts]
        return partial_vf_prod(self.terms, t, y, self.args, listed)

    def with_flows(self, parts: Iterable[Part]) -> list[Part]:
        if self.is_adjoint:
            return []
        return [part for part in parts if isinstance(part.field, AbstractFieldWithFlow)]

    def flow(self, part: Part, t: Scalar, y: Tree, control: Tree) -> Tree:
        moved = part.field.flow(t * self.direction, y, self.args, control)
        if not same_shapes(moved, y):
            raise ValueError(
                f"A flow returned shape {shapes(moved)} for a state of shape "
                f"{shapes(y)}. `flow(t, y, args, control)` must return the new state."
            )
        return jax.tree.map(lambda new, x: jnp.asarray(new, x.dtype), moved, y)


def equation_at(terms: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args) -> Equation:
    """An equation from the user's own terms and state, which are checked."""
    check_is_term(terms)
    y = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), y)
    equation = Equation(terms, jnp.asarray(t, jnp.result_type(t, float)), y, args)
    equation.check_shapes()
    return equation


def check_is_term(terms: dfx.AbstractTerm) -> None:
    if not isinstance(terms, dfx.AbstractTerm):
        raise TypeError(
            f"`terms` must be a Diffrax term; got a {type(terms).__name__}. Combine "
            "several with `diffrax.MultiTerm(drift, diffusion)`."
        )
