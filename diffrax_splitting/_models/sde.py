"""An SDE as a user writes it: two functions, and what they mean."""

from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
from jaxtyping import Array

from .. import _checks as checks
from .._display import as_call
from .._terms.correlation import checked_correlation, factor
from .._terms.fields import ItoDiffusion, StratonovichDiffusion
from .._types import Args, Field, Scalar, Tree
from .base import noise_shape
from .diffusion import Diffusion


class _Drift(eqx.Module):
    field: Field

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        value = self.field(t, y, args)
        if eqx.is_array_like(value) and jax.numpy.ndim(value) == 0:
            return jax.tree.map(lambda x: jax.numpy.full_like(x, value), y)
        if not checks.same_shapes(value, y):
            raise ValueError(
                f"The drift must return the shape of the state, {checks.shapes(y)}; got "
                f"{checks.shapes(value)}."
            )
        return value


class SDE(eqx.Module):
    """dy = drift(t, y, args) dt + diffusion(t, y, args) dW, for `solve`.

    Args:
        drift: Gives the shape of `y`. It may also be a Diffrax term, or a `MultiTerm` of
            them, such as one with a `linear_drift`.
        diffusion: Gives a matrix with a column for each Brownian motion, a Lineax
            operator, or a number or the shape of `y`.
        calculus: "ito" or "stratonovich". It may be left out only if the diffusion does
            not read `y`.
        noise: If the diffusion has the shape of `y`: "diagonal" for a Brownian motion for
            each entry, or "scalar" for one that all share.
        correlation: The matrix of the Brownian motions' correlations. It may be singular.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1).ys
        ```
    """

    drift: Field | dfx.AbstractTerm
    diffusion: Field
    calculus: str | None = eqx.field(static=True)
    noise: str | None = eqx.field(static=True)
    correlation: Array | None

    def __init__(
        self,
        drift: Field | dfx.AbstractTerm,
        diffusion: Field,
        *,
        calculus: str | None = None,
        noise: str | None = None,
        correlation: Any = None,
    ):
        is_term = isinstance(drift, dfx.AbstractTerm)
        self.drift = drift if is_term else checks.field("drift", drift)
        self.diffusion = checks.field("diffusion", diffusion)
        self.calculus = checks.one_of("calculus", calculus, "ito", "stratonovich")
        self.noise = checks.one_of("noise", noise, "diagonal", "scalar")
        self.correlation = (
            None if correlation is None else checked_correlation(correlation)
        )

    def __repr__(self) -> str:
        return as_call(self)

    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """Diffrax's terms. They know their calculus, so a solver of the other refuses
        them.

        Args:
            bm: A Brownian path with a coordinate for each motion, all independent.
        """
        noise_shape(bm)  # Checks that it is a path.
        diffusion: Any = self._diffusion()
        if self.calculus is not None:
            mark = ItoDiffusion if self.calculus == "ito" else StratonovichDiffusion
            diffusion = mark(diffusion)
        return dfx.MultiTerm(self._drift(), dfx.ControlTerm(diffusion, bm))

    def _drift(self) -> dfx.AbstractTerm:
        drift = self.drift
        return (
            drift if isinstance(drift, dfx.AbstractTerm) else dfx.ODETerm(_Drift(drift))
        )

    def _diffusion(self) -> Diffusion:
        mixing = None if self.correlation is None else factor(self.correlation)
        return Diffusion(self.diffusion, mixing, self.noise, self.calculus is not None)

    def _noise_shape(self, t: Scalar, y: Tree, args: Args) -> Tree:
        plain = Diffusion(self.diffusion, None, self.noise, True)
        return eqx.filter_eval_shape(lambda: plain.linear(t, y, args).noise)
