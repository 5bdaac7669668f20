"""Vector fields that carry more than their values. Their terms stay Diffrax's own."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx

from .._diffrax.terms import field_of
from .._util.checks import takes_arguments
from .._util.types import Args, Field, Flag, Flow, Scalar, Tree


class AbstractFieldWithFlow(eqx.Module):
    """A vector field that can solve its own ODE."""

    # Otherwise the flow is only a stable step of a low order.
    is_exact: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree: ...

    @abc.abstractmethod
    def flow(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Tree: ...


class AbstractFieldWithEdge(eqx.Module):
    """A diffusion that vanishes at an edge of the state space, where no step is short
    enough to resolve it, and none needs to."""

    @abc.abstractmethod
    def edge(self, t0: Scalar, t1: Scalar) -> Callable[[Tree, Scalar], Flag]:
        """`is_at_edge(y, h)` for a solve over this span, as a PyTree of arrays."""

    @abc.abstractmethod
    def clipped(self, y: Tree) -> Tree:
        """The nearest state that is not beyond the edge."""


class FieldWithFlow(AbstractFieldWithFlow):
    field: Field
    solution: Flow

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return self.field(t, y, args)

    def flow(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Tree:
        return self.solution(t, y, args, control)


class ItoDiffusion(eqx.Module):
    """Marks a diffusion as meant in Itô's sense.

    `correct(drift, field)` may give the Stratonovich drift in closed form, or `None`.
    """

    field: Field
    correct: Callable[[Field, Any], Field | None] | None = None

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return self.field(t, y, args)


class StratonovichDiffusion(eqx.Module):
    """Marks a diffusion as meant in Stratonovich's sense."""

    field: Field

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return self.field(t, y, args)


def with_flow(
    term: dfx.ODETerm | dfx.ControlTerm, flow: Flow
) -> dfx.ODETerm | dfx.ControlTerm:
    """Attaches a flow to a term. Splitting solvers call it in place of an ODE solver.

    The result is an ordinary term, so Diffrax's solvers take it and ignore the flow.
    A flow may be approximate: strong order 1.5 needs order 2 of a drift's flow and
    order 4 of a diffusion's (Foster, dos Reis and Strange, arXiv:2210.17543).

    Args:
        term: An `ODETerm` or a `ControlTerm`.
        flow: `flow(t, y, args, control)` gives the state after following the term from
            `y`. For a drift, `control` is the time to advance from `t`, and is negative
            in a backward solve. For a diffusion it is the noise Δω, and the flow solves
            dy/dr = g(t, y) Δω from r = 0 to 1 with `t` held still.

    Example:
        ```python
        decay = dfx.ODETerm(lambda t, y, args: -y)
        drift = dsp.with_flow(decay, lambda t, y, args, h: y * jnp.exp(-h))
        ```
    """
    field = field_of(term)
    if field is None:
        raise TypeError(
            "A flow attaches to one `ODETerm` or `ControlTerm`; got a "
            f"{type(term).__name__}. Attach it before combining terms in a `MultiTerm`."
        )
    if not takes_arguments(flow, 4):
        raise TypeError(
            "`flow` must be a function `flow(t, y, args, control)` of four arguments; "
            f"got {flow!r}."
        )
    if isinstance(field, ItoDiffusion | StratonovichDiffusion):
        field = type(field)(FieldWithFlow(field.field, flow))
    else:
        field = FieldWithFlow(field, flow)
    return eqx.tree_at(lambda term: term.vector_field, term, field)
