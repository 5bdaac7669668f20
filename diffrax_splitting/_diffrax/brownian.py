"""What Diffrax's Brownian paths keep, and how their queries look in a traced program."""

import diffrax as dfx
import jax
from jaxtyping import Array

from .._analysis.walker import Operation, operations


def key_of(tree: dfx.VirtualBrownianTree) -> Array:
    """A key for a whole tree, which keeps one for each of its arrays."""
    return jax.tree.leaves(tree.key)[0]


def is_diffrax_query(operation: Operation) -> bool:
    """Whether an operation in a traced program queries a Brownian path of Diffrax's."""
    if operation.params.get("name") != "evaluate":
        return False
    inner = operations(operation.params["jaxpr"])
    return any(x.primitive.name == "random_bits" for x in inner)
