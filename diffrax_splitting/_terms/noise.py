"""The increments of one noise, and the check of its shape."""

from collections.abc import Sequence, Set

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array

from .._brownian import coordinates, nodes
from .._brownian.base import LEVY_AREAS, AbstractLevyPath, LevyArea
from .._brownian.increments import LevyAreaWithSwing, sign
from .._checks import same_shapes, shapes
from .._types import Args, Scalar, Tree
from .controls import direct_path, zero_control


def available(levy_area: LevyArea) -> set[str]:
    """Which of W, H, K and n `increment` can give. H gives n, from the two halves."""
    if issubclass(levy_area, dfx.AbstractSpaceTimeTimeLevyArea):
        return set("WHKn")
    return set("WHn" if issubclass(levy_area, dfx.AbstractSpaceTimeLevyArea) else "W")


def least_levy_area(reads: Set[str]) -> LevyArea:
    if "K" in reads:
        return dfx.AbstractSpaceTimeTimeLevyArea
    only_W = reads <= {"W"}
    return dfx.AbstractBrownianIncrement if only_W else dfx.AbstractSpaceTimeLevyArea


def check_levy_area(levy_area: LevyArea, reads: Set[str], who: str) -> None:
    if not reads <= available(levy_area):
        needed = least_levy_area(reads).__name__.removeprefix("Abstract")
        raise ValueError(
            f"{who} needs the Lévy area {'K' if 'K' in reads else 'H'}, but the "
            f"Brownian path has `levy_area={levy_area.__name__}`. Construct the "
            f"path with `levy_area=diffrax.{needed}`. If the path is not yours to "
            "change, wrap the solver as `OnLevyPath(solver, dt)`."
        )


def increment(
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


def increments_of_parts(
    path: AbstractLevyPath,
    node: nodes.Node,
    counts: Sequence[int],
    direction: int | Array,
    reads: Set[str],
) -> LevyAreaWithSwing:
    """The noise over each of `nodes.parts`, walked in `direction`, on a first axis."""
    parts = nodes.parts(path, node, counts, direction)
    found = jax.vmap(lambda x: nodes.increment(path, x, "n" in reads))(parts)
    return walked(found, direction)


def walked(inc: LevyAreaWithSwing, direction: int | Array) -> LevyAreaWithSwing:
    """Diffrax negates every field in a backward solve, but reversal leaves H alone."""
    if isinstance(direction, int) and direction == 1:
        return inc
    odd = (inc.W, inc.K, inc.n)
    W, K, n = jax.tree.map(lambda x: x * jnp.asarray(direction, x.dtype), odd)
    return LevyAreaWithSwing(inc.dt, W, inc.H, K, n)


def check_shapes(term: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args) -> None:
    """Refuses a diffusion that maps the noise to the state only by broadcasting."""
    # A term with its own product may give shapes any meaning.
    if not all(
        getattr(type(term), name) is getattr(dfx.ControlTerm, name)
        for name in ("prod", "vf_prod")
    ):
        return
    noise = zero_control(term)
    diffusion = eqx.filter_eval_shape(term.vf, t, y, args)
    if isinstance(diffusion, lx.AbstractLinearOperator):
        inputs, outputs = diffusion.in_structure(), diffusion.out_structure()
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
