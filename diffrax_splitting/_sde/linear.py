"""A drift that is linear, and diagonal, in the state."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._util import checks
from .._util.types import Args, Scalar, Tree
from .fields import AbstractFieldWithFlow


class LinearDrift(AbstractFieldWithFlow):
    rates: Tree

    @jax.numpy_dtype_promotion("standard")
    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        return jax.tree.map(jnp.multiply, self.rates_for(y), y)

    @jax.numpy_dtype_promotion("standard")
    def flow(self, t: Scalar, y: Tree, args: Args, control: Tree) -> Tree:
        return jax.tree.map(lambda a, x: jnp.exp(a * control) * x, self.rates_for(y), y)

    def rates_for(self, y: Tree) -> Tree:
        """A rate for each leaf of `y`, in its precision. A real rate stays real."""

        def fit(rate: Array, leaf: Array) -> Array:
            dtype = jnp.result_type(leaf)
            if rate.shape not in ((), jnp.shape(leaf)):
                raise ValueError
            if jnp.iscomplexobj(rate) and not jnp.iscomplexobj(leaf):
                raise TypeError(
                    f"Complex `rates` need a complex state; got one of dtype {dtype}. "
                    "Pass `y0 + 0j`."
                )
            return rate.astype(
                dtype if jnp.iscomplexobj(rate) else jnp.finfo(dtype).dtype
            )

        try:
            return jax.tree.map(fit, jax.tree.broadcast(self.rates, y), y)
        except ValueError:
            raise ValueError(
                "`rates` must be a scalar, or have the state's shape, "
                f"{checks.shapes(y)}; got shape {checks.shapes(self.rates)}. For a "
                "symmetric matrix, solve in the basis that `jnp.linalg.eigh` gives."
            ) from None


def linear_drift(rates: Tree) -> dfx.ODETerm:
    """The drift `rates * y`, which `ExponentialSplitting` solves exactly.

    It is an ordinary term, which any other solver takes too.

    Args:
        rates: A scalar, or a PyTree like the state whose leaves are scalars or of the
            state's shapes. They may have any sign, or be complex, and are differentiable.

    Example:
        ```python
        drift = dfx.MultiTerm(dsp.linear_drift(-1e3), dfx.ODETerm(lambda t, y, args: 1.0))
        sde = dsp.SDE(drift, lambda t, y, args: 0.5)
        ```
    """
    leaves = jax.tree.leaves(rates)
    if not leaves or not all(map(eqx.is_array_like, leaves)):
        raise TypeError(
            f"`rates` must be a number, an array or a PyTree of them; got {rates!r}. Put "
            "any other part of the drift in an `ODETerm` beside this term."
        )

    def checked(rate: ArrayLike) -> Array:
        if not checks.is_traced(rate):
            checks.finite("rates", np.abs(rate))
        rate = jnp.asarray(rate)
        return rate if eqx.is_inexact_array(rate) else rate.astype(float)

    return dfx.ODETerm(LinearDrift(jax.tree.map(checked, rates)))
