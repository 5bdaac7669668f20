"""The coefficients of a step of `SORT`, as functions of z = γh.

They are the paper's (Section 5.4) for |z| ≤ 1. Those treat e⁻ᶻˢ as a low polynomial, and
beyond 1 give the wrong law. So from |z| = 2 they are fitted to the exponential, and in
between the two sets are blended, which keeps a solve continuous in γ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._util.special import phi


class Coefficients(NamedTuple):
    position: tuple[Array, Array]  # of the gradients at the start and the middle
    velocity: tuple[Array, Array, Array]  # of those, and the one at the end
    damping: Array  # of H and K


@jax.jit
def coefficients(z: Array) -> Coefficients:
    share = jnp.clip(abs(z) - 1, 0, 1)
    fitted = _fitted(jnp.where(share > 0, z, 1))
    return jax.tree.map(lambda a, b: (1 - share) * a + share * b, _papers(z), fitted)


def _papers(z: Array) -> Coefficients:
    third = phi(2, z) / 3
    one = jnp.ones_like(z)
    simpson = (jnp.exp(-z) / 6, 2 / 3 * jnp.exp(-z / 2), one / 6)
    return Coefficients((third, 2 * third), simpson, one)


def _fitted(z: Array) -> Coefficients:
    """For |z| ≥ 1. The weights integrate the gradients' interpolant exactly, and the
    damping makes the law of a step exact under a constant force."""
    phi1, phi2, phi3 = (phi(k, z) for k in (1, 2, 3))
    velocity = (phi1 - 3 * phi2 + 4 * phi3, 4 * phi2 - 8 * phi3, 4 * phi3 - phi2)
    rho = 6 / jnp.tanh(z / 2) - 12 / z
    damping = jnp.sqrt(rho / (z * (1 + rho**2 / 60)))
    return Coefficients((phi2 - 2 * phi3, 2 * phi3), velocity, damping)


def unresolved_noise(z: Array) -> Array:
    """The root mean square error that friction leaves in a step's velocity, over √u.

    This is the leading term for small z, and too large beyond.
    """
    return (2 / (60**2 * 12) + 2 / (6**2 * 2800)) ** 0.5 * abs(z) ** 3.5
