"""Random jumps, as a user describes them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._analysis.cost import is_network
from .._analysis.smoothness import Smoothness, regularity
from .._backend.loops import refusing_derivatives
from .._util import checks
from .._util.display import as_call
from .._util.trees import where
from .._util.types import Args, Field, Scalar, Tree

Effect = Callable[[Scalar, Tree, Args, Array], Tree]
ONE_KIND = (
    "For many, pass one `Jumps` whose rate is the sum of theirs, and whose effect draws "
    "which of them happens."
)
_OF_DERIVATIVE = (
    "A derivative reaches the rate of these jumps, but autodiff holds the jumps fixed, "
    'so that of a mean would be wrong. Multiply the payoff by `stats["weight"]`, and say '
    "so with `Jumps(rate, effect, weighted=True)`."
)


class Jumps(eqx.Module):
    """One kind of random jump, for `solve(..., jumps=...)`.

    Each path draws its own jumps from its key, and keeps the Brownian motion that it
    would have had. The drift is not compensated for them.

    Args:
        rate: `rate(t, y, args)` is the number of jumps to expect in unit time.
        effect: `effect(t, y, args, key)` gives the state just after a jump, and draws
            whatever it needs from `key`.
        weighted: Says that the payoff is multiplied by `stats["weight"]`. That is 1, but
            has the derivative that a mean needs in anything that the rate reads.
            Without it, such a derivative is an error.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        jumps = dsp.Jumps(lambda t, y, args: 2.0, lambda t, y, args, key: y + 1)
        dsp.solve(sde, 0.0, [0, 1], key, dt=0.1, jumps=jumps).stats["num_jumps"]
        ```
    """

    rate: Field
    effect: Effect
    weighted: bool = eqx.field(static=True)

    def __init__(self, rate: Field, effect: Effect, weighted: bool = False):
        hint = " For a constant, write `lambda t, y, args: 2.0`."
        self.rate = checks.field("rate", rate, hint)
        if not checks.takes_arguments(effect, 4):
            raise TypeError(
                "`effect` must be a function `effect(t, y, args, key)` that gives the "
                f"state after a jump; got {effect!r}."
            )
        self.effect = effect
        self.weighted = bool(weighted)

    def __repr__(self) -> str:
        return as_call(self)


def rate_of(jumps: Jumps, t: Scalar, y: Tree, args: Args) -> Array:
    rate = jumps.rate(t, y, args)
    is_number = eqx.is_array_like(rate) and jnp.ndim(rate) == 0
    if not is_number or jnp.iscomplexobj(rate):
        raise ValueError(
            f"`rate` must return one real number; got {eqx.tree_pformat(rate)}. For "
            f"a few kinds of jump, pass a list of `Jumps`. {ONE_KIND}"
        )
    return jnp.asarray(rate)


def checked_derivative(jumps: Jumps, intensity: Array) -> Array:
    if jumps.weighted:
        return intensity
    return refusing_derivatives(intensity, _OF_DERIVATIVE)


def after_jump(
    jumps: Jumps, t: Scalar, y: Tree, args: Args, *, key: Array, is_due: Array
) -> Tree:
    """The state after a jump of this kind if it `is_due`, and otherwise `y`."""

    def effect(y: Tree) -> Tree:
        # Every kind gets the key, though only one is due.
        moved = jumps.effect(t, y, args, jax.random.clone(key))
        if not checks.same_shapes(moved, y):
            raise ValueError(
                f"`effect` must return a state of shape {checks.shapes(y)}; got "
                f"{'None' if moved is None else checks.shapes(moved)}. Return the whole "
                "state just after the jump."
            )
        return checks.like_state(moved, y, "`effect`")

    program = jax.make_jaxpr(effect)(y)
    is_state = [True] * len(program.in_avals)
    is_polynomial = regularity(program, is_state).smoothness <= Smoothness.POLYNOMIAL
    if is_polynomial or is_network(program, is_state) or program.effects:
        return where(is_due, effect(y), y)
    # Where no jump can happen, the effect may have no derivative. A branch keeps that NaN
    # out of a gradient, at the price of a copy of the parameters for each path.
    return lax.cond(is_due, effect, lambda y: y, y)


def hooks_of(jumps: Jumps) -> tuple[Field, Field]:
    """The rate and the effect as functions of `(t, y, args)`, to see what they read."""
    return jumps.rate, lambda t, y, args: jumps.effect(t, y, args, jax.random.key(0))


def kinds_of(jumps: Any) -> tuple[Jumps, ...]:
    """From the argument of `solve`."""
    kinds = tuple(jumps) if isinstance(jumps, list | tuple) else (jumps,)
    if not all(isinstance(kind, Jumps) for kind in kinds):
        raise TypeError(
            f"`jumps` must be a `Jumps(rate, effect)`, or a list of them; got {jumps!r}."
        )
    return kinds
