"""The seeds of Brownian paths, and whether two noises are driven by one motion."""

from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array

from .._brownian.base import AbstractLevyPath
from .._brownian.normals import seed_from_key, threefry
from .._util import checks
from .._util.trees import is_key
from .._util.types import Flag, Scalar, Tree
from .controls import paths_in

_UNDECIDED = (
    "Two noise terms have different Brownian paths that were made from one key, or from "
    "the same increments. They are neither the same nor independent, so the Itô "
    "correction is unknown. Give both terms the same path, or split the key with "
    "`jax.random.split` and give each path its own increments."
)


def _equal(first: Tree, second: Tree) -> Flag:
    """As `eqx.tree_equal`, but a number equals an array of the same value."""
    (left, structure), (right, other) = map(jax.tree.flatten, (first, second))
    if structure != other:
        return False
    equal = True
    for pair in zip(left, right, strict=True):
        a, b = (jr.key_data(x) if is_key(x) else x for x in pair)
        if eqx.is_array_like(a) and eqx.is_array_like(b):
            equal &= jnp.array_equal(a, b)
        elif eqx.is_array_like(a) or eqx.is_array_like(b) or a != b:
            return False
    return equal


def seeds_of(path: dfx.AbstractBrownianPath) -> list[Array]:
    """The keys and seeds that a path draws from."""
    sources = []
    for x in jax.tree.leaves(path, lambda x: isinstance(x, AbstractLevyPath)):
        if isinstance(x, AbstractLevyPath):
            sources.append(jnp.stack(x.seed))
        elif is_key(x) or (eqx.is_array(x) and x.dtype == "uint32" and x.ndim == 1):
            sources.append(jr.key_data(x) if is_key(x) else x)
    return sources


def _compare_ours(first: AbstractLevyPath, second: AbstractLevyPath) -> tuple[Flag, Flag]:
    has_seed = jnp.all(jnp.stack(first.seed) == jnp.stack(second.seed))
    same = has_seed & first.has_cells_of(second)
    if first.given is None or second.given is None:
        return same & (first.given is second.given), has_seed
    common = tuple(map(slice, map(min, first.given.W.shape, second.given.W.shape)))
    W, H, K = (
        jnp.all(a[common] == b[common])
        for a, b in zip(first.given, second.given, strict=True)
    )
    # Different data are independent, unless `correlation` says otherwise.
    return same & W & H & K, W & jnp.any(first.given.W != 0)


def _compare(first: Any, second: Any) -> tuple[Flag, Flag]:
    """Whether two paths are the same noise, and whether they have a source in common."""
    if isinstance(first, AbstractLevyPath) and isinstance(second, AbstractLevyPath):
        return _compare_ours(first, second)
    if type(first) is type(second) is dfx.VirtualBrownianTree:
        second = eqx.tree_at(lambda path: path.tol, second, first.tol)  # pyright: ignore
    related = False
    for a in seeds_of(first):
        for b in seeds_of(second):
            related |= jnp.array_equal(a, b)
    return _equal(first, second), related


def share_noise(first: dfx.AbstractTerm, second: dfx.AbstractTerm) -> Flag:
    """Whether coordinate i of one noise is coordinate i of the other, for terms that
    each hold one path."""
    [path] = paths_in(first)
    [other] = paths_in(second)
    if path is other:
        return True
    same, related = _compare(path, other)
    if related is False:
        return same
    return checks.require(jnp.asarray(same, float), same | ~related, _UNDECIDED) > 0


def seed_of_events(
    source: Array | dfx.AbstractBrownianPath, t0: Scalar, who: str
) -> tuple[Array, Array]:
    """The seed of the random numbers that `until` and `jumps` draw."""
    if not isinstance(source, dfx.AbstractBrownianPath):
        return seed_from_key(source)
    seeds = seeds_of(source)
    if not seeds:
        raise TypeError(
            f"`{who}` draws random numbers from the key of the Brownian path; got a "
            f"{type(source).__name__}, which has none. Pass a key, or a `LevyTree`."
        )
    # Legs of one path must not share their numbers, so the start goes into the seed.
    start = lax.bitcast_convert_type(
        lax.stop_gradient(jnp.asarray(t0, jnp.float32)), jnp.uint32
    )
    return threefry((seeds[0][0], seeds[0][-1]), (start, start))
