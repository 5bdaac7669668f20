"""What the two controllers share: the lattice, its limits, and a rule of the state."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._diffrax.terms import adjoint_depth, unwrap
from .._sde.fields import AbstractFieldWithEdge
from .._util import checks
from .._util.display import as_call
from .._util.trees import instances_in, where
from .._util.types import Args, Flag, Scalar, Tree
from .lattice import Lattice
from .rules import AbstractVanishingRule, Rule, checked_length
from .verdict import Verdict, verdict_on
from .whole_solve import History

# No rule is harmed by a step that is too long but so small a share of the span.
_NEGLIGIBLE = 1e-10


class State(eqx.Module):
    lattice: Lattice
    is_forced: Flag  # whether the step under way breaks a limit or the rule
    edges: list[Callable[[Tree, Scalar], Flag]]
    adjoint_depth: int = eqx.field(static=True)
    stops: Array | None = None  # times that end steps, the span's own ends included
    memory: History | None = None

    def solution(self, y: Tree) -> Tree:
        """The user's state, which `BacksolveAdjoint` puts first in a tuple."""
        for _ in range(self.adjoint_depth):
            y = y[0]
        return lax.stop_gradient(y)

    def is_at_edge(self, t: Scalar, y: Tree) -> Flag:
        h = self.lattice.length(self.lattice.coarse_floor(t))
        at_edge = False
        for edge in self.edges:
            at_edge |= edge(self.solution(y), h)
        return at_edge


class Assessment(NamedTuple):
    """Of a step: whether it is accurate, and the size that the next should have."""

    passes: Flag
    is_finite: Flag
    wanted: Array
    memory: History | None = None


def checked_limits(
    dtmin: Scalar | None, dtmax: Scalar | None
) -> tuple[Scalar | None, Scalar | None]:
    dtmin = None if dtmin is None else checks.positive("dtmin", dtmin)
    dtmax = None if dtmax is None else checks.positive("dtmax", dtmax)
    if dtmin is None or dtmax is None:
        return dtmin, dtmax
    message = (
        f"`dtmin` must not exceed `dtmax`; got {checks.describe(dtmin)} and "
        f"{checks.describe(dtmax)}."
    )
    return checks.require((dtmin, dtmax), dtmin <= dtmax, message)


def edges_of(terms: Tree, t0: Scalar, t1: Scalar) -> list[Callable[[Tree, Scalar], Flag]]:
    """For each diffusion that has an edge, `is_at_edge(y, h)` over this span."""
    fields = instances_in(terms, AbstractFieldWithEdge)
    return lax.stop_gradient([field.edge(t0, t1) for field in fields])


