"""The noise of an Itô–Taylor step, with differences in place of derivatives.

No stage sees the step's noise. So each term is a fixed number times an iterated Itô
integral, and has mean zero whatever the diffusion is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._special import root
from .._terms.brackets import is_uncoupled, product_of
from .._terms.equation import Equation, Increments, flat_span
from .._types import Scalar, Tree
from .engine import Clock
from .ode import add, magnitude, subtract


class ItoTerms(NamedTuple):
    frozen: Tree  # g W
    higher: Tree  # the terms of orders 1 and 1.5, where the noise allows
    mean: Tree  # g times the mean of W over the step
    typical: Tree  # a displacement of that size, which does not depend on the noise
    error: Tree  # the size of the last terms taken, or of the first left out


def where_finite(tree: Tree) -> Tree:
    """A stage may leave the domain of a root or a logarithm where Euler's step does not.
    Its term is then dropped."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), tree)


def ito_terms(
    equation: Equation, increments: Increments, clock: Clock, y: Tree, drifted: Tree
) -> ItoTerms:
    """`drifted` is where the drift alone takes `y`."""
    zeros = jax.tree.map(jnp.zeros_like, y)
    if not increments:
        return ItoTerms(*[zeros] * 5)
    W, H, _ = flat_span(increments)
    h = jnp.asarray(clock.h, W.dtype)
    s = jnp.broadcast_to(root(h), W.shape)

    def g(y: Tree, noise: Array, t: Scalar = clock.t0) -> Tree:
        return product_of(equation, equation.noises, t)[0](y, noise)

    def later(noise: Array) -> Tree:
        return subtract(g(drifted, noise, clock.t1), g(y, noise))

    if not equation.is_additive and is_uncoupled(equation):
        reach = g(y, s)
        up, down = add(y, 1, reach), subtract(y, reach)
        again = add(y, 1 / 2, subtract(g(up, s), g(down, s)))

        def moved(stage: Tree, noise: Array) -> Tree:
            return subtract(g(stage, noise), g(y, noise))

        def higher(a: Array, b: Array, c: Array) -> Tree:
            """For ∫t dW / h, ∫W dW / √h and ∫∫W dW dW / h."""
            sides = add(moved(up, (a + b) / 2 + c), 1, moved(down, (a - b) / 2 + c))
            return where_finite(add(add(sides, 1, later(a)), 1, moved(again, c)))

        z = W / jnp.where(s > 0, s, 1)
        terms = higher(W / 2 - H, s * (z * z - 1) / 2, W * (z * z - 3) / 6)
        error = magnitude(
            higher(s / 3**0.5, 0 * s, 0 * s), higher(0 * s, 0 * s, s / 6**0.5)
        )
        return ItoTerms(g(y, W), terms, g(y, W / 2 + H), g(y, s / 3**0.5), error)

    # Signs with no pattern keep the columns from cancelling.
    signs = np.where(np.arange(W.size) ** 2 * (5**0.5 - 1) / 2 % 1 < 0.5, 1, -1)
    probe = s * signs.astype(W.dtype)
    terms, error = zeros, where_finite(later(probe / 3**0.5))
    if not equation.is_additive:
        milstein = subtract(
            g(add(y, 1, g(y, probe)), probe / 2**0.5), g(y, probe / 2**0.5)
        )
        error = magnitude(error, where_finite(milstein))
    if any(map(equation.changes_in_time, equation.noises)):
        terms = subtract(g(y, W / 2 - H, clock.t1), g(y, W / 2 - H))
    return ItoTerms(g(y, W), terms, g(y, W / 2 + H), g(y, probe / 3**0.5), error)
