"""A user's signed distances, and how the noise moves them."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array, Bool, Float, Real

from .._analysis.clipping import is_clipped
from .._analysis.coupling import colouring
from .._analysis.dependence import without_forward_derivative
from .._analysis.program import hoisted
from .._analysis.smoothness import Smoothness, regularity
from .._backend.compiler import on_every_device
from .._backend.loops import without_derivatives
from .._brownian import coordinates
from .._sde.brackets import sum_over
from .._sde.equation import Equation
from .._sde.interval import Interval
from .._sde.structure import FEW_MOTIONS, independent_diffusion
from .._util.special import root
from .._util.trees import scaled, size_of, total, where, where_finite
from .._util.types import Field, Scalar, Tree

Each = Float[Array, " distances"]
Which = Bool[Array, " distances"]
Noise = Float[Array, " motions"]
FEW_DISTANCES = 4
# `jnp.isclose` takes times for equal within half of this share of their size.
_NEAR_A_DATE = 2e-5


def is_outside(distances: Each) -> Which:
    """A NaN is outside."""
    return ~(distances > 0)


def _reduced(pairwise: Callable, whole: Callable, values: Array) -> Array:
    # XLA gives a reduction a kernel of its own, which is slow on so few.
    is_few = len(values) <= FEW_DISTANCES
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
    """The function that `solve` got as `name`, on the solver's clock.

    Attributes:
        switches: Whether it may jump in time, as a barrier on dates does.
        is_polynomial: In the state, so that it has a derivative everywhere.
        is_clipped: Whether it may be cut off at a constant, and so lose its slope.
    """

    name: str
    function: Field
    equation: Equation
    switches: bool = True
    is_polynomial: bool = False
    is_clipped: bool = False

    @classmethod
    def of(cls, name: str, function: Field, equation: Equation) -> "Distances":
        unread = cls(name, function, equation)
        program = jax.make_jaxpr(lambda t, y: unread(t, y))(equation.t, equation.y)
        if (found := without_forward_derivative(program)) is not None:
            raise TypeError(
                f"`{name}` takes a forward derivative of the distance, to see how the "
                f"noise moves it; got a distance that holds a `{found}`, which has none. "
                "Write it with `jax.numpy`, or wrap that part in a `jax.custom_jvp`."
            )
        is_time = [i == 0 for i in range(len(program.in_avals))]
        is_state = [not x for x in is_time]
        in_time = regularity(program, is_time).smoothness
        in_state = regularity(program, is_state).smoothness
        return dataclasses.replace(
            unread,
            switches=in_time > Smoothness.CONTINUOUS,
            is_polynomial=in_state <= Smoothness.POLYNOMIAL,
            is_clipped=is_clipped(program, is_state),
        )

    def on(self, equation: Equation) -> "Distances":
        """With the arguments of another gap."""
        return dataclasses.replace(self, equation=equation)

    def inside(self, interval: Interval, t: Scalar) -> Array:
        """The nearest time to `t` that belongs to the step itself, and not to a date at
        either of its ends, even if a test for that date allows for rounding."""
        t = jnp.clip(t, interval.start, interval.end)
        if not self.switches:
            return t
        size = jnp.maximum(abs(interval.t0), abs(interval.t1))
        inset = lax.stop_gradient(jnp.minimum(_NEAR_A_DATE * size, interval.h / 16))
        return jnp.clip(t, interval.t0 + inset, interval.t1 - inset)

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

    def arrays_read(self, t: Scalar, y: Tree) -> list[Array]:
        """The traced arrays that decide the distances. They may have derivatives where
        the distances have none, as in `jnp.sign(1 - y)`."""
        return hoisted(lambda: self(t, y)).arrays

    def any_is_outside(self, t: Scalar, y: Tree) -> Array:
        return any_of(is_outside(self(t, y)))

    def where_defined(self, t: Scalar, y: Tree) -> tuple[Tree, Array]:
        """`y`, or the start of the solve if the distances or their slopes are not numbers
        at `y`; and whether they are. A NaN would reach the gradient of all the paths."""
        if self.is_polynomial:
            return y, jnp.ones((), bool)
        ones = jax.tree.map(jnp.ones_like, y)
        values, slopes = without_derivatives(
            lambda: jax.jvp(lambda y: self(t, y), (y,), (ones,))
        )
        is_defined = ~any_of(
            jnp.isnan(values) | (is_outside(values) & ~jnp.isfinite(slopes))
        )
        return where(is_defined, y, lax.stop_gradient(self.equation.y)), is_defined

    def drift(self, t: Scalar, y: Tree, duration: Scalar) -> Tree:
        return self.equation.vf_prod(t, y, self.equation.drift_controls(duration))


def _gradient(linear: Callable[[Tree], Each], like: Tree, which: Which) -> Tree:
    """Of the one output that `which` picks."""
    return jax.grad(lambda x: picked(which, linear(x)))(like)


class Response:
    """How the noise moves the distances at one point: the linear map w ↦ ∇d G w.

    Its matrix is never formed, so memory is linear in the distances and the motions.
    """

    def __init__(self, distances: Distances, t: Scalar, y: Tree):
        # Inside `shard_map`, a tangent must vary between devices as its point does.
        self._y = y = on_every_device(y)
        self.values, self._along = jax.linearize(lambda y: distances(t, y), y)
        self.diffusion = independent_diffusion(distances.equation, t, y)
        motions = distances.equation.num_motions
        self.no_noise = jnp.zeros_like(self.values, shape=(motions,))

    def __call__(self, noise: Noise) -> Each:
        return self.slopes(self.diffusion(noise))

    def loadings(self, which: Which) -> Noise:
        """Gᵀ∇d, for the one distance that `which` picks."""
        return where_finite(_gradient(self, self.no_noise, which))

    def unit_loadings(self, which: Which, volatilities: Each) -> Noise:
        """The noise of size 1 that moves that distance inwards the most, or else zero."""
        volatility = picked(which, volatilities)
        return self.loadings(which) / jnp.where(volatility > 0, volatility, 1)

    def slopes(self, change: Tree) -> Each:
        """How much a small `change` of the state moves the distances."""
        return self._along(on_every_device(change))

    def shortest_move(self, which: Which) -> Tree:
        """The least change of the state that raises that distance by 1."""
        gradient = _gradient(self.slopes, self._y, which)
        direction = scaled(1 / optx.max_norm(gradient), jax.tree.map(jnp.conj, gradient))
        return scaled(1 / picked(which, self.slopes(direction)), direction)

    def volatilities(self) -> Each:
        """|Gᵀ∇d| for each distance, or 0 where it has no derivative."""
        if self.no_noise.size == 1:
            return abs(where_finite(self(self.no_noise + 1)))
        count = len(self.values)
        colours = np.arange(self.no_noise.size)
        if min(count, colours.size) > FEW_MOTIONS:
            colours = colouring(self, self.no_noise)
        num_colours = int(colours.max(initial=-1)) + 1

        # In other units, a square could leave the range of the dtype.
        units = lax.stop_gradient(where_finite(abs(self.values)))
        units = jnp.where(units > 0, units, 1)

        def of_colour(colour: Array | int) -> Each:
            noise = jnp.asarray(colours == colour, self.values.dtype)
            return where_finite(self(noise) / units) ** 2

        def of_distance(number: Array | int) -> Each:
            which = jnp.arange(count) == number
            loadings = self.loadings(which) / picked(which, units)
            return jnp.where(which, jnp.sum(loadings**2), 0)

        if count < num_colours and num_colours > FEW_MOTIONS:
            return units * root(self._sum(of_distance, count))
        return units * root(self._sum(of_colour, num_colours))

    def _sum(self, summand: Callable[[Array | int], Each], count: int) -> Each:
        if count > FEW_MOTIONS:
            return sum_over(summand, count, self.values)
        # A few are written out, and then fuse with the rest of a step.
        return total([jnp.zeros_like(self.values), *map(summand, range(count))])
