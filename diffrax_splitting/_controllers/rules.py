"""Rules that choose a step from the state."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks as checks
from .._types import Args, Scalar, Tree

Rule = Callable[[Scalar, Tree, Args], Scalar]


class AbstractVanishingRule(eqx.Module):
    """A rule that falls to zero on some set, where the shortest step will always do."""

    @abc.abstractmethod
    def __call__(self, t: Scalar, y: Tree, args: Args) -> Array: ...


def checked_function(name: str, function: Any, hint: str = "") -> Any:
    if not checks.takes_arguments(function, 3):
        raise TypeError(
            f"`{name}` must be a function `{name}(t, y, args)`; got {function!r}.{hint}"
        )
    return function


def checked_length(length: Any) -> Array:
    is_number = eqx.is_array_like(length) and jnp.ndim(length) == 0
    if not is_number or jnp.iscomplexobj(length) or jnp.result_type(length) == "bool":
        raise ValueError(
            f"`rule` must return one step length, a real number; got "
            f"{eqx.tree_pformat(length)}. Reduce several with `jnp.min`."
        )
    return jnp.asarray(length)
