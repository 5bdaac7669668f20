"""The Heston model."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model_parts.pairs import diffusion_matrix, pack, unpack
from .._model_parts.parameters import Given, as_scalar, cast, guarded, varying
from .._model_parts.square_root import is_at_zero
from .._model_parts.term_structure import Parameter, at, profile
from .._sde.fields import AbstractFieldWithEdge, ItoDiffusion
from .._solvers.other_splittings.heston_splitting import STATE_NAMES, HestonSplitting
from .._util import checks
from .._util.special import root
from .._util.types import Args, Flag, Scalar, Tree
from .base import AbstractModel, check_two_noises, is_plain


class HestonDrift(eqx.Module):
    own_solver: ClassVar = HestonSplitting
    kappa: Parameter
    theta: Parameter
    mu: Parameter

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        price, variance = unpack(y, STATE_NAMES)
        kappa, theta, mu = (
            cast(at(x, t), price) for x in (self.kappa, self.theta, self.mu)
        )
        return pack(y, mu * price, kappa * (theta - variance))


def _is_at_edge(sigma: Array, y: Tree, h: Scalar) -> Array:
    return is_at_zero(sigma, unpack(y, STATE_NAMES)[1], h)


class HestonDiffusion(AbstractFieldWithEdge):
    own_solver: ClassVar = HestonSplitting
    sigma: Parameter
    rho: Parameter

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        price, variance = unpack(y, STATE_NAMES)
        sigma, rho = (cast(at(x, t), price) for x in (self.sigma, self.rho))
        of_price = price * root(variance) * jnp.stack([root(1 - rho**2), rho])
        of_variance = root(variance) * jnp.stack([jnp.zeros_like(sigma), sigma])
        return diffusion_matrix(y, of_price, of_variance)

    def edge(self, t0: Scalar, t1: Scalar) -> Callable[[Tree, Scalar], Flag]:
        sigma = profile(self.sigma, t0, t1 - t0).root_mean_square()
        return jax.tree_util.Partial(_is_at_edge, sigma)

    def clipped(self, y: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.maximum(x, 0), y)


def _is_correlation(x: Any) -> Any:
    return abs(x) <= 1


# Older pickles of terms hold this name.
_correlation = checks.Range("a correlation, between -1 and 1", _is_correlation)
_RANGES = {
    "kappa": checks.non_negative,
    "theta": checks.non_negative,
    "sigma": checks.non_negative,
    "rho": _correlation,
    "mu": checks.finite,
}


class Heston(AbstractModel):
    """The Heston model, for a state `(price, variance)` and noise of shape `(2,)`.

    Its Itô SDE is dS = μ S dt + S √v (√(1 - ρ²) dW₀ + ρ dW₁) and
    dv = κ (θ - v) dt + σ √v dW₁. Solve it with `HestonSplitting`. Parameters are scalars
    or functions of time, and differentiable. The model is Heston's (1993).

    Args:
        kappa: The speed at which the variance reverts.
        theta: The long-run variance.
        sigma: The volatility of the variance.
        rho: The correlation of the price's noise with the variance's.
        mu: The growth rate of the price. For pricing, interest less dividends.

    Example:
        ```python
        model = dsp.Heston(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
        prices, variances = dsp.solve(model, (100, 0.04), [0, 1], key, dt=0.1).ys
        ```
    """

    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter
    mu: Parameter

    def __init__(
        self, kappa: Given, theta: Given, sigma: Given, rho: Given, mu: Given = 0.0
    ):
        checked = varying(
            as_scalar, _RANGES, kappa=kappa, theta=theta, sigma=sigma, rho=rho, mu=mu
        )
        self.kappa, self.theta, self.sigma, self.rho, self.mu = checked.values()

    def noise_shape_at(self, t: Scalar, y: Tree, args: Args) -> tuple[int, ...]:
        return (2,)

    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """The Itô terms, for any Itô solver. They read √v as 0 below zero.

        Args:
            bm: A Brownian path of shape `(2,)`.
        """
        return self._checked().verified_terms(bm)

    def _checked(self) -> "Heston":
        """An optimiser changes parameters without calling the constructor."""
        return Heston(self.kappa, self.theta, self.sigma, self.rho, self.mu)

    def verify(self, y0: Tree) -> bool:
        if not is_plain((self, y0)):
            return False
        self._checked()
        start = np.hstack([np.ravel(x) for x in jax.tree.leaves(y0)])
        # Only a positive correlation can give a step's price an infinite mean.
        is_safe = len(start) == 2 and np.asarray(self.rho) <= 0
        return bool(is_safe and start[0] > 0 and start[1] >= 0)

    def verified_terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        check_two_noises("Heston", bm)
        kappa, theta, sigma, rho, mu = (
            guarded(check, name, getattr(self, name)) for name, check in _RANGES.items()
        )
        diffusion = dfx.ControlTerm(ItoDiffusion(HestonDiffusion(sigma, rho)), bm)
        return dfx.MultiTerm(dfx.ODETerm(HestonDrift(kappa, theta, mu)), diffusion)
