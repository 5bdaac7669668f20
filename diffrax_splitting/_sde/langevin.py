"""Reads and checks Diffrax's two underdamped Langevin terms."""

import diffrax as dfx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._util.checks import same_shapes, shapes
from .._util.types import Tree
from .controls import zero_control

TERMS = (dfx.UnderdampedLangevinDriftTerm, dfx.UnderdampedLangevinDiffusionTerm)
PARAMETERS = {"gamma": "The friction `gamma`", "u": "The inverse mass `u`"}


def parameter(term: dfx.AbstractTerm, name: str, x: Tree) -> list[Array]:
    """`gamma` or `u` for each leaf of `x`. A scalar stays one, to keep it cheap."""

    def fit(entries: ArrayLike, leaf: ArrayLike) -> Array:
        entries = jnp.asarray(entries, jnp.result_type(leaf))
        jax.eval_shape(lambda: jnp.broadcast_to(entries, jnp.shape(leaf)))
        return lax.broadcast_to_rank(entries, jnp.ndim(leaf))

    value = getattr(term, name)
    try:
        return jax.tree.leaves(jax.tree.map(fit, jax.tree.broadcast(value, x), x))
    except ValueError:
        raise ValueError(
            f"{PARAMETERS[name]} must be a scalar, or have one value for each "
            f"coordinate of the position, of shape {shapes(x)}; got shape "
            f"{shapes(value)}. For a diagonal matrix pass `jnp.diag({name})`. For a "
            "dense one, write the SDE as an `ODETerm` and a `ControlTerm`, and use "
            "`ShiftedRalston`."
        ) from None


def check_shapes(term: dfx.AbstractTerm, y: Tree) -> None:
    """Refuses a state, parameters or noise that do not suit a Langevin term."""
    # A subclass may give the parameters another meaning.
    if type(term) not in TERMS:
        return
    if not (isinstance(y, tuple) and len(y) == 2 and same_shapes(*y)):
        raise ValueError(
            "Langevin terms need `y0 = (x, v)`, a tuple of a position and a velocity of "
            f"one shape; got shape {shapes(y)}. To start at rest, pass "
            "`(x, jnp.zeros_like(x))`."
        )
    for name in PARAMETERS:
        parameter(term, name, y[0])
    if isinstance(term, TERMS[1]) and not same_shapes(noise := zero_control(term), y[0]):
        raise ValueError(
            "Langevin noise needs one coordinate for each of the position's; got a "
            f"position of shape {shapes(y[0])} and noise of shape {shapes(noise)}. Give "
            "the Brownian path the shape of the position."
        )
