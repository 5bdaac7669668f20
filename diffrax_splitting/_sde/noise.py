"""The increments of one noise, and the check of its shape."""

from collections.abc import Set
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from .._brownian import coordinates, nodes
from .._brownian.base import LEVY_AREAS, AbstractLevyPath, LevyArea
from .._brownian.increments import LevyAreaWithSwing, sign
from .._brownian.times import in_order
from .._brownian.uneven import ScheduledGrid
from .._diffrax.terms import has_plain_product
from .._util.checks import same_shapes, shapes
from .._util.types import Args, Scalar, Tree
from .controls import direct_path, zero_control
from .interval import Address, Interval


class Available(NamedTuple):
    """What every noise of an equation offers."""

    fields: frozenset[str]  # those of W, H, K and n that come at no great cost
    is_data: bool = False  # whether some noise is the user's own


ONLY_W = Available(frozenset("W"))


def fields_of(levy_area: LevyArea) -> set[str]:
    """Which of W, H, K and n `increments` can give. H gives n, from the two halves."""
    if issubclass(levy_area, dfx.AbstractSpaceTimeTimeLevyArea):
        return set("WHKn")
    return set("WHn" if issubclass(levy_area, dfx.AbstractSpaceTimeLevyArea) else "W")


def least_levy_area(reads: Set[str]) -> LevyArea:
    if "K" in reads:
        return dfx.AbstractSpaceTimeTimeLevyArea
    only_W = reads <= {"W"}
    return dfx.AbstractBrownianIncrement if only_W else dfx.AbstractSpaceTimeLevyArea


def check_levy_area(levy_area: LevyArea, reads: Set[str], who: str) -> None:
    if not reads <= fields_of(levy_area):
        needed = least_levy_area(reads).__name__.removeprefix("Abstract")
        raise ValueError(
            f"{who} needs the Lévy area {'K' if 'K' in reads else 'H'}, but the "
            f"Brownian path has `levy_area={levy_area.__name__}`. Construct the "
            f"path with `levy_area=diffrax.{needed}`. If the path is not yours to "
            "change, wrap the solver as `OnLevyPath(solver, dt)`."
        )


def users_times(interval: Interval, direction: int | Array) -> tuple[Array, Array]:
    """The earlier and the later end of a step, on the user's clock."""
    is_forward = direction > 0
    return (
        jnp.where(is_forward, interval.t0, -interval.t1),
        jnp.where(is_forward, interval.t1, -interval.t0),
    )


def increments(
    term: dfx.AbstractTerm,
    interval: Interval,
    direction: int | Array,
    reads: Set[str],
    parts: int,
) -> LevyAreaWithSwing:
    """The noise of a step, as the solve meets it. Every step gets its noise from here.

    Several equal `parts` of the step lie on a first axis. Fields that are not in `reads`
    may be zero.
    """
    path = direct_path(term)

    def by_query() -> LevyAreaWithSwing:
        def of(part: Interval) -> LevyAreaWithSwing:
            return _query(term, *users_times(part, direction), direction, reads)

        return of(interval) if parts == 1 else jax.vmap(of)(interval.parts(parts))

    if isinstance(path, ScheduledGrid) and interval.address is not None:
        num_values = 3 if parts > 1 or reads & {"K", "n"} else 1 + ("H" in reads)
        node = _node_at(path, interval.address, interval.h, direction, num_values)
        return _of_node(path, node, direction, reads, parts)
    if parts == 1 or not isinstance(path, AbstractLevyPath) or path.given is not None:
        return by_query()

    # If the step is a node of the tree, one descent serves all its parts.
    low, high = users_times(interval, direction)
    return lax.cond(
        eqxi.unvmap_all(nodes.is_node(path, low, high)),
        lambda: _of_node(path, nodes.between(path, low, high), direction, reads, parts),
        by_query,
    )


def _node_at(
    path: ScheduledGrid,
    address: Address,
    h: Scalar,
    direction: int | Array,
    num_values: int,
) -> nodes.Node:
    index = address.index
    if not (isinstance(direction, int) and direction > 0):
        mirrored = path.first[-1].astype(index.dtype) / address.size_or_one() - 1 - index
        index = jnp.where(direction > 0, index, jnp.maximum(mirrored, 0))
    if address.size is None:
        return nodes.cell(path, index, jnp.asarray(h), num_values)
    return nodes.numbered(path, address.size, index, jnp.asarray(h))


