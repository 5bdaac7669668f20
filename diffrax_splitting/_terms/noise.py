"""What can be learnt about one noise term: its path, its increments and its shape."""

from collections.abc import Set
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array

from .._brownian.increments import LevyAreaWithSwing, sign
from .._brownian.motion import LEVY_AREAS, AbstractLevyPath
from .._checks import same_shapes, shapes
from .._types import Args, Scalar, Tree


def brownian_path_of(term: dfx.AbstractTerm) -> dfx.AbstractBrownianPath | None:
    """The path that drives `term`, or `None` if `term` is a drift."""

    def is_path(x: Any) -> bool:
        return isinstance(x, dfx.AbstractBrownianPath)

    if isinstance(term, dfx.ODETerm):
        return None
    if isinstance(term, dfx.ControlTerm):
        if not isinstance(term.control, dfx.AbstractBrownianPath):
            raise TypeError(
                "The control of a `ControlTerm` must be a Brownian path, such as "
                f"`LevyGrid`; got a {type(term.control).__name__}. Turn a smooth "
                "control into a drift with `term.to_ode()`."
            )
        return term.control
    return next(filter(is_path, jax.tree.leaves(term, is_leaf=is_path)), None)


def _fields(path: dfx.AbstractBrownianPath) -> set[str]:
    kinds = {
        "H": dfx.AbstractSpaceTimeLevyArea,
        "K": dfx.AbstractSpaceTimeTimeLevyArea,
        "n": LevyAreaWithSwing,
    }
    return {"W"} | {name for name in kinds if issubclass(path.levy_area, kinds[name])}


def available(path: dfx.AbstractBrownianPath) -> set[str]:
    """Which of W, H, K and n `increment` can give. H gives n, from the two halves."""
    fields = _fields(path)
    return fields | {"n"} if "H" in fields else fields


def check_levy_area(path: dfx.AbstractBrownianPath, reads: Set[str], who: str) -> None:
    if not reads <= available(path):
        needed = "SpaceTimeTimeLevyArea" if "K" in reads else "SpaceTimeLevyArea"
        raise ValueError(
            f"{who} needs the Lévy area {'K' if 'K' in reads else 'H'}, but the "
            f"Brownian path has `levy_area={path.levy_area.__name__}`. Construct the "
            f"path with `levy_area=diffrax.{needed}`."
        )


def increment(
    term: dfx.AbstractTerm,
    t0: Scalar,
    t1: Scalar,
    direction: int | Array,
    reads: Set[str],
) -> LevyAreaWithSwing:
    """The noise over a step in the solver's time. Fields not in `reads` may be zero."""
    path = brownian_path_of(term)
    assert path is not None
    low = jnp.where(direction > 0, t0, -t1)
    high = jnp.where(direction > 0, t1, -t0)

    kwargs = {}
    if isinstance(path, AbstractLevyPath):
        # Our paths do not depend on `levy_area`, so ask for no more than is read.
        enough = (kind for kind, fields in LEVY_AREAS.items() if reads <= set(fields))
        kwargs["levy_area"] = next(enough)
    inc = term.contr(low, high, use_levy=True, **kwargs)
    zeros = jax.tree.map(jnp.zeros_like, inc.W)
    H, K, n = (getattr(inc, name, zeros) for name in "HKn")
    if "n" in reads and not hasattr(inc, "n"):
        middle = low + (high - low) / 2
        first = term.contr(low, middle, use_levy=True)
        second = term.contr(middle, high, use_levy=True)
        n = jax.tree.map(lambda a, b: sign(a - b), first.H, second.H)

    # Diffrax negates every field in a backward solve, but reversal leaves H alone.
    W, K, n = jax.tree.map(lambda x: x * jnp.asarray(direction, x.dtype), (inc.W, K, n))
    dt = jax.tree.map(lambda x: jnp.asarray(t1 - t0, x.dtype), W)
    return LevyAreaWithSwing(dt, W, H, K, n)


def zero_noise(term: dfx.AbstractTerm) -> Tree:
    """Zeros in the shape of the term's noise."""
    path = brownian_path_of(term)
    structure = getattr(path, "shape", None)
    if structure is None:
        structure = eqx.filter_eval_shape(term.contr, jnp.zeros(()), jnp.zeros(()))
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), structure)


def check_shapes(term: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args) -> None:
    """Refuses a diffusion that maps the noise to the state only by broadcasting."""
    if not isinstance(term, dfx.ControlTerm):
        return
    noise = zero_noise(term)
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


def is_additive(term: dfx.AbstractTerm, t: Scalar, y: Tree, args: Args) -> bool:
    """Whether the diffusion is computed without the value of `y`.

    A zero derivative would not do, since `jnp.where(y > 0, a, b)` has one.
    """

    def product(y: Tree) -> Tree:
        return term.vf_prod(t, y, args, zero_noise(term))

    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), y)
    try:
        # `out_axes=None` is refused if the batch reaches the output.
        jax.eval_shape(jax.vmap(product, out_axes=None), batch)
    except (ValueError, NotImplementedError):
        jax.eval_shape(product, y)  # Lets an error in the user's field through.
        return False
    return True
