"""Values between the ends of a step: one more step from its start, on the same path.

A step's `dense_info` holds a `Revisit`. `SaveAt(ts=...)` reads that within the step, on
the terms themselves. Dense output and events store it, as the arrays that `compact`
keeps. Those are found only then, so a solve that asks for neither pays nothing.
"""

from collections.abc import Callable, Sequence

import diffrax as dfx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._analysis.program import Program, prune
from .._backend.compiler import checkpoint
from .._diffrax.events import root_finders_time
from .._sde.equation import Terms
from .._sde.interval import Interval
from .._util.trees import is_key, where
from .._util.types import Scalar, Tree
from .inside import Start, step_to, warning_of_saves
from .tables import compact

# Times this many roundings from a step's end are that end.
_SLACK = 4


def _as_floats(x: Array) -> Array:
    """Diffrax fills its buffers with infinity, so they cannot hold keys or integers."""
    if is_key(x):
        x = jax.random.key_data(x)
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return x
    pieces = x if x.dtype.itemsize == 1 else lax.bitcast_convert_type(x, jnp.uint16)
    return pieces.astype(jnp.float32)


def _from_floats(x: Array, like: jax.ShapeDtypeStruct) -> Array:
    if jnp.issubdtype(like.dtype, jnp.inexact):
        return x
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        words = lax.bitcast_convert_type(x.astype(jnp.uint16), jnp.uint32)
        return jax.random.wrap_key_data(words, dtype=like.dtype)
    if like.dtype.itemsize == 1:
        return x.astype(like.dtype)
    return lax.bitcast_convert_type(x.astype(jnp.uint16), like.dtype)


@jax.tree_util.register_pytree_node_class
class Revisit:
    """Gives the solution inside one step."""

    def __init__(self, start: Start, interval: Interval, y1: Tree):
        self._start = start
        self._clock = interval
        self._y1 = y1
        self._stored: tuple[list, tuple[Program, bool]] | None = None

    def __call__(self, interval: Interval, t: Scalar) -> Tree:
        if self._stored is None:
            zero = warning_of_saves(self._start.terms, interval, jnp.asarray(t))
            return step_to(self._start, interval, t + zero.astype(jnp.result_type(t)))
        floats, (program, _) = self._stored
        return program(list(map(_from_floats, floats, program.kept)), interval, t)

    @property
    def is_stored(self) -> bool:
        return self._stored is not None

    def is_smooth(self) -> bool:
        """Whether the solution has a derivative in time."""
        if self._stored is not None:
            return self._stored[1][1]
        terms = Terms(self._start.terms)
        return not (terms.noises or terms.signals)

    def tree_flatten(self) -> tuple[list, tuple[Program, bool]]:
        if self._stored is not None:
            return self._stored
        inside, data = compact(self._start, self._clock, self._y1)
        program, arrays = prune(inside, data, self._clock, self._clock.t1)
        return list(map(_as_floats, arrays)), (program, self.is_smooth())

    @classmethod
    def tree_unflatten(cls, static: tuple[Program, bool], floats: Sequence) -> "Revisit":
        revisit = object.__new__(cls)
        revisit._stored = (list(floats), static)
        return revisit


@jax.custom_jvp
def _for_root_finder(path: Tree, line: Tree) -> Tree:
    """The path, to search by bisection. Newton's method cannot converge on that, so it
    is the straight line that is linearised."""
    return path


_for_root_finder.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


class PathInterpolation(dfx.AbstractLocalInterpolation):
    """The solution within a step. Its derivative in time is that of the straight line."""

    t0: Scalar
    t1: Scalar
    y0: Tree
    y1: Tree
    # A function, since a `Revisit` in a field would be flattened.
    get_revisit: Callable[[], Revisit]
    is_trial: Callable[[Scalar], bool]

    @jax.numpy_dtype_promotion("standard")
    def evaluate(self, t0: Scalar, t1: Scalar | None = None, left: bool = True) -> Tree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        revisit = self.get_revisit()
        interval = Interval(jnp.asarray(self.t0), jnp.asarray(self.t1))
        t = jnp.asarray(t0, jnp.result_type(interval.t1))
        if revisit.is_smooth():
            return self._at(revisit, interval, t)
        still = lax.stop_gradient(t)
        exact = self._at(revisit, lax.stop_gradient(interval), still)
        share = (t - still) / jnp.where(interval.h == 0, 1, lax.stop_gradient(interval.h))
        y = jax.tree.map(
            lambda y, a, b: y + (share * lax.stop_gradient(b - a)).astype(y.dtype),
            exact,
            self.y0,
            self.y1,
        )
        is_trial = revisit.is_stored and self.is_trial(t0)
        return _for_root_finder(y, self._line(still)) if is_trial else y

    def _line(self, t: Array) -> Tree:
        line = dfx.LocalLinearInterpolation(
            t0=self.t0, t1=self.t1, y0=self.y0, y1=self.y1
        )
        return jax.tree.map(lambda x, y: x.astype(y.dtype), line.evaluate(t), self.y0)

    def _at(self, revisit: Revisit, interval: Interval, t: Array) -> Tree:
        slack = _SLACK * jnp.finfo(t.dtype).eps * abs(t)
        is_inside = (interval.t0 + slack < t) & (t < interval.t1 - slack)
        line = self._line(t)

        @checkpoint
        def step_again() -> Tree:
            y = revisit(interval, jnp.where(is_inside, t, interval.t1))
            return where(is_inside, y, line)

        return lax.cond(eqxi.unvmap_any(is_inside), step_again, lambda: line)


def interpolate(
    *, t0: Scalar, t1: Scalar, y0: Tree, y1: Tree, revisit: Revisit | None = None
) -> dfx.AbstractLocalInterpolation:
    if revisit is None:
        return dfx.LocalLinearInterpolation(t0=t0, t1=t1, y0=y0, y1=y1)
    return PathInterpolation(t0, t1, y0, y1, lambda: revisit, root_finders_time())
