"""Lineax's `FunctionLinearOperator`, made to work inside `shard_map` and `pmap`.

Lineax traces such an operator's function once, and refuses an argument whose type differs
from the traced one. On a mesh every argument does, by its sharding. `closure_convert` is
an undocumented argument, which `tests/solve/test_devices.py` pins.
"""

import equinox as eqx
import jax
import lineax as lx

from .._analysis.program import hoisted
from .._util import checks
from .._util.types import Tree


def operator_of(function: eqx.Partial, noise: Tree) -> lx.FunctionLinearOperator:
    """`function` must hold its arrays as arguments, and close over none."""
    checked = eqx.Partial(_checked_product, function, noise)
    return lx.FunctionLinearOperator(checked, noise, closure_convert=False)


@jax.numpy_dtype_promotion("standard")
def _checked_product(function: eqx.Partial, noise: Tree, increment: Tree) -> Tree:
    if not checks.same_shapes(increment, noise):
        raise ValueError(
            f"The diffusion takes noise of shape {checks.shapes(noise)}; got a Brownian "
            f"path of shape {checks.shapes(increment)}. Give the path the first shape."
        )
    return function(increment)


def portable(operator: Tree) -> Tree:
    """A user's operator, in a form that works on the current mesh, if there is one."""
    is_on_mesh = bool(jax.sharding.get_abstract_mesh().manual_axes)
    if not is_on_mesh or not isinstance(operator, lx.FunctionLinearOperator):
        return operator
    is_from_operator_of = getattr(operator.fn, "func", None) is _checked_product
    if is_from_operator_of:
        return operator
    noise = operator.in_structure()
    return operator_of(eqx.Partial(hoisted(operator.mv, noise)), noise)
