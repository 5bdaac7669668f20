"""Rules that choose a step from the state."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._util import checks
from .._util.display import as_call
from .._util.types import Args, Scalar, Tree

Rule = Callable[[Scalar, Tree, Args], Scalar]


class AbstractVanishingRule(eqx.Module):
    """A rule that falls to zero on some set, where the shortest step will always do."""

    @abc.abstractmethod
    def __call__(self, t: Scalar, y: Tree, args: Args) -> Array: ...


def _checked_number(name: str, value: Any, noun: str = "distance") -> Array:
    is_number = eqx.is_array_like(value) and jnp.ndim(value) == 0
    if not is_number or jnp.iscomplexobj(value) or jnp.result_type(value) == "bool":
        raise ValueError(
            f"`{name}` must return one {noun}, a real number; got "
            f"{eqx.tree_pformat(value)}. Reduce several with `jnp.min`."
        )
    return jnp.asarray(value)


def checked_length(length: Any) -> Array:
    return _checked_number("rule", length, "step length")


class BoundaryRule(AbstractVanishingRule):
    distance: Rule
    margin: Scalar

    def __repr__(self) -> str:
        return as_call(self, "boundary_rule")

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Array:
        distance = _checked_number("distance", self.distance(t, y, args))
        return (distance / self.margin) ** 2


def boundary_rule(distance: Rule, *, margin: Scalar = 4.0) -> Rule:
    """A rule that shortens steps near a boundary, so that an `Event` sees its crossings.

    The step is `(distance / margin)**2`, so the noise crosses within one step with a
    chance of 6e-5. Steps shrink until the controller's `dtmin`, which acts like a
    boundary 0.58 √dtmin further away. Pass it to `RuleController`, or as
    `DyadicController(..., rule=...)`.

    Args:
        distance: `distance(t, y, args)` gives the distance to the boundary, over the
            size of the noise across it. For several, give the least. Its sign is ignored.
        margin: How many standard deviations of a step to keep from the boundary.

    Example:
        ```python
        rule = dsp.boundary_rule(lambda t, y, args: 1 - y)
        controller = dsp.DyadicController(1e-3, 1e-3, rule=rule)
        ```
    """
    distance = checks.field("distance", distance)
    return BoundaryRule(distance, checks.positive("margin", margin))
