"""A posterior SDE that carries its divergence from the prior."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._brownian import coordinates
from .._diffrax.operators import operator_of
from .._diffrax.terms import SumOfDrifts, field_of, unwrap
from .._util import checks
from .._util.trees import add, matrix_times, scaled
from .._util.types import Args, Field, Scalar, Tree
from .diffusion import Diffusion, Linear
from .equation import Controls, Equation, Term
from .fields import AbstractFieldWithFlow
from .linear import LinearDrift
from .sde import SDE, AbstractCompositeDrift, CheckedDrift


def _split(state: Tree) -> tuple[Tree, Array]:
    if not (isinstance(state, tuple) and len(state) == 2 and jnp.shape(state[1]) == ()):
        raise ValueError(
            "The state of `with_kl` must be a tuple `(y, kl)` whose `kl` is a number; "
            f"got shape {checks.shapes(state)}. Start from `(y0, 0.0)`."
        )
    return state


def _cost_of(linear: Linear, prior: Tree, posterior: Tree) -> Array:
    """½|u|² for the least u that gives the posterior's drift; infinite if none does."""
    before = ravel_pytree(prior)[0]
    after = ravel_pytree(posterior)[0]
    gap = after - before
    eps = jnp.finfo(after.dtype).eps
    allowed = 16 * eps * (abs(before) + abs(after))
    if isinstance(linear.plain, lx.DiagonalLinearOperator):
        g = ravel_pytree(linear.plain.diagonal)[0]
        u = jnp.where(g == 0, 0, gap / jnp.where(g == 0, 1, g))
        missed = jnp.where(g == 0, gap, 0)
    else:
        units = jnp.eye(
            coordinates.count(linear.noise), dtype=coordinates.dtype_of(linear.noise)
        )

        def column(unit: Array) -> Array:
            noise = coordinates.unflatten(linear.noise, unit)
            return ravel_pytree(linear.apply(noise))[0]

        # Rows of one size keep a small noise from passing for none.
        matrix = jax.vmap(column, out_axes=1)(units)
        scale = jax.lax.stop_gradient(jnp.max(abs(matrix), axis=1))
        divisor = jnp.where(scale > 0, scale, 1)
        with jax.default_matmul_precision("highest"):
            u = jnp.linalg.pinv(matrix / divisor[:, None]) @ (gap / divisor)
        missed = gap - matrix_times(matrix, u)
        allowed = allowed + eps**0.5 * scale * jnp.sum(abs(u))
    return jnp.where(jnp.any(abs(missed) > allowed), jnp.inf, jnp.sum(abs(u) ** 2) / 2)


class _CarriedLinearDrift(LinearDrift):
    """A prior's linear drift, on `(y, kl)`."""

    def rates_for(self, y: Tree) -> Tree:
        y, kl = _split(y)
        return LinearDrift(self.rates).rates_for(y), jnp.zeros_like(kl)


