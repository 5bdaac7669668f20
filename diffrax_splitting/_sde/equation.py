"""A solver's view of the terms of an SDE."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Set
from typing import Any, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._analysis.dependence import is_reached
from .._analysis.poles import may_have_pole, unbounded_values
from .._backend.compiler import computed_once, stored_with_derivative
from .._brownian import coordinates
from .._brownian.base import AbstractLevyPath, LevyArea
from .._brownian.increments import LevyAreaWithSwing, Span
from .._diffrax.terms import adjoint_depth, evaluated, field_of, partial_vf_prod, unwrap
from .._util import checks
from .._util.checks import same_shapes, shapes
from .._util.trees import scaled, total
from .._util.types import Args, Scalar, Tree
from . import controls, langevin, noise
from .fields import AbstractFieldWithFlow, ItoDiffusion, StratonovichDiffusion
from .interval import Interval

# The shares of a step at which a field is probed for a pole at either end.
_BESIDE_POLES = (0, 1 / 64, 1 / 2, 63 / 64, 1)


@dataclasses.dataclass(frozen=True)
class Term:
    """One of the user's terms. It is known by its place, so it can key a dictionary."""

    place: int
    original: dfx.AbstractTerm = dataclasses.field(compare=False)
    direction: int | Array = dataclasses.field(compare=False)
    is_drift: bool = dataclasses.field(compare=False)
    levy_area: LevyArea | None = dataclasses.field(compare=False)

    @property
    def field(self) -> Any:
        """The vector field, without any mark of its calculus."""
        field = field_of(self.original)
        if isinstance(field, ItoDiffusion | StratonovichDiffusion):
            return field.field
        return field


Controls = dict[Term, Tree]  # of the terms that take part in a piece
Increments = list[LevyAreaWithSwing]  # one for each noise, in order


class _Reads(NamedTuple):
    time: bool
    state: bool
    may_have_pole: bool  # in time


def flat_span(increments: Increments) -> Span:
    """W, H and K, each as one vector of the coordinates of all the noises."""
    return Span(
        W=coordinates.flatten([inc.W for inc in increments]),
        H=coordinates.flatten([inc.H for inc in increments]),
        K=coordinates.flatten([inc.K for inc in increments]),
    )


class Terms:
    """The user's terms, sorted by what drives them."""

    def __init__(self, wrapped: dfx.AbstractTerm):
        self.wrapped = wrapped
        self.terms: list[Term] = []
        for place, (original, direction) in enumerate(unwrap(wrapped)):
            is_drift = controls.is_drift(original)
            levy_area = None if is_drift else controls.levy_area(original)
            self.terms.append(Term(place, original, direction, is_drift, levy_area))
        self.direction = self.terms[0].direction
        self.drifts = [x for x in self.terms if x.is_drift]
        self.noises = [x for x in self.terms if x.levy_area]
        self.signals = [x for x in self.terms if not (x.is_drift or x.levy_area)]
        # The adjoint system has another state, on which the user's flows do not act.
        self.is_adjoint = adjoint_depth(wrapped) > 0

    @property
    def available(self) -> noise.Available:
        fields = set("WHKn")
        for term in self.noises:
            fields &= noise.fields_of(term.levy_area or dfx.BrownianIncrement)
        paths = [controls.direct_path(term.original) for term in self.noises]
        is_data = any(isinstance(x, AbstractLevyPath) and x.is_data for x in paths)
        # On Diffrax's paths the swing takes two more queries, which are most of a step.
        slow = dfx.VirtualBrownianTree | dfx.UnsafeBrownianPath
        if any(isinstance(x, slow) for x in paths):
            fields.discard("n")
        return noise.Available(frozenset(fields), is_data)

    @property
    def hidden_noises(self) -> list[Term]:
        """The signals that are computed from a Brownian path."""
        return [term for term in self.signals if controls.hides_noise(term.original)]

    @property
    def num_motions(self) -> int:
        return coordinates.count(
            [controls.control_structure(term.original) for term in self.noises]
        )

    def marked(self, mark: type) -> set[Term]:
        return {x for x in self.terms if isinstance(field_of(x.original), mark)}

    def check_levy_area(self, fields: Set[str], who: str) -> None:
        for term in self.noises:
            noise.check_levy_area(term.levy_area or dfx.BrownianIncrement, fields, who)

    def increments(
        self, interval: Interval, fields: Set[str], parts: int = 1
    ) -> Increments:
        """The noise of a step. Several equal `parts` of it lie on a first axis."""
        return [
            noise.increments(term.original, interval, self.direction, fields, parts)
            for term in self.noises
        ]

    def by_term(self, increments: Increments) -> dict[Term, LevyAreaWithSwing]:
        return dict(zip(self.noises, increments, strict=True))

    def drift_controls(self, duration: Scalar) -> Controls:
        return dict.fromkeys(self.drifts, self.direction * duration)

    def signal_controls(self, interval: Interval, signals: list[Term]) -> Controls:
        low, high = noise.users_times(interval, self.direction)
        return {
            term: scaled(self.direction, term.original.contr(low, high))
            for term in signals
        }


class StepHints(NamedTuple):
    """What a driver may know of its steps. The defaults are safe for any."""

    is_wide: bool = True  # enough to gain by `Equation.reused`
    may_grow_abruptly: bool = True  # by more than `ABRUPT_GROWTH`
    has_short_vectors: bool = False  # in a batch that gains by `with_batch_last`
    has_inputs: bool = False


