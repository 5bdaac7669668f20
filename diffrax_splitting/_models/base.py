"""The bases of the models and of their solvers."""

import abc
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax

from .._sde.controls import noise_shape, noise_structure_of
from .._util import checks
from .._util.display import as_call
from .._util.types import Args, Scalar, Tree


def check_two_noises(model: str, bm: Any) -> None:
    if noise_shape(bm) != (2,):
        raise ValueError(
            f"`{model}` needs a Brownian path with `shape=(2,)`; got "
            f"{checks.shapes(noise_structure_of(bm))}."
        )


class AbstractModel(eqx.Module):
    """An Itô SDE with named parameters."""

    @abc.abstractmethod
    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm: ...

    @abc.abstractmethod
    def noise_shape_at(self, t: Scalar, y: Tree, args: Args) -> tuple[int, ...]: ...

    def verify(self, y0: Tree) -> bool:
        """Whether the parameters and the start are plain numbers, and so good that no
        step needs a check at run time. Such a check would keep a solve out of JAX's
        persistent cache."""
        return False

    def verified_terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """`terms`, without the checks that `verify` has made."""
        return self.terms(bm)

    def __repr__(self) -> str:
        return as_call(self)


def is_plain(tree: Tree) -> bool:
    """Whether every leaf is a number whose value is known while tracing."""
    return not checks.is_traced(tree) and all(
        map(eqx.is_array_like, jax.tree.leaves(tree))
    )