class _CarriedFlow(AbstractFieldWithFlow):
    """A prior's drift that has a flow, on `(y, kl)`."""

    field: AbstractFieldWithFlow

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        y, kl = _split(y)
        return self.field(t, y, args), jnp.zeros_like(kl)

    def flow(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Tree:
        y, kl = _split(y)
        return self.field.flow(t, y, args, control), kl


class _Posterior(AbstractCompositeDrift):
    prior: SDE
    drift: Field | None
    control: Field | None

    def as_terms(self) -> dfx.AbstractTerm | None:
        """With a `control`, the prior's drifts keep the flows that make them stable."""
        if self.control is None:
            return None
        carried = []
        others = []
        for term, _ in unwrap(self.prior.drift_term()):
            field = field_of(term)
            if isinstance(field, LinearDrift):
                carried.append(dfx.ODETerm(_CarriedLinearDrift(field.rates)))
            elif isinstance(field, AbstractFieldWithFlow):
                carried.append(dfx.ODETerm(_CarriedFlow(field)))
            else:
                others.append(term)
        if not carried:
            return None
        rest = dfx.MultiTerm(*others) if others else _no_drift
        pushed = eqx.tree_at(lambda x: x.prior.drift, self, rest)
        return dfx.ODETerm(SumOfDrifts(dfx.MultiTerm(*carried, dfx.ODETerm(pushed))))

    def __call__(self, t: Scalar, state: Tree, args: Args) -> Tree:
        y, _ = _split(state)
        return self.given(self.prior.diffusion_field().linear(t, y, args), t, state, args)

    @jax.numpy_dtype_promotion("standard")
    def given(self, linear: Linear, t: Scalar, state: Tree, args: Args) -> Tree:
        """The drift, if the prior's diffusion is `linear`."""
        y, kl = _split(state)
        term = self.prior.drift_term()
        prior = term.vf_prod(t, y, args, term.contr(0.0, 1.0))
        if self.control is None:
            assert self.drift is not None
            drift = CheckedDrift(self.drift)(t, y, args)
            return drift, _cost_of(linear, prior, drift).astype(kl.dtype)
        u = self.control(t, y, args)
        if not checks.same_shapes(u, linear.noise):
            raise ValueError(
                f"`control` must return the shape of the noise, "
                f"{checks.shapes(linear.noise)}; got {checks.shapes(u)}."
            )
        cost = jnp.sum(ravel_pytree(u)[0] ** 2) / 2
        return add(prior, 1, linear.apply(u)), cost.astype(kl.dtype)


def _no_drift(t: Scalar, y: Tree, args: Args) -> float:
    return 0.0


def _with_zero_kl(apply: eqx.Partial, zero: Array, noise: Tree) -> tuple[Tree, Array]:
    return apply(noise), zero


class _Padded(eqx.Module):
    prior: SDE

    def __call__(self, t: Scalar, state: Tree, args: Args) -> lx.AbstractLinearOperator:
        y, kl = _split(state)
        linear = self.prior.diffusion_field().linear(t, y, args)
        padded = eqx.Partial(_with_zero_kl, linear.apply, jnp.zeros_like(kl))
        return operator_of(padded, linear.noise)


class HeldDiffusion(NamedTuple):
    """The fields at one time, with the diffusion evaluated once, at one state."""

    times: Callable[[Controls], Tree]  # the diffusion times noise
    drift: Callable[[Tree], Tree]  # at any state, for a unit of time


def held_diffusion(equation: Equation, t: Scalar, state: Tree) -> HeldDiffusion:
    """A posterior's drift reads the diffusion too, and shares that one evaluation."""
    units = equation.drift_controls(1.0)
    found = _posterior_of(equation)
    if found is None:
        return HeldDiffusion(
            times=equation.vf(t, state, equation.noises),
            drift=lambda stage: equation.vf_prod(t, stage, units),
        )

    term, posterior, padded = found
    y, kl = _split(state)
    users_time = equation.direction * t
    linear = padded.prior.diffusion_field().linear(users_time, y, equation.args)
    others = {other: unit for other, unit in units.items() if other != term}

    def times(controls: Controls) -> Tree:
        [noise] = controls.values()
        moved = linear.apply(noise), jnp.zeros_like(kl)
        return checks.like_state(moved, state, "The diffusion")

    def drift(stage: Tree) -> Tree:
        own = posterior.given(linear, users_time, stage, equation.args)
        own = checks.like_state(scaled(units[term], own), state, "The drift")
        return add(own, 1, equation.vf_prod(t, stage, others)) if others else own

    return HeldDiffusion(times, drift)


def _posterior_of(equation: Equation) -> tuple[Term, _Posterior, _Padded] | None:
    """The two fields of `with_kl`, if the equation has them and no other noise."""
    if len(equation.noises) != 1 or equation.is_adjoint:
        return None
    noise = equation.noises[0].field
    if not isinstance(noise, Diffusion) or not isinstance(noise.field, _Padded):
        return None
    for term in equation.drifts:
        field = term.field.field if isinstance(term.field, CheckedDrift) else term.field
        if isinstance(field, _Posterior) and noise.factor is None:
            diffusions = (field.prior.diffusion, noise.field.prior.diffusion)
            first, second = (
                eqx.filter(x, eqx.is_array, inverse=True) for x in diffusions
            )
            return (term, field, noise.field) if eqx.tree_equal(first, second) else None
    return None


def with_kl(prior: SDE, drift: Field | None = None, control: Field | None = None) -> SDE:
    """A posterior with the prior's diffusion g, as an SDE on `(y, kl)`.

    `kl` grows by ½|u|² dt, so its mean is the posterior's Kullback–Leibler divergence
    from the prior. Start it at 0. The noise keeps its structure, and so its solver.

    Args:
        prior: The prior, in either calculus.
        drift: The posterior's drift. If it differs from the prior's outside the range of
            g the divergence is infinite: so is `kl`, and `solve` reports a failure.
        control: In place of `drift`, the u(t, y, args) that adds g·u to the prior's
            drift. It has the shape of the noise, and pushes the independent motions from
            which any correlated ones are made. This form takes no linear solve.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: 0.5)
        posterior = dsp.with_kl(sde, drift=lambda t, y, args: 1 - y)
        ys, kl = dsp.solve(posterior, (1.0, 0.0), [0, 1], key, dt=0.1).ys
        ```
    """
    if not isinstance(prior, SDE):
        raise TypeError(f"`prior` must be an `SDE`; got a {type(prior).__name__}.")
    if (drift is None) == (control is None):
        got = "neither" if drift is None else "both"
        raise ValueError(f"`with_kl` takes one of `drift` and `control`; got {got}.")
    checks.field(*(("control", control) if drift is None else ("drift", drift)))
    return SDE(_Posterior(prior, drift, control), _Padded(prior), calculus=prior.calculus)
