"""Strong errors and orders of solvers on shared Brownian paths."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._brownian.motion import LevyGrid
from .._models.base import AbstractModel
from .._protocol.refusals import check_calculus
from .._protocol.stepper import is_ours, solves_ito
from .._sde.calculus import calculus_of
from .._sde.equation import Equation
from .._sde.sde import SDE
from .._solve.solve import solve
from .._util import checks
from .._util.types import Args, Count, Scalar, Tree
from .ensemble import monte_carlo

# A Diffrax solver, or `scheme(bm, dt)`, which returns the final state.
Candidate = dfx.AbstractSolver | Callable[[LevyGrid, Array], Tree]


@dataclasses.dataclass(frozen=True)
class ConvergenceStudy:
    """What `convergence_study` returns. Printing it gives a table.

    Attributes:
        steps: The numbers of steps.
        step_sizes: The lengths of those steps.
        errors: For each solver, its root mean square error at each step size.
        standard_errors: For each solver, the sampling error of those errors.
        orders: For each solver, the least-squares slope of log error on log step size.

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        solvers = {"ours": dsp.CIRSplitting()}
        study = dsp.convergence_study(model.terms, solvers, 0, 1, 1.0, key=key)
        assert study.orders["ours"] > 1
        ```
    """

    steps: np.ndarray
    step_sizes: np.ndarray
    errors: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    orders: dict[str, float]

    def __repr__(self) -> str:
        width = max(len("steps"), *map(len, self.errors))
        lines = ["steps".ljust(width) + "".join(f"{n:>16}" for n in self.steps)]
        lines[0] += "  order"
        for name, errors in self.errors.items():
            with np.errstate(invalid="ignore"):
                shares = self.standard_errors[name] / errors
            cells = (f"{e:10.2e} ±{s:4.0%}" for e, s in zip(errors, shares, strict=True))
            lines.append(f"{name:{width}}{''.join(cells)}{self.orders[name]:7.2f}")
        return "\n".join(lines)

    def plot(self, ax: Any = None) -> Any:
        """Draws error against step size, with bars of two standard errors.

        Args:
            ax: The Matplotlib axes to draw on. By default, new ones.

        Returns:
            The axes.
        """
        if ax is None:
            from matplotlib import pyplot  # pyright: ignore[reportMissingImports]

            ax = pyplot.subplots(layout="constrained")[1]
        for name, errors in self.errors.items():
            label = f"{name} (order {self.orders[name]:.2f})"
            bars = 2 * self.standard_errors[name]
            ax.errorbar(self.step_sizes, errors, bars, marker="o", capsize=2, label=label)
        ax.set(xscale="log", yscale="log", xlabel="step size", ylabel="strong error")
        ax.xaxis.set_minor_formatter("")  # Their labels overlap on a narrow panel.
        ax.set_xticks(self.step_sizes, [f"{h:.2g}" for h in self.step_sizes])
        ax.tick_params(axis="x", labelrotation=45)
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
        return ax


def _order(step_sizes: np.ndarray, errors: np.ndarray) -> float:
    if len(set(step_sizes)) < 2 or not np.all(np.isfinite(errors) & (errors > 0)):
        return float("nan")
    return float(np.polyfit(np.log(step_sizes), np.log(errors), 1)[0])


def _squared_distance(name: str, y: Tree, reference: Tree) -> Array:
    if not checks.same_shapes(y, reference):
        raise ValueError(
            f"{name!r} gave a state of shape {checks.shapes(y)} and the reference one of "
            f"shape {checks.shapes(reference)}. Return the final state, shaped like `y0`."
        )
    squares = jax.tree.map(lambda a, b: jnp.sum(abs(a - b) ** 2), y, reference)
    return jnp.asarray(sum(jax.tree.leaves(squares)))


def _check_calculus(
    solver: dfx.AbstractSolver, terms: Tree, t0: Scalar, y0: Tree, args: Args
) -> None:
    """Diffrax's own solvers read no mark, and would converge to the wrong limit."""
    if is_ours(solver) or not isinstance(terms, dfx.AbstractTerm):
        return
    y0 = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), y0)
    equation = Equation(terms, jnp.asarray(t0, float), y0, args)
    is_ito = solves_ito(solver)
    if calculus_of(equation).rules_out(ito=is_ito):
        check_calculus(solver, equation, ito=is_ito)


def convergence_study(
    terms: SDE | AbstractModel | Callable[[LevyGrid], dfx.AbstractTerm],
    solvers: Mapping[str, Candidate],
    t0: Scalar,
    t1: Scalar,
    y0: Tree,
    args: Args = None,
    *,
    key: PRNGKeyArray,
    shape: Tree = (),
    steps: Sequence[Count] = (8, 16, 32, 64),
    num_paths: Count = 1000,
    reference: Candidate | None = None,
    refinement: Count = 16,
    batch_size: Count = 2048,
    progress: bool = False,
) -> ConvergenceStudy:
    """Measures the strong error and order of solvers, all on the same Brownian paths.

    The error is the root mean square Euclidean distance at `t1` from a reference: the
    estimator of Foster, dos Reis and Strange (arXiv:2210.17543), Section 5. Most of the
    cost is the reference solve. It returns NumPy values, so it cannot be traced.

    Args:
        terms: An `SDE` or a model, which is converted for each solver as `solve` does.
            Or a function from a Brownian path to terms, which are used as they are.
        solvers: By name, Diffrax solvers or functions `scheme(bm, dt)` that return the
            final state. All must solve the same SDE, so mind their calculus.
        t0: The start of the solve.
        t1: The end of the solve.
        y0: The initial state.
        args: As for `diffeqsolve`.
        key: A JAX random key.
        shape: The shape of the noise, if `terms` is a function.
        steps: The numbers of steps to try.
        num_paths: The number of paths.
        reference: A solver or function as in `solvers`; by default the first of them. A
            closed form or an unrelated solver is better, since a wrong scheme can
            converge to itself.
        refinement: The reference takes this many times the largest of `steps`.
        batch_size: As for `monte_carlo`.
        progress: As for `monte_carlo`.

    Example:
        ```python
        model = dsp.CIR(a=1.0, b=1.0, sigma=0.5)
        solvers = {"ours": dsp.CIRSplitting()}
        study = dsp.convergence_study(model.terms, solvers, 0, 1, 1.0, key=key)
        print(study)
        ```
    """
    if not isinstance(solvers, Mapping) or not solvers or len(steps) == 0:
        raise ValueError(
            "`solvers` must be a dictionary such as {'Heun': diffrax.Heun()}, and "
            f"`steps` a list of counts, neither empty; got {solvers!r} and {steps!r}."
        )
    if isinstance(terms, SDE | AbstractModel):
        start = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), y0)
        shape = terms.noise_shape_at(t0, start, args)
    elif not callable(terms):
        raise TypeError(
            "`terms` must be an `SDE`, a model or a function of the Brownian path; got a "
            f"{type(terms).__name__}. Pass `lambda bm: diffrax.MultiTerm(...)`."
        )
    counts = np.array([checks.count("steps", n) for n in steps])
    fine_steps = int(counts.max()) * checks.count("refinement", refinement, 2)
    span = float(t1) - float(t0)
    reference = next(iter(solvers.values())) if reference is None else reference

    def end_of(scheme: Candidate, bm: LevyGrid, dt: Array) -> Tree:
        if not isinstance(scheme, dfx.AbstractSolver):
            return scheme(bm, dt)
        if isinstance(terms, SDE | AbstractModel):
            options = {"args": args, "solver": scheme, "max_steps": fine_steps}
            solution = solve(terms, y0, [t0, t1], bm, dt=abs(dt), **options)
        else:
            own_terms = terms(bm)
            _check_calculus(scheme, own_terms, t0, y0, args)
            solution = dfx.diffeqsolve(
                own_terms, scheme, t0, t1, dt, y0, args, max_steps=None
            )
        return jax.tree.map(lambda x: x[-1], solution.ys)

    def squared_errors(key: Array) -> list[Array]:
        # Cells of the finest step tried keep both the joins and the descents short.
        bm = LevyGrid(min(t0, t1), max(t0, t1), abs(span) / int(counts.max()), shape, key)
        dtype = jnp.result_type(float, t0, t1)
        exact = end_of(reference, bm, jnp.asarray(span / fine_steps, dtype))

        def at(dt: Array) -> list[Array]:
            return [
                _squared_distance(name, end_of(scheme, bm, dt), exact)
                for name, scheme in solvers.items()
            ]

        return lax.map(at, jnp.asarray(span / counts, dtype))

    estimate = monte_carlo(
        squared_errors, key, num_paths, batch_size=batch_size, progress=progress
    )
    errors = {}
    standard_errors = {}
    for name, mean, error in zip(
        solvers, estimate.mean, estimate.standard_error, strict=True
    ):
        errors[name] = np.sqrt(np.asarray(mean, float))
        doubled = np.where(errors[name] > 0, 2 * errors[name], 1)
        standard_errors[name] = np.asarray(error, float) / doubled
    step_sizes = abs(span) / counts
    orders = {name: _order(step_sizes, errors[name]) for name in solvers}
    return ConvergenceStudy(counts, step_sizes, errors, standard_errors, orders)
