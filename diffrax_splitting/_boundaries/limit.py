"""The longest adaptive step for which a bridge describes the distances.

No error estimate sees a missed crossing. So before each block of steps, a few probes go
as far as the block's noise and drift may. A boundary within their reach must look flat.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array

from .._backend.compiler import on_every_device
from .._backend.loops import without_derivatives
from .._sde.structure import independent_diffusion, patternless_signs
from .._util import checks
from .._util.trees import add, difference, where_finite
from .._util.types import Tree
from .distances import Distances, Each, Noise, Response, least, picked

# A distance may bend by this multiple of the root of the tolerance, over the probes.
_BENDING = 8
_MOST_BENDING = 1 / 2
# λh may be this multiple of it, where the drift damps the noise at the rate λ.
_DAMPING = 4
_SHORTENING = 2
_LOOSEST = 0.03  # of the tolerances, as a pure number


class Proposal(NamedTuple):
    """An adaptive solve would take `num_steps` of length `h` from `(t, y)`."""

    t: Array
    y: Tree
    h: Array
    num_steps: int
    shortest: Array  # of the steps that it can take
    rtol: Array
    atol: Array


class _Trial(NamedTuple):
    h: Array
    is_too_long: Array


def longest_step(distances: Distances, proposal: Proposal, is_inside: Array) -> Array:
    """The proposed step, or a shorter one. A path that has left has no limit."""
    own = proposal._replace(h=jnp.where(is_inside, proposal.h, 0))
    limit = without_derivatives(lambda: _shortened(distances, own))
    return jnp.where(is_inside, limit, proposal.h)


def _shortened(distances: Distances, proposal: Proposal) -> Array:
    elapsed = proposal.t - distances.equation.t

    def is_too_long(h: Array) -> Array:
        probes = _Probes(distances, proposal._replace(h=h))
        # A test of the ends alone meets the tolerance on steps as short as this.
        enough = jnp.maximum(probes.tolerance**2 * elapsed, proposal.shortest / 8)
        return (h > enough) & probes.find_fault()

    def try_shorter(last: _Trial) -> _Trial:
        h = last.h / _SHORTENING
        return _Trial(h, is_too_long(h))

    # The verdict is carried. `vmap` would compute a condition twice, and if the two
    # rounded differently the loop would never end.
    too_long = _Trial(_SHORTENING * lax.stop_gradient(proposal.h), jnp.ones((), bool))
    first = on_every_device(too_long)
    return lax.while_loop(lambda last: last.is_too_long, try_shorter, first).h


def _directions(response: Response) -> list[Noise]:
    """Of the noise: across the nearest boundary, and any other, to see it curve."""
    count = response.no_noise.size
    signs = patternless_signs(count).astype(response.no_noise.dtype)
    generic = response.no_noise + signs / max(count, 1) ** 0.5
    if count <= 1:
        return [generic] * count
    volatilities = response.volatilities()
    nearest = least(jnp.where(volatilities > 0, response.values / volatilities, jnp.inf))
    across = response.unit_loadings(nearest, volatilities)
    return [jnp.where(picked(nearest, volatilities) > 0, across, abs(generic)), generic]


class _Probes:
    def __init__(self, distances: Distances, proposal: Proposal):
        self.distances = distances
        self.proposal = proposal
        # A field may have a pole where the block starts, and a date is no part of it.
        self.t = proposal.t + proposal.h / 2
        response = Response(distances, self.t, proposal.y)
        self.here = response.values
        self.directions = _directions(response)
        self.duration = proposal.num_steps * proposal.h
        self.tolerance = self._relative_tolerance(response)
        # A block goes further than so many deviations with a chance below the tolerance.
        self.deviations = jnp.sqrt(2 * jnp.log(1 / self.tolerance))

    def _relative_tolerance(self, response: Response) -> Array:
        """`atol` is a length, so it counts by how far the path has come, or may go."""
        proposal = self.proposal
        root_duration = jnp.sqrt(self.duration).astype(self.here.dtype)
        moves = [
            difference(proposal.y, self.distances.equation.y),
            self.distances.drift(self.t, proposal.y, self.duration),
            [response.diffusion(root_duration * x) for x in self.directions],
        ]
        length = optx.max_norm(where_finite(moves)).astype(proposal.atol.dtype)
        tolerance = proposal.rtol + proposal.atol / length
        return jnp.clip(jnp.fmin(tolerance, _LOOSEST), jnp.finfo(tolerance.dtype).eps)

    def find_fault(self) -> Array:
        half, whole = self._along_drift()
        approach = jnp.maximum(self.here - jnp.minimum(half, whole), 0)
        change = abs(whole - self.here)
        bending = abs(whole - 2 * half + self.here)
        root_tolerance = jnp.sqrt(self.tolerance)
        is_damped = is_narrow = jnp.zeros((), bool)
        for direction in self.directions:
            (up, drift_up), (down, drift_down) = (
                self._along_noise(side * direction) for side in (1, -1)
            )
            approach += jnp.maximum(self.here - jnp.minimum(up, down), 0)
            change = jnp.maximum(change, abs(up - down) / 2)
            bending = jnp.maximum(bending, abs(up - 2 * self.here + down))
            damping = abs(drift_up - drift_down)
            is_damped |= damping > _DAMPING * root_tolerance * change * 2
            is_narrow |= self._spans_the_region(up, down)

        # Each test is written so that a NaN, which is outside, fails it.
        is_far = (approach < self.here) | (self.here == jnp.inf)
        allowed = jnp.minimum(_BENDING * root_tolerance, _MOST_BENDING) * change
        is_flat = (bending <= allowed) & ~is_damped
        return is_narrow | ~jnp.all(is_far | is_flat)

    def _along_drift(self) -> list[Each]:
        t = self.t
        y = self.proposal.y
        values = []
        for _ in range(2):
            y = self._moved(
                y, self.distances.drift(t + self.duration / 4, y, self.duration / 2)
            )
            t = t + self.duration / 2
            values.append(self.distances(t, y))
        return values

    def _along_noise(self, direction: Noise) -> tuple[Each, Each]:
        """The distances at the end of its reach, and what one step's drift adds there."""
        t = self.t
        y = self.proposal.y
        reach = self.deviations * jnp.sqrt(self.duration)
        # In two legs, so that a change in the diffusion shows as a bend.
        for _ in range(2):
            diffusion = independent_diffusion(self.distances.equation, t, y)
            y = self._moved(y, diffusion(reach.astype(direction.dtype) / 2 * direction))
        values = self.distances(t, y)
        drift = self.distances.drift(t, y, self.proposal.h)
        drifted = self.distances(t, self._moved(y, drift))
        return values, drifted - values

    def _spans_the_region(self, up: Each, down: Each) -> Array:
        """Whether one step could reach a boundary on each side, in units of the reach."""
        width = 0
        for there in (up, down):
            drop = self.here - there
            width += jnp.min(jnp.where(drop > 0, self.here / drop, jnp.inf))
        return width * self.proposal.num_steps**0.5 < 3 / 2

    def _moved(self, y: Tree, change: Tree) -> Tree:
        return checks.like_state(add(y, 1, change), y, "A vector field")
