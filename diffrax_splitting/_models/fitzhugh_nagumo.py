"""The stochastic FitzHugh–Nagumo model, whose drift splits into two solvable parts."""

import math
from typing import ClassVar

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._model_parts.pairs import diffusion_matrix, pack, unpack
from .._model_parts.parameters import as_scalar, cast, constants
from .._sde.fields import AbstractFieldWithFlow
from .._util import checks
from .._util.types import Args, Scalar, Tree
from .base import AbstractModel, check_two_noises

_STATE = "(v, u)"


def _damped_cosh_and_sinch(square: Array, damping: Array) -> tuple[Array, Array]:
    """e^-damping times cosh(x) and sinh(x) / x, where x² = `square` has either sign."""
    small = abs(square) < 0.01
    near = jnp.where(small, square, 0)
    series = [
        sum(near**k / math.factorial(2 * k + odd) for k in range(6)) for odd in (0, 1)
    ]
    x = jnp.sqrt(jnp.where(small, 1, abs(square)))
    real = jnp.where(square > 0, x, 0)
    up = jnp.exp(real - damping)
    down = jnp.exp(-real - damping)
    decay = jnp.exp(-damping)
    cosh = jnp.where(square > 0, (up + down) / 2, decay * jnp.cos(x))
    sinch = jnp.where(square > 0, (up - down) / 2, decay * jnp.sin(x)) / x
    return (
        jnp.where(small, decay * series[0], cosh),
        jnp.where(small, decay * series[1], sinch),
    )


class _Drift(AbstractFieldWithFlow):
    is_exact: ClassVar[bool] = False
    epsilon: Array
    gamma: Array
    beta: Array

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        v, u = unpack(y, _STATE)
        p = cast(self, v)
        return pack(y, (v - v**3 - u) / p.epsilon, p.gamma * v - u + p.beta)

    def flow(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Tree:
        v, u = unpack(y, _STATE)
        p, h = cast((self, control), v)
        v, u = p.linear_flow(*p.cubic_flow(v, u, h / 2), h)
        return pack(y, *p.cubic_flow(v, u, h / 2))

    def cubic_flow(self, v: Array, u: Array, h: Array) -> tuple[Array, Array]:
        """The flow of dv = (v - v³) / ε dt and du = β dt."""
        z = -2 * h / self.epsilon
        # If e^z underflows, v = 0 would give 0 / 0.
        decay = jnp.maximum(jnp.exp(z), jnp.finfo(v.dtype).tiny ** 0.5)
        return v / jnp.sqrt(decay - v**2 * jnp.expm1(z)), u + self.beta * h

    def linear_flow(self, v: Array, u: Array, h: Array) -> tuple[Array, Array]:
        """The flow of dv = -u / ε dt and du = (γ v - u) dt."""
        square = (1 / 4 - self.gamma / self.epsilon) * h**2
        cosh, sinch = _damped_cosh_and_sinch(square, h / 2)
        return (
            cosh * v + h * sinch * (v / 2 - u / self.epsilon),
            cosh * u + h * sinch * (self.gamma * v - u / 2),
        )


class _Diffusion(eqx.Module):
    sigma1: Array
    sigma2: Array

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        sigmas = cast((self.sigma1, self.sigma2), unpack(y, _STATE)[0])
        return diffusion_matrix(y, *jnp.diag(jnp.stack(sigmas)))


_RANGES = {
    "epsilon": checks.positive,
    "gamma": checks.non_negative,
    "beta": checks.finite,
    "sigma1": checks.non_negative,
    "sigma2": checks.non_negative,
}


class FitzHughNagumo(AbstractModel):
    """A spiking neuron, for a state `(v, u)` and noise of shape `(2,)`.

    Its SDE is dv = (v - v³ - u) / ε dt + σ₁ dW₁ and du = (γ v - u + β) dt + σ₂ dW₂. The
    drift carries a flow of order 2 that is stable however large v or small ε is: a
    Strang splitting into its cubic and linear parts. With `HighOrderStrang` this is the
    method of Foster, dos Reis and Strange (arXiv:2210.17543), Section 5.3, of strong
    order 1.5. Parameters are scalars, and differentiable.

    Args:
        epsilon: The time scale of v.
        gamma: How strongly v drives u.
        beta: The constant input to u.
        sigma1: The noise of v.
        sigma2: The noise of u.

    Example:
        ```python
        model = dsp.FitzHughNagumo(0.1, 1.5, 0.8, 0.1, 0.3)
        v, u = dsp.solve(model, (0, 0), [0, 1], key, dt=0.05).ys
        ```
    """

    epsilon: Array
    gamma: Array
    beta: Array
    sigma1: Array
    sigma2: Array

    def __init__(
        self,
        epsilon: ArrayLike,
        gamma: ArrayLike,
        beta: ArrayLike,
        sigma1: ArrayLike,
        sigma2: ArrayLike,
    ):
        checked = constants(
            as_scalar,
            _RANGES,
            epsilon=epsilon,
            gamma=gamma,
            beta=beta,
            sigma1=sigma1,
            sigma2=sigma2,
        )
        self.epsilon, self.gamma, self.beta, self.sigma1, self.sigma2 = checked.values()

    def noise_shape_at(self, t: Scalar, y: Tree, args: Args) -> tuple[int, ...]:
        return (2,)

    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """The terms. The noise is additive, so they suit solvers of either calculus.

        Args:
            bm: A Brownian path of shape `(2,)`.
        """
        check_two_noises("FitzHughNagumo", bm)
        # An optimiser changes parameters without calling the constructor.
        p = FitzHughNagumo(self.epsilon, self.gamma, self.beta, self.sigma1, self.sigma2)
        drift = dfx.ODETerm(_Drift(p.epsilon, p.gamma, p.beta))
        return dfx.MultiTerm(drift, dfx.ControlTerm(_Diffusion(p.sigma1, p.sigma2), bm))
