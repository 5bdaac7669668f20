"""What drives a term, learnt from its `contr` alone.

A *drift* is driven by time. A *noise* is driven by a Brownian motion, and says so as
Diffrax asks: `contr(t0, t1, use_levy=True)` gives a Brownian increment. Any other term
is driven by a *signal*, of which a solver knows only the increments.
"""

import functools
from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp

from .._analysis.duration import is_duration
from .._analysis.walker import Traced, operations
from .._brownian.base import AbstractLevyPath, LevyArea
from .._brownian.primitive import is_query
from .._diffrax.brownian import is_diffrax_query
from .._util.trees import instances_in
from .._util.types import Tree

_TIME_CONTROLS = (dfx.ODETerm.contr, dfx.UnderdampedLangevinDriftTerm.contr)
_PATH_CONTROLS = (dfx.ControlTerm.contr, dfx.UnderdampedLangevinDiffusionTerm.contr)


def _times() -> tuple[jax.ShapeDtypeStruct, ...]:
    return (jax.ShapeDtypeStruct((), jnp.result_type(float)),) * 2


def _trace(term: dfx.AbstractTerm) -> tuple[Traced, Tree]:
    """The program of the term's `contr`, and the shapes that it returns."""
    return jax.make_jaxpr(lambda *ts: term.contr(*ts), return_shape=True)(*_times())


def paths_in(tree: Tree) -> list[dfx.AbstractBrownianPath]:
    return instances_in(tree, dfx.AbstractBrownianPath)


def direct_path(term: Any) -> dfx.AbstractBrownianPath | None:
    """The Brownian path whose increments are the term's control, with nothing between."""
    control = term.control if type(term).contr in _PATH_CONTROLS else None
    return control if isinstance(control, dfx.AbstractBrownianPath) else None


def is_drift(term: dfx.AbstractTerm) -> bool:
    """Whether the control is computed as `t1 - t0`."""
    if type(term).contr in _TIME_CONTROLS:
        return True
    if direct_path(term) is not None:
        return False
    program, result = _trace(term)
    return isinstance(result, jax.ShapeDtypeStruct) and is_duration(program)


def levy_area(term: dfx.AbstractTerm) -> LevyArea | None:
    """The type of a noise's increments; `None` if `contr` gives none."""
    path = direct_path(term)
    if isinstance(path, AbstractLevyPath):
        return path.levy_area
    try:
        result = jax.eval_shape(functools.partial(term.contr, use_levy=True), *_times())
    except (TypeError, AttributeError, ValueError):
        # Its `contr` takes no such argument, or treats the answer as an array.
        result = None
    if isinstance(result, dfx.AbstractBrownianIncrement):
        return type(result)
    return None if path is None else dfx.AbstractBrownianIncrement


def hides_noise(term: dfx.AbstractTerm) -> bool:
    """Whether a signal is computed from a Brownian path."""
    program = _trace(term)[0].jaxpr
    queries = (is_query(x) or is_diffrax_query(x) for x in operations(program))
    return bool(paths_in(term)) or any(queries)


def control_structure(term: dfx.AbstractTerm) -> Tree:
    if type(term).contr in _TIME_CONTROLS:
        return _times()[0]
    path = direct_path(term)
    return path.shape if isinstance(path, AbstractLevyPath) else _trace(term)[1]


def zero_control(term: dfx.AbstractTerm) -> Tree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), control_structure(term))


def noise_structure_of(bm: dfx.AbstractBrownianPath) -> Tree:
    return control_structure(dfx.ControlTerm(lambda t, y, args: y, bm))


def noise_shape(bm: object) -> tuple[int, ...] | None:
    """The shape of the noise that `bm` gives, or `None` if that is a PyTree."""
    if not isinstance(bm, dfx.AbstractBrownianPath):
        raise TypeError(
            "`terms` takes a Brownian path, such as `LevyGrid`; got a "
            f"{type(bm).__name__}."
        )
    structure = noise_structure_of(bm)
    return structure.shape if isinstance(structure, jax.ShapeDtypeStruct) else None
