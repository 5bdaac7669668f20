"""An SDE as a user writes it: two functions, and what they mean."""

import abc
from collections.abc import Mapping
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp

from .._util import checks
from .._util.display import as_call
from .._util.types import Args, Field, Scalar, Tree
from .controls import noise_shape
from .correlation import Correlation, checked_correlation, factor, from_pairs, from_table
from .diffusion import Diffusion
from .fields import ItoDiffusion, StratonovichDiffusion


class AbstractCompositeDrift(eqx.Module):
    """A drift of several parts, which a solver may want to see apart."""

    @abc.abstractmethod
    def __call__(self, t: Scalar, y: Tree, args: Args, /) -> Tree: ...

    @abc.abstractmethod
    def as_terms(self) -> dfx.AbstractTerm | None:
        """The parts, or `None` if nothing is gained by them."""


def _filling(value: Any, x: Any) -> Any:
    """A number stands for a whole array of the state."""
    if eqx.is_array_like(value) and jnp.ndim(value) == 0 < jnp.ndim(x):
        return jnp.broadcast_to(checks.like_state(value, x, "The drift"), jnp.shape(x))
    return value


class CheckedDrift(eqx.Module):
    field: Field

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        value = self.field(t, y, args)
        if eqx.is_array_like(value) and jnp.ndim(value) == 0:
            value = jax.tree.map(lambda _: value, y)
            value = checks.like_state(value, y, "The drift")
        if jax.tree.structure(value) == jax.tree.structure(y):
            value = jax.tree.map(_filling, value, y)
        if not checks.same_shapes(value, y):
            raise ValueError(
                f"The drift must return the shape of the state, {checks.shapes(y)}; got "
                f"{checks.shapes(value)}."
            )
        return value


class SDE(eqx.Module):
    """dy = drift(t, y, args) dt + diffusion(t, y, args) dW, for `solve`.

    Args:
        drift: Gives the shape of `y`, in which a number may stand for an array. It may
            also be a Diffrax term, or a `MultiTerm` of them, such as one with a
            `linear_drift`.
        diffusion: Gives a matrix with a column for each Brownian motion, a Lineax
            operator, or a number or the shape of `y`. For a part of the state that has no
            noise it may give `None` or a plain zero, and `solve` then draws none.
        calculus: "ito" or "stratonovich". It may be left out only if the diffusion does
            not read `y`.
        noise: If the diffusion has the shape of `y`: "diagonal" for a Brownian motion for
            each entry, or "scalar" for one that all share.
        correlation: The matrix of the Brownian motions' correlations. It may be singular.
            For a state that is a dictionary its rows follow the sorted keys, so it is
            safer to name the pairs, as in `{("spot", "vol"): -0.7}`, or to pass a
            `DataFrame` that is labelled with them.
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
    correlation: Correlation | None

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
        if isinstance(correlation, Mapping):
            correlation = from_pairs(correlation)
        elif hasattr(correlation, "columns"):
            correlation = from_table(correlation)
        elif correlation is not None:
            correlation = checked_correlation(correlation)
        self.correlation = correlation

    def __repr__(self) -> str:
        return as_call(self)

    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        """Diffrax's terms, marked with their calculus.

        This package's solvers refuse terms of the other calculus. In `diffeqsolve`,
        Diffrax's own solvers do not check it.

        Args:
            bm: A Brownian path with a coordinate for each motion, all independent.
        """
        noise_shape(bm)  # Checks that it is a path.
        diffusion: Any = self.diffusion_field()
        if self.calculus is not None:
            mark = ItoDiffusion if self.calculus == "ito" else StratonovichDiffusion
            diffusion = mark(diffusion)
        return dfx.MultiTerm(self.drift_term(), dfx.ControlTerm(diffusion, bm))

    def drift_term(self) -> dfx.AbstractTerm:
        """The drift, as a Diffrax term."""
        if isinstance(self.drift, dfx.AbstractTerm):
            return self.drift
        is_composite = isinstance(self.drift, AbstractCompositeDrift)
        terms = self.drift.as_terms() if is_composite else None  # pyright: ignore
        return dfx.ODETerm(CheckedDrift(self.drift)) if terms is None else terms

    def diffusion_field(self) -> Diffusion:
        mixing = None if self.correlation is None else factor(self.correlation)
        return Diffusion(self.diffusion, mixing, self.noise, self.calculus is not None)

    def noise_shape_at(self, t: Scalar, y: Tree, args: Args) -> Tree:
        plain = Diffusion(self.diffusion, None, self.noise, True)
        return eqx.filter_eval_shape(lambda: plain.linear(t, y, args).noise)

    def silent_noise_at(self, t: Scalar, y: Tree, args: Args) -> frozenset[int]:
        """The numbers of the arrays of the noise that need not be drawn."""
        diffusion = self.diffusion_field()
        return eqx.filter_eval_shape(lambda: diffusion.linear(t, y, args).silent)