class AbstractDyadicController(dfx.AbstractStepSizeController[State, Any]):
    """A controller whose every step is one node of a `LevyTree` over the solve's span."""

    rule: eqx.AbstractVar[Rule | None]
    dtmin: eqx.AbstractVar[Scalar | None]
    dtmax: eqx.AbstractVar[Scalar | None]
    _direction: eqx.AbstractVar[Scalar | None]
    _first_size: eqx.AbstractClassVar[float]  # without `dt0`

    def __repr__(self) -> str:
        return as_call(self)

    @abc.abstractmethod
    def _assess(
        self, state: State, y0: Tree, y1: Tree, y_error: Tree, error_order: Scalar | None
    ) -> Assessment: ...

    def _start(self, state: State, direction: Scalar) -> State:
        """Adds what this controller keeps."""
        return state

    def wrap(self, direction: Scalar) -> "AbstractDyadicController":
        if self.rule is None:
            return self
        # `BacksolveAdjoint` wraps again, to solve back along the first solve's time.
        direction = direction * (1 if self._direction is None else self._direction)
        return eqx.tree_at(
            lambda self: self._direction, self, direction, is_leaf=lambda x: x is None
        )

    @jax.numpy_dtype_promotion("standard")
    def init(
        self,
        terms: Tree,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        dt0: Scalar | None,
        args: Args,
        func: Callable,
        error_order: Scalar | None,
    ) -> tuple[Scalar, State]:
        lattice = Lattice.over(t0, t1)
        _, direction = next(unwrap(terms))
        edges = edges_of(terms, direction * t0, direction * t1)
        state = State(lattice, False, edges, adjoint_depth(terms))
        state = self._start(state, direction)
        wanted = self._first_size * lattice.size if dt0 is None else lattice.below(dt0)
        length = self._length(state, t0, y0, args)
        if length is not None:
            message = (
                "`rule` must give a step length of 0 or more; got a negative one or NaN "
                "at the start. For `boundary_rule`, check `distance`."
            )
            length = checks.require(length, length >= 0, message)
        return self._plan(state, t0, y0, wanted, length)

    @eqx.filter_jit  # Traced once, though `diffeqsolve` calls it several times.
    @jax.numpy_dtype_promotion("standard")
    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        y1_candidate: Tree,
        args: Args,
        y_error: Tree,
        error_order: Scalar | None,
        controller_state: State,
    ) -> tuple[Flag, Scalar, Scalar, bool, State, dfx.RESULTS]:
        lattice = controller_state.lattice.covering(t0, t1)
        state = eqx.tree_at(lambda x: x.lattice, controller_state, lattice)
        before, after, error = lax.stop_gradient((y0, y1_candidate, y_error))
        assessment = self._assess(state, before, after, error, error_order)
        state = dataclasses.replace(state, memory=assessment.memory)

        # A clipped step is shorter than its node.
        size = lattice.share(t1 - t0) / 1.5
        is_harmless = state.is_at_edge(t0, y0) & (size < lattice.coarse_floor(t0))
        is_excused = (size < self._least(lattice)) | is_harmless
        verdict = verdict_on(
            passes=assessment.passes,
            is_shortest=is_excused | (size < lattice.floor(t0)),
            is_excused=is_excused & assessment.is_finite,
            may_force=False,
        )
        is_overshot = lattice.is_overshot(t0, t1)
        keep = (verdict != Verdict.RETRY) & ~is_overshot
        has_failed = keep & ((verdict == Verdict.FAIL) | state.is_forced)
        result = dfx.RESULTS.where(
            has_failed, dfx.RESULTS.dt_min_reached, dfx.RESULTS.successful
        )

        keeps_size = is_overshot | (keep & ~jnp.asarray(assessment.passes))
        wanted = jnp.where(keeps_size, lattice.size, assessment.wanted)
        t, y = where(keep, (t1, y1_candidate), (t0, y0))
        end, state = self._plan(state, t, y, wanted, self._length(state, t, y, args))
        return keep, t, end, False, state, result

    def _least(self, lattice: Lattice) -> Scalar:
        return 0.0 if self.dtmin is None else lattice.above(self.dtmin)

    def _length(self, state: State, t: Scalar, y: Tree, args: Args) -> Array | None:
        if self.rule is None:
            return None
        t = t if self._direction is None else t * self._direction
        return checked_length(self.rule(t, state.solution(y), args))

    def _plan(
        self, state: State, t: Scalar, y: Tree, wanted: Array, length: Array | None
    ) -> tuple[Array, State]:
        """The end of the step from `t`, and the state that describes that step."""
        lattice = state.lattice
        if state.stops is not None:
            length_wanted = lattice.length(wanted)
            lattice = lattice.in_gap(state.stops, t)
            wanted = lattice.below(length_wanted)
        least = self._least(lattice)
        most = jnp.ones_like(wanted) if self.dtmax is None else lattice.below(self.dtmax)
        if length is not None:
            coarse = lattice.coarse_floor(t)
            vanishes = isinstance(self.rule, AbstractVanishingRule)
            is_harmless = vanishes | state.is_at_edge(t, y) | (coarse < _NEGLIGIBLE)
            excused = jnp.where(is_harmless & ~jnp.isnan(length), coarse, 0)
            allowed = jnp.maximum(lattice.below(length), jnp.maximum(excused, least))
            most = jnp.minimum(most, allowed)
        least = jnp.maximum(least, lattice.floor(t))
        end, lattice = lattice.advance(t, jnp.minimum(wanted, most), least)
        is_forced = (most < least) & (t < lattice.end)
        return end, dataclasses.replace(state, lattice=lattice, is_forced=is_forced)
