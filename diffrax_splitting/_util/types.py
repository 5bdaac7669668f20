"""Type aliases that the whole package shares."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree, Real

if TYPE_CHECKING:
    Scalar: TypeAlias = float | Array | np.ndarray
    Flag: TypeAlias = bool | Array | np.ndarray
    Tree: TypeAlias = Any
else:
    Scalar = Real[ArrayLike, ""]
    Flag = Bool[ArrayLike, ""]
    Tree = PyTree

Count: TypeAlias = int | np.integer
Args: TypeAlias = Any
Device: TypeAlias = Any  # a `jax.Device`, which JAX does not export as a type
SolverState: TypeAlias = Tree  # what a solver carries from one step to the next
Field: TypeAlias = Callable[[Scalar, Tree, Args], Tree]
Flow: TypeAlias = Callable[[Scalar, Tree, Args, Tree], Tree]
Pieces: TypeAlias = Sequence[tuple[float | int, ArrayLike]]
SplittingPath: TypeAlias = Callable[[Any], Pieces]
