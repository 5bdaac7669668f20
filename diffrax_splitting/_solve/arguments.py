"""The checks of the arguments of `solve`, and its report of paths that failed."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._jumps.clocks import MOST_JUMPS
from .._models.base import AbstractModel
from .._sde.sde import SDE
from .._sde.step import NONFINITE
from .._stepping.schedule import Schedule, Tolerance
from .._util import checks
from .._util.trees import is_key
from .._util.types import Tree
from .columns import Columns


class _Cause(NamedTuple):
    result: dfx.RESULTS | None  # `None` for any that no other cause has
    text: str
    remedy: str
    is_of_tolerance: bool = False


_CAUSES = (
    _Cause(
        dfx.RESULTS.max_steps_reached,
        "ran out of steps",
        "Raise `max_steps` or the tolerances. Noise that does not commute converges so "
        "slowly that fixed steps, with `dt` or `steps`, serve better.",
        is_of_tolerance=True,
    ),
    _Cause(
        dfx.RESULTS.dt_min_reached,
        "needed a step shorter than the times can hold",
        "Raise the tolerances, turn on `jax_enable_x64`, or take fixed steps with `dt`.",
        is_of_tolerance=True,
    ),
    _Cause(
        NONFINITE,
        "left the finite numbers",
        "Take shorter steps, and check that the fields are finite wherever a step may "
        "go, and that no rate of jumps is negative.",
    ),
    _Cause(None, "failed in an inner solver", "Take shorter steps."),
)

# Beyond these, compiling takes ten seconds or more.
MOST_ARRAYS = 32
MOST_NOISES = 16
MOST_KINDS = 16
_UNRESOLVED = _Cause(
    dfx.RESULTS.dt_min_reached,
    "took steps that do not resolve the boundary, so whether they hit it is not known",
    "If a stiff drift damps the noise within a step, take a `dt` below its time scale. "
    "If the noise vanishes on the boundary, move the boundary a little inside, and take "
    "tolerances. With tolerances, turn on `jax_enable_x64`, or list closer times.",
)
_TOO_MANY_JUMPS = _Cause(
    dfx.RESULTS.max_steps_reached,
    f"had {MOST_JUMPS} jumps in half a step",
    "Take more steps, and check that the jumps do not explode.",
)


def check_sde(sde: object, shape: Tree, has_path: bool) -> None:
    if isinstance(sde, SDE | AbstractModel):
        if shape is not None:
            raise ValueError(
                f"`shape` is only for a function of the path; got {shape!r} with "
                f"`{type(sde).__name__}`, which knows its own. Leave it out."
            )
    elif isinstance(sde, dfx.AbstractTerm) or not checks.takes_arguments(sde, 1):
        raise TypeError(
            "`sde` must be an `SDE`, a model, or a function from a Brownian path to "
            f"terms; got a {type(sde).__name__}. Write `SDE(drift, diffusion)`."
        )
    elif shape is None and not has_path:
        raise ValueError(
            "A function of the Brownian path needs the `shape` of its noise; got none. "
            "Pass `shape=()` for one motion, or `shape=(d,)`."
        )


def traceable(name: str, tree: Tree) -> Tree:
    """An argument whose floats and columns of data are arrays, and whose rest can be
    hashed.

    A Python float would be compiled in, and a new one compiled again.
    """

    def of_leaf(x: Any) -> Any:
        if isinstance(x, float | complex):
            return jnp.asarray(x)
        if _is_column(x):
            x = np.asarray(x)
        if isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "OMm":
            raise TypeError(
                f"`{name}` must hold numbers; got an array of dtype {x.dtype}. Convert "
                "it with `.astype(float)`, and count dates in the unit of time of your "
                "SDE."
            )
        if not eqx.is_array(x):
            _check_hashable(name, x)
        return x

    return jax.tree.map(of_leaf, tree)


def _is_column(x: object) -> bool:
    """Whether it is like a pandas `Series` or `Index`."""
    is_table = hasattr(x, "columns")
    return hasattr(x, "__array__") and not (
        eqx.is_array(x) or is_table or isinstance(x, type)
    )


def _check_hashable(name: str, x: object) -> None:
    try:
        hash(x)
    except TypeError:
        remedy = (
            "Pass `.to_numpy()`, or a dictionary of its columns."
            if hasattr(x, "columns")
            else "Use a dictionary, a `NamedTuple` or an `equinox.Module`, or register "
            "the class with `jax.tree_util.register_dataclass`."
        )
        raise TypeError(
            f"`{name}` must be a PyTree whose other leaves than arrays can be hashed; "
            f"got a {type(x).__name__} in it. {remedy}"
        ) from None


def checked_start(y0: Tree) -> Tree:
    y0 = jax.tree.map(lambda x: np.asarray(x) if hasattr(x, "columns") else x, y0)
    y0 = traceable(
        "y0", jax.tree.map(lambda x: float(x) if isinstance(x, int) else x, y0)
    )
    leaves = jax.tree.leaves(y0)
    if any(map(is_key, leaves)):
        raise TypeError(
            "`y0` must hold numbers; got a random key in it. For random events pass "
            "`jumps`, and for a key in each gap pass `inputs`."
        )
    warn_of_many_parts(len(leaves), "arrays in its state", MOST_ARRAYS)
    if not leaves or not all(
        eqx.is_array(x) and x.dtype.kind not in "US" for x in leaves
    ):
        raise TypeError(
            "`y0` must be a number, an array or a PyTree of them; got "
            f"{eqx.tree_pformat(y0)}."
        )
    return y0


def checked_inputs(inputs: Tree, num_gaps: int) -> Tree:
    if inputs is None:
        return None

    def is_numbers(x: Any) -> bool:
        is_list = isinstance(x, list) and len(x) > 0
        return is_list and all(isinstance(item, int | float | np.number) for item in x)

    def as_array(x: Any) -> Any:
        if hasattr(x, "columns"):
            return Columns.of(x)
        return np.asarray(x) if is_numbers(x) else x

    inputs = traceable("inputs", jax.tree.map(as_array, inputs, is_leaf=is_numbers))
    leaves = jax.tree.leaves(inputs)
    if not all(eqx.is_array(x) and x.shape[:1] == (num_gaps,) for x in leaves):
        raise ValueError(
            f"Each array of `inputs` must have a row for each of the {num_gaps} gaps "
            f"between the times; got {eqx.tree_pformat(inputs)}. If you have a row for "
            "each time, drop the last with `[:-1]`. Put what does not change in `args`."
        )
    return inputs


def check_counts(y0: Tree, dtype: np.dtype) -> None:
    """For a state that a jump or a hook may change by 1."""
    most = 2 ** (jnp.finfo(dtype).nmant + 1)
    for x in jax.tree.leaves(y0):
        if checks.is_traced(x) or np.asarray(x).dtype.kind not in "iu":
            continue
        if (largest := np.max(np.abs(x), initial=0)) >= most:
            raise ValueError(
                f"`y0` holds the count {largest}, but the state is stepped in {dtype}, "
                f"where adding 1 changes nothing from {most} on. Turn on "
                "`jax_enable_x64` for float64. If it is no count, pass it as a float."
            )


def warn_of_many_parts(
    count: int, what: str, most: int, remedy: str = "Stack them into one."
) -> None:
    if count > most:
        warnings.warn(
            f"This solve has {count} {what}. Each is compiled apart, which may take "
            f"minutes. {remedy}",
            UserWarning,
            stacklevel=2,
        )


def warn_of_timing(what: str) -> None:
    warnings.warn(
        f"Tolerances control the error of the SDE's own steps, and not the timing of "
        f"{what}, which may be far off. Pass a `dt` beside them, as the longest step.",
        UserWarning,
        stacklevel=2,
    )


def warn_of_key_order(sde: object, y0: Tree) -> None:
    """JAX sorts the keys of a dictionary, which may reorder the rows of a matrix."""
    if (
        not isinstance(sde, SDE)
        or not eqx.is_array(sde.correlation)
        or sde.noise != "diagonal"
    ):
        return

    def check(node: Any) -> None:
        if type(node) is not dict:
            return
        if list(node) != sorted(node):
            warnings.warn(
                "The rows of `correlation` follow the sorted keys of `y0`, "
                f"{sorted(node)}, and not its own order, {list(node)}. Name the pairs "
                "instead, as in "
                f"`correlation={{{tuple(node)[:2]}: 0.5}}`.",
                UserWarning,
                stacklevel=2,
            )
        search(list(node.values()))

    def search(tree: Tree) -> None:
        jax.tree.map(check, tree, is_leaf=lambda x: type(x) is dict)

    search(y0)


@contextlib.contextmanager
def explaining_lists(y0: Tree) -> Iterator[None]:
    """A list of numbers is a PyTree to JAX, though it is mostly meant as an array."""
    try:
        yield
    except (TypeError, AttributeError) as error:
        is_numbers = type(y0) in (list, tuple) and all(map(np.isscalar, y0))
        if is_numbers and type(y0).__name__ in str(error):
            raise TypeError(
                f"`y0` is a {type(y0).__name__}, so the fields get one too, and they "
                f"failed on it: {error}. For a vector, pass `y0=jax.numpy.array({y0})`."
            ) from error
        raise


def report_failures(solution: dfx.Solution, schedule: Schedule) -> None:
    """Under a transformation there is nothing to read yet, and `result` alone tells."""
    result = solution.result
    counts = solution.stats.get("num_jumps", 0)
    is_unresolved = solution.stats.get("is_unresolved", False)
    if not _is_readable((result, counts, is_unresolved)):
        return
    is_unexplained = ~_equals(result, dfx.RESULTS.successful)
    if not is_unexplained.any():
        return
    reports = []
    missed_tolerance = False
    causes = [
        (_UNRESOLVED, np.asarray(is_unresolved)),
        (_TOO_MANY_JUMPS, np.asarray(counts) >= MOST_JUMPS),
        *((cause, True) for cause in _CAUSES),
    ]
    for cause, applies in causes:
        where = is_unexplained & applies
        if cause.result is not None:
            where &= _equals(result, cause.result)
        if where.any():
            reports.append(
                f"{where.sum()} of {where.size} paths {cause.text}. {cause.remedy}"
            )
            missed_tolerance |= cause.is_of_tolerance
        is_unexplained = is_unexplained & ~where
    # Under a derivative, `result` may be readable while the values are not.
    can_advise = missed_tolerance and _is_readable((solution, schedule))
    if can_advise and schedule.tolerance is not None:
        reports.append(_of_tolerance(solution, schedule.tolerance))
    message = f"The solve failed: {' '.join(reports)} `result` says which paths."
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _of_tolerance(solution: dfx.Solution, tolerance: Tolerance) -> str:
    """Which of the two decided the error that was allowed."""
    rtol = float(tolerance.rtol)
    atol = float(tolerance.atol)
    sizes = np.concatenate([np.ravel(np.abs(x)) for x in jax.tree.leaves(solution.ys)])
    is_relative = rtol * sizes[np.isfinite(sizes)] >= atol
    if not is_relative.any():
        tight = f"`atol={atol:.3g}`"
    elif is_relative.all():
        tight = f"`rtol={rtol:.3g}`"
    else:
        tight = f"`rtol={rtol:.3g}`, and `atol={atol:.3g}` near zero"
    span = abs(float(solution.t1) - float(solution.t0))
    advice = f"Too tight: {tight}. For fixed steps, try `dt={span / 1000:.1g}`."
    if tolerance.reserve:
        advice += " Paths that stayed finite went on to the end, with a larger error."
    return advice


def _is_readable(tree: Tree) -> bool:
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return not checks.is_traced(arrays) and all(x.is_fully_addressable for x in arrays)


def _equals(result: dfx.RESULTS, kind: dfx.RESULTS) -> np.ndarray:
    """In NumPy, since comparing in JAX would compile."""
    [codes] = jax.tree.leaves(result)
    [code] = jax.tree.leaves(kind)
    return np.asarray(np.asarray(codes) == np.asarray(code))
