"""How public objects read in a terminal or a notebook."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .checks import is_traced


def shown(value: Any, digits: int = 7) -> str:
    """Numbers by their values, and classes and functions by their names."""
    if isinstance(value, jax.ShapeDtypeStruct):
        return (
            str(value.shape) if value.dtype == jax.numpy.zeros(()).dtype else repr(value)
        )
    if eqx.is_array(value) and not is_traced(value):
        number = f"{{:.{digits}g}}".format
        with np.printoptions(threshold=8, edgeitems=2, formatter={"float": number}):
            return " ".join(np.array2string(np.asarray(value), separator=", ").split())
    if isinstance(value, eqx.Module):
        return repr(value)
    return getattr(value, "__name__", None) or eqx.tree_pformat(value, width=200)


def as_call(instance: Any, name: str | None = None, **extra: Any) -> str:
    """The constructor's arguments that `instance` holds and that are not defaults."""
    arguments = {}
    for key, parameter in inspect.signature(type(instance)).parameters.items():
        if hasattr(instance, key):
            value = shown(getattr(instance, key))
            if value != shown(parameter.default):
                arguments[key] = value
    listed = ", ".join(f"{key}={value}" for key, value in (arguments | extra).items())
    return f"{name or type(instance).__name__}({listed})"


def plain_signature(public: Callable) -> None:
    """Leaves the types out of `help`, where their aliases would expand to pages."""
    function: Any = public.__init__ if inspect.isclass(public) else public
    parameters = inspect.signature(function).parameters.values()
    function.__signature__ = inspect.Signature(
        [x.replace(annotation=x.empty) for x in parameters]
    )
