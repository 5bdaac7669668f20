"""Exact expectations over the noise of one step."""

import itertools

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


def nodes(degree, dimension):
    """Gauss–Hermite nodes of shape (count, dimension), and their weights."""
    x, w = np.polynomial.hermite_e.hermegauss(degree)
    index = np.array(list(itertools.product(range(degree), repeat=dimension)))
    return x[index], (w / w.sum())[index].prod(axis=1)


class Given(dfx.AbstractBrownianPath):
    """One step of length `h`, whose W, H and K come from the given standard normals."""

    h: object
    w: object
    a: object
    k: object = None
    levy_area: type = eqx.field(static=True, default=dfx.SpaceTimeLevyArea)
    t0, t1 = 0.0, np.inf

    @property
    def shape(self):
        return jax.ShapeDtypeStruct(jnp.shape(self.w), jnp.result_type(self.w))

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        pairs = zip((self.w, self.a, self.k), (1, 12, 720), strict=True)
        values = [z * jnp.sqrt(self.h / n) for z, n in pairs if z is not None]
        return self.levy_area(self.h, *values) if use_levy else values[0]