def _of_node(
    path: AbstractLevyPath,
    node: nodes.Node,
    direction: int | Array,
    reads: Set[str],
    parts: int,
) -> LevyAreaWithSwing:
    def of(node: nodes.Node) -> LevyAreaWithSwing:
        return walked(nodes.increment(path, node, "n" in reads), direction)

    if parts == 1:
        return of(node)
    found = jax.vmap(of)(nodes.parts(path, node, parts))
    return jax.tree.map(lambda x: in_order(x, direction), found)


def _query(
    term: dfx.AbstractTerm,
    low: Scalar,
    high: Scalar,
    direction: int | Array,
    reads: Set[str],
) -> LevyAreaWithSwing:
    """The noise over `[low, high]`, walked in `direction`. Unread fields may be zero."""
    kwargs = {}
    if isinstance(path := direct_path(term), AbstractLevyPath):
        # Diffrax gives an empty solve a step of negative length, which `vmap` computes
        # and then ignores.
        low = jnp.where(low > high, jnp.minimum(low, path.t1), low)
        # Our paths do not depend on `levy_area`, so ask for no more than is read.
        enough = (kind for kind, fields in LEVY_AREAS.items() if reads <= set(fields))
        kwargs["levy_area"] = next(enough)
    if reads <= {"W"}:
        inc = dfx.BrownianIncrement(high - low, term.contr(low, high))
    else:
        inc = term.contr(low, high, use_levy=True, **kwargs)
    zeros = jax.tree.map(jnp.zeros_like, inc.W)
    H, K, n = (getattr(inc, name, zeros) for name in "HKn")
    if "n" in reads and not hasattr(inc, "n"):
        middle = low + (high - low) / 2
        first, second = (
            coordinates.flatten(term.contr(*half, use_levy=True).H)
            for half in ((low, middle), (middle, high))
        )
        n = coordinates.unflatten(zeros, sign(first - second), signs=True)

    dt = jax.tree.map(
        lambda x: jnp.asarray(abs(high - low), coordinates.real_dtype(x)), inc.W
    )
    return walked(LevyAreaWithSwing(dt, inc.W, H, K, n), direction)


def walked(inc: LevyAreaWithSwing, direction: int | Array) -> LevyAreaWithSwing:
    """Diffrax negates every field in a backward solve, but reversal leaves H alone."""
    if isinstance(direction, int) and direction == 1:
        return inc
    odd = (inc.W, inc.K, inc.n)
    W, K, n = jax.tree.map(lambda x: x * jnp.asarray(direction, x.dtype), odd)
    return LevyAreaWithSwing(inc.dt, W, inc.H, K, n)


def check_shapes(term: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args) -> None:
    """Refuses a diffusion that maps the noise to the state only by broadcasting."""
    if not has_plain_product(term):
        return
    noise = zero_control(term)
    diffusion = eqx.filter_eval_shape(term.vf, t, y, args)
    if isinstance(diffusion, lx.AbstractLinearOperator):
        inputs = diffusion.in_structure()
        outputs = diffusion.out_structure()
        fits = same_shapes(inputs, noise) and same_shapes(outputs, y)
        got = f"an operator from shape {shapes(inputs)} to shape {shapes(outputs)}"
    else:
        fits = jax.tree.structure(y) == jax.tree.structure(noise) and same_shapes(
            diffusion,
            jax.tree.map(
                lambda x, w: jax.ShapeDtypeStruct(jnp.shape(x) + w.shape, w.dtype),
                y,
                noise,
            ),
        )
        got = f"of shape {shapes(diffusion)}"
    if not fits:
        raise ValueError(
            f"The diffusion is {got}, which does not take noise of shape "
            f"{shapes(noise)} to a state of shape {shapes(y)}. Return an array of "
            "shape `state.shape + noise.shape`, or a Lineax operator: "
            "`lineax.DiagonalLinearOperator` for diagonal noise."
        )
