"""A posterior SDE that carries its divergence from the prior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .. import _checks as checks
from .._brownian import coordinates
from .._stepping.ode import add
from .._types import Args, Field, Scalar, Tree
from .diffusion import Linear
from .sde import SDE


def _split(state: Any) -> tuple[Tree, Array]:
    if not (isinstance(state, tuple) and len(state) == 2 and jnp.shape(state[1]) == ()):
        raise ValueError(
            "The state of `with_kl` must be a tuple `(y, kl)` whose `kl` is a number; "
            f"got shape {checks.shapes(state)}. Start from `(y0, 0.0)`."
        )
    return state


def _cost_of(linear: Linear, prior: Tree, posterior: Tree) -> Array:
    """½|u|² for the least u that gives the posterior's drift, or infinity if none
    does."""
    before, after = ravel_pytree(prior)[0], ravel_pytree(posterior)[0]
    gap, eps = after - before, jnp.finfo(after.dtype).eps
    allowed = 16 * eps * (abs(before) + abs(after))
    if isinstance(linear.plain, lx.DiagonalLinearOperator):
        g = ravel_pytree(linear.plain.diagonal)[0]
        u, missed = (
            jnp.where(g == 0, 0, gap / jnp.where(g == 0, 1, g)),
            jnp.where(g == 0, gap, 0),
        )
    else:
        units = jnp.eye(
            coordinates.count(linear.noise), dtype=coordinates.dtype_of(linear.noise)
        )

        def column(unit: Array) -> Array:
            return ravel_pytree(linear.apply(coordinates.unflatten(linear.noise, unit)))[
                0
            ]

        # Rows of one size keep a small noise from passing for none.
        matrix = jax.vmap(column, out_axes=1)(units)
        scale = jax.lax.stop_gradient(jnp.max(abs(matrix), axis=1))
        divisor = jnp.where(scale > 0, scale, 1)
        u = jnp.linalg.pinv(matrix / divisor[:, None]) @ (gap / divisor)
        missed, allowed = gap - matrix @ u, allowed + eps**0.5 * scale * jnp.sum(abs(u))
    return jnp.where(jnp.any(abs(missed) > allowed), jnp.inf, jnp.sum(abs(u) ** 2) / 2)


class _Posterior(eqx.Module):
    prior: SDE
    drift: Field | None
    control: Field | None

    @jax.numpy_dtype_promotion("standard")
    def __call__(self, t: Scalar, state: Tree, args: Args) -> Tree:
        y, kl = _split(state)
        term, linear = self.prior._drift(), self.prior._diffusion().linear(t, y, args)
        prior = term.vf_prod(t, y, args, term.contr(0.0, 1.0))
        if self.control is None:
            drift = SDE(self.drift, self.prior.diffusion)._drift().vf(t, y, args)  # pyright: ignore
            return drift, _cost_of(linear, prior, drift).astype(kl.dtype)
        u = self.control(t, y, args)
        if not checks.same_shapes(u, linear.noise):
            raise ValueError(
                f"`control` must return the shape of the noise, "
                f"{checks.shapes(linear.noise)}; got {checks.shapes(u)}."
            )
        cost = jnp.sum(ravel_pytree(u)[0] ** 2) / 2
        return add(prior, 1, linear.apply(u)), cost.astype(kl.dtype)


class _Padded(eqx.Module):
    prior: SDE

    def __call__(self, t: Scalar, state: Tree, args: Args) -> lx.AbstractLinearOperator:
        y, kl = _split(state)
        linear, zero = self.prior._diffusion().linear(t, y, args), jnp.zeros_like(kl)
        return lx.FunctionLinearOperator(lambda w: (linear.apply(w), zero), linear.noise)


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
