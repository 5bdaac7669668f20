"""A user's signed distances, and how the noise moves them."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real

from .._analysis.coupling import colouring
from .._analysis.zeros import is_zero
from .._backend.compiler import on_every_device
from .._brownian import coordinates
from .._sde.brackets import sum_over
from .._sde.equation import Equation
from .._sde.structure import FEW_MOTIONS, independent_diffusion
from .._util.special import root
from .._util.trees import size_of, total, where_finite
from .._util.types import Field, Scalar, Tree

Each = Float[Array, " distances"]
Which = Bool[Array, " distances"]
Noise = Float[Array, " motions"]
_FEW_DISTANCES = 4


def is_outside(distances: Each) -> Which:
    """A NaN is outside."""
    return ~(distances > 0)


def _reduced(pairwise: Callable, whole: Callable, values: Array) -> Array:
    # XLA gives a reduction a kernel of its own, which is slow on so few.
    is_few = len(values) <= _FEW_DISTANCES
    return functools.reduce(pairwise, list(values)) if is_few else whole(values)


def any_of(flags: Which) -> Array:
    return _reduced(jnp.logical_or, jnp.any, flags)


def count_of(flags: Which) -> Array:
    return _reduced(jnp.add, jnp.sum, flags.astype(jnp.int32))


def least_of(values: Real[Array, " distances"]) -> Array:
    return _reduced(jnp.minimum, jnp.min, values)


def product_of(values: Each) -> Array:
    return _reduced(jnp.multiply, jnp.prod, values)


def picked(which: Which, values: Each) -> Array:
    """The one value that `which` picks."""
    return _reduced(jnp.add, jnp.sum, jnp.where(which, values, 0))


def least(values: Each) -> Which:
    """Picks the first of the least values, none of which may be NaN."""
    numbers = jnp.arange(len(values))
    return numbers == least_of(
        jnp.where(values == least_of(values), numbers, len(values))
    )


@dataclasses.dataclass(frozen=True)
class Distances:
    """The function that `solve` got as `name`, on the solver's clock."""

    name: str
    function: Field
    equation: Equation

    def __call__(self, t: Scalar, y: Tree) -> Each:
        value = self.function(self.equation.direction * t, y, self.equation.args)
        leaves = jax.tree.leaves(value)
        is_numbers = all(map(eqx.is_array_like, leaves))
        if is_numbers and any(jnp.result_type(x) == jnp.bool_ for x in leaves):
            raise TypeError(
                f"`{self.name}` must return a signed distance, which is positive while "
                "the path may go on; got a boolean. For a boundary at `y = 1`, write "
                f"`{self.name}=lambda t, y, args: 1 - y`."
            )
        if not is_numbers or not size_of(leaves) or any(map(jnp.iscomplexobj, leaves)):
            raise TypeError(
                f"`{self.name}` must return a real number, or an array of them; got "
                f"{eqx.tree_pformat(value)}."
            )
        dtype = coordinates.dtype_of(y)
        return jnp.concatenate([jnp.ravel(jnp.asarray(x, dtype)) for x in leaves])

    def any_is_outside(self, t: Scalar, y: Tree) -> Array:
        return any_of(is_outside(self(t, y)))

    def may_feel_noise(self) -> bool:
        """False only if the zeros in the fields prove that no noise moves them."""
        t, y = self.equation.t, self.equation.y
        noise = jax.ShapeDtypeStruct(
            (self.equation.num_motions,), coordinates.dtype_of(y)
        )
        return not is_zero(lambda noise: Response(self, t, y)(noise), noise)

    def drift(self, t: Scalar, y: Tree, duration: Scalar) -> Tree:
        return self.equation.vf_prod(t, y, self.equation.drift_controls(duration))


class Response:
    """How the noise moves the distances at one point: the linear map w ↦ ∇d G w.

    Its matrix is never formed, so memory is linear in the distances and the motions.
    """

    def __init__(self, distances: Distances, t: Scalar, y: Tree):
        # Inside `shard_map`, a tangent must vary between devices as its point does.
        y = on_every_device(y)
        self.values, self._along = jax.linearize(lambda y: distances(t, y), y)
        self.diffusion = independent_diffusion(distances.equation, t, y)
        motions = distances.equation.num_motions
        self.no_noise = jnp.zeros_like(self.values, shape=(motions,))

    def __call__(self, noise: Noise) -> Each:
        return self._along(on_every_device(self.diffusion(noise)))

    def loadings(self, which: Which) -> Noise:
        """Gᵀ∇d, for the one distance that `which` picks."""
        _, transposed = jax.vjp(self, self.no_noise)
        return where_finite(transposed(which.astype(self.values.dtype))[0])

    def volatilities(self) -> Each:
        """|Gᵀ∇d| for each distance, or 0 where it has no derivative."""
        if self.no_noise.size == 1:
            return abs(where_finite(self(self.no_noise + 1)))
        count = len(self.values)
        colours = np.arange(self.no_noise.size)
        if min(count, colours.size) > FEW_MOTIONS:
            colours = colouring(self, self.no_noise)
        num_colours = int(colours.max(initial=-1)) + 1

        def of_colour(colour: Array | int) -> Each:
            return (
                where_finite(self(jnp.asarray(colours == colour, self.values.dtype))) ** 2
            )

        def of_distance(number: Array | int) -> Each:
            which = jnp.arange(count) == number
            return jnp.where(which, jnp.sum(self.loadings(which) ** 2), 0)

        if count < num_colours and num_colours > FEW_MOTIONS:
            return root(self._sum(of_distance, count))
        return root(self._sum(of_colour, num_colours))

    def _sum(self, summand: Callable[[Array | int], Each], count: int) -> Each:
        if count > FEW_MOTIONS:
            return sum_over(summand, count, self.values)
        # A few are written out, and then fuse with the rest of a step.
        return total([jnp.zeros_like(self.values), *map(summand, range(count))])