class Equation(Terms):
    """dy = Σ f dt + Σ g dW near one state, in the solver's time, which increases.

    It is never changed once it is made. `is_verified` says that a model has checked its
    parameters and its start before tracing, so that the steps need no check at run time.
    """

    def __init__(
        self,
        wrapped: dfx.AbstractTerm,
        t: Scalar,
        y: Tree,
        args: Args,
        *,
        is_verified: bool = False,
    ):
        super().__init__(wrapped)
        self.t = t
        self.y = y
        self.args = args
        self.is_verified = is_verified
        self.hints = StepHints()
        self._known: dict[Any, Any] = {}

    def with_args(self, args: Args, hints: StepHints | None = None) -> "Equation":
        return self._replaced(args=args, hints=hints or self.hints)

    def forwards_only(self, message: str) -> "Equation":
        """It refuses times that decrease, with this message."""
        return self._replaced(y=checks.require(self.y, self.direction > 0, message))

    def _replaced(self, **values: object) -> "Equation":
        """The terms keep their structure, so the copy shares what is known of that."""
        other = copy.copy(self)
        vars(other).update(values)
        return other

    def reused(self, values: Tree, interval: Interval) -> Tree:
        """`values`, which many later formulae of this step or of many paths read."""
        # `computed_once` also invites threads, for which these kernels are too brief.
        if self.hints.has_short_vectors:
            return jax.tree.map(stored_with_derivative, values)
        return computed_once(values, interval.t0) if self.hints.is_wide else values

    def once(self, question: Callable[["Equation"], Any]) -> Any:
        """The answer to a question of structure, which is traced only the first time."""
        if question not in self._known:
            self._known[question] = question(self)
        return self._known[question]

    @property
    def additive(self) -> set[Term]:
        """The noises that do not depend on the state."""
        if self.is_adjoint:
            return set()
        return {term for term in self.noises if not self.reads_state(term)}

    @property
    def is_additive(self) -> bool:
        return self.additive == set(self.noises)

    def changes_in_time(self, term: Term) -> bool:
        return self._reads(term).time

    def reads_state(self, term: Term) -> bool:
        return self._reads(term).state

    def avoiding_poles(self, interval: Interval) -> Interval:
        """The same step, in which no field is read beside a time at which it is infinite,
        as a bridge's drift is at its end."""
        terms = [] if self.is_adjoint else self.drifts + self.noises
        terms = [term for term in terms if self._reads(term).may_have_pole]
        if not terms:
            return interval
        zeros = {term: controls.zero_control(term.original) for term in terms}
        program = jax.make_jaxpr(lambda t: self.vf_prod(t, self.y, zeros))(interval.t0)
        times = jnp.stack([interval.at(share) for share in _BESIDE_POLES])
        start, early, middle, late, end = lax.stop_gradient(
            jax.vmap(lambda t: unbounded_values(program, t))(times)
        )
        if not middle.size:
            return interval
        has_poles = _is_pole(start, early, middle), _is_pole(end, late, middle)
        return dataclasses.replace(interval, has_poles=has_poles)

    def _reads(self, term: Term) -> _Reads:
        if term not in self._known:
            control = controls.control_structure(term.original)
            program = jax.make_jaxpr(lambda t, y, c: self.vf_prod(t, y, {term: c}))(
                self.t, self.y, control
            )
            state = range(1, 1 + len(jax.tree.leaves(self.y)))
            places = range(len(program.in_avals))
            reads_time = is_reached(program, [i == 0 for i in places])
            self._known[term] = _Reads(
                time=reads_time,
                state=is_reached(program, [i in state for i in places]),
                may_have_pole=reads_time and may_have_pole(program),
            )
        return self._known[term]

    def check_shapes(self) -> None:
        self.once(_check_shapes)

    def vf_prod(self, t: Scalar, y: Tree, controls: Controls) -> Tree:
        """The sum of vector field times control, over the terms in `controls`."""
        if not controls:
            return jax.tree.map(jnp.zeros_like, y)
        listed = [controls.get(term) for term in self.terms]
        return partial_vf_prod(self.wrapped, t, y, self.args, listed)

    def vf(self, t: Scalar, y: Tree, terms: Iterable[Term]) -> Callable[[Controls], Tree]:
        """Evaluates `terms` once, for `vf_prod` with as many controls as are needed."""
        if self.is_adjoint:
            return functools.partial(self.vf_prod, t, y)
        products = {
            term: evaluated(term.original, t * term.direction, y, self.args)
            for term in terms
        }

        def vf_prod(controls: Controls) -> Tree:
            values = [products[term](control) for term, control in controls.items()]
            return total(values) if values else jax.tree.map(jnp.zeros_like, y)

        return vf_prod

    def with_flows(self, terms: Iterable[Term]) -> list[Term]:
        if self.is_adjoint:
            return []
        return [term for term in terms if isinstance(term.field, AbstractFieldWithFlow)]

    def flow(self, term: Term, t: Scalar, y: Tree, control: Tree) -> Tree:
        moved = term.field.flow(t * self.direction, y, self.args, control)
        if not same_shapes(moved, y):
            raise ValueError(
                f"A flow returned shape {shapes(moved)} for a state of shape "
                f"{shapes(y)}. `flow(t, y, args, control)` must return the new state."
            )
        return checks.like_state(moved, y, "A flow")


def _is_pole(at_end: Array, near_end: Array, in_middle: Array) -> Array:
    """A smooth value grows far less over the last bit of a step than before it."""
    growth = at_end - near_end
    return jnp.any(growth > jnp.maximum(abs(near_end - in_middle), near_end / 5))


def _check_shapes(equation: Equation) -> None:
    if equation.is_adjoint:
        return
    for term in equation.terms:
        langevin.check_shapes(term.original, equation.y)
    for term in equation.noises:
        noise.check_shapes(term.original, equation.t, equation.y, equation.args)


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
