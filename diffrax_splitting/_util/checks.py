"""Input checks: raised while tracing where possible, and otherwise at run time."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .trees import is_key
from .types import Tree


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(*values: Tree) -> Any:
    """NumPy keeps work on known values out of any enclosing trace."""
    return jnp if is_traced(values) else np


def float_dtype(array: Any) -> np.dtype:
    """The dtype that JAX would give these real numbers, integers taken as floats."""
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return jax.dtypes.canonicalize_dtype(array.dtype if is_float else float)


def describe(value: object) -> str:
    """`value` as an error message shows it."""
    return "a traced value" if is_traced(value) else str(value)


def shapes(tree: Tree) -> str:
    """The shapes of the arrays in `tree`, as an error message shows them."""
    return eqx.tree_pformat(jax.tree.map(jnp.shape, tree), width=200)


def same_shapes(first: Tree, second: Tree) -> bool:
    return jax.tree.structure(first) == jax.tree.structure(second) and all(
        jnp.shape(a) == jnp.shape(b)
        for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    )


class Condition(NamedTuple):
    holds: Any  # a flag, or an array of them that must all be true
    message: str


def require(value: Tree, holds: Any, message: str) -> Tree:
    """Returns `value`, which must be used for a run-time check to take place."""
    return require_all(value, [Condition(holds, message)])


def require_all(value: Tree, conditions: Sequence[Condition]) -> Tree:
    """As `require`. They share one run-time check, since each is slow to compile."""
    for holds, message in conditions:
        if not is_traced(holds) and not np.all(np.asarray(holds)):
            raise ValueError(message)
    traced = [condition for condition in conditions if is_traced(condition.holds)]
    if not traced:
        return value
    value = jax.tree.map(jnp.asarray, value)
    if len(traced) == 1:
        return eqx.error_if(value, ~traced[0].holds, traced[0].message)
    fails = jnp.stack([~jnp.all(condition.holds) for condition in traced])
    messages = [condition.message for condition in traced]
    return eqx.branched_error_if(value, jnp.any(fails), jnp.argmax(fails), messages)


@dataclasses.dataclass(frozen=True)
class Range:
    """The real numbers that an argument may hold. A call checks and returns it."""

    expected: str
    contains: Callable[[Any], Any]

    def __call__(self, name: str, value: Any) -> Any:
        return require_all(value, [self.condition(name, value)])

    def condition(self, name: str, value: Any) -> Condition:
        message = f"`{name}` must be {self.expected}; got {describe(value)}."
        if not eqx.is_array_like(value) or jnp.iscomplexobj(value):
            raise TypeError(message)
        return Condition(self.contains(numpy_for(value).asarray(value)), message)


# These have names, since a pickle of a model's terms may hold them.
def _is_positive(x: Any) -> Any:
    return (x > 0) & (x < np.inf)


def _is_non_negative(x: Any) -> Any:
    return (x >= 0) & (x < np.inf)


def is_finite(x: Any) -> Any:
    return abs(x) < np.inf


positive = Range("positive and finite", _is_positive)
non_negative = Range("finite and not negative", _is_non_negative)
finite = Range("finite", is_finite)


def scalar(name: str, value: Any) -> Any:
    if np.ndim(value):
        raise ValueError(f"`{name}` must be one number; got shape {np.shape(value)}.")
    return value


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(
            f"`{name}` must be a Python integer, such as 10**6 rather than 1e6; got "
            f"{value!r}."
        )
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    return int(value)


def takes_arguments(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A built-in with no signature to inspect.
        pass
    return True


def keys(key: Any) -> Array:
    """`key` as typed JAX keys, whichever of the two styles it came in."""
    if eqx.is_array(key) and key.dtype == np.uint32 and key.ndim > 0:
        key = jr.wrap_key_data(key)
    if not is_key(key):
        raise TypeError(
            f"`key` must be a JAX random key; got {describe(key)}. Make one from a "
            "seed with `jax.random.key(seed)`."
        )
    return key


def single_key(key: Any) -> Array:
    if (key := keys(key)).shape != ():
        raise ValueError(
            f"`key` must be one key; got keys of shape {key.shape}. Use `jax.vmap` "
            "to map over them."
        )
    return key


def field(name: str, function: Any, hint: str = "") -> Any:
    if not takes_arguments(function, 3):
        raise TypeError(
            f"`{name}` must be a function `{name}(t, y, args)`; got {function!r}.{hint}"
        )
    return function


def one_of(name: str, value: Any, first: str, second: str) -> Any:
    """`value` may also be `None`."""
    if value not in (None, first, second):
        raise ValueError(f"`{name}` must be {first!r} or {second!r}; got {value!r}.")
    return value


def like_state(value: Tree, y: Tree, who: str) -> Tree:
    """`value` in the dtypes of the state, which must lose no imaginary part."""

    def cast(new: Any, old: Array) -> Array:
        if jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
            raise TypeError(
                f"{who} gave a complex value for a real state. For a complex solution, "
                "start from a complex `y0`, such as `y0 + 0j`."
            )
        return jnp.asarray(new, jnp.result_type(old))

    return jax.tree.map(cast, value, y)
