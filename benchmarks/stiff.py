"""Stiff SDEs and an SPDE: `python -m benchmarks.stiff`."""

import functools
import warnings
from collections.abc import Callable

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import optimistix as optx
import scipy.integrate
from jaxtyping import Array

import diffrax_splitting as dsp

from .problems import Problem, keys, our_grid, our_tree, sde
from .timing import Entry, compiled, print_header, print_row, race, ratio, run_tables

EXPONENTIAL = dsp.ExponentialSplitting()


def heat(modes: int, reaction: Callable) -> Problem:
    """du = (0.05 u_xx + reaction) dt + 0.5 dW from sin πx, in sine modes."""
    rates = -0.05 * (np.pi * jnp.arange(1, modes + 1)) ** 2
    noise = lx.DiagonalLinearOperator(jnp.full(modes, 0.5))
    rest = sde(lambda t, y, args: reaction(y), lambda t, y, args: noise)
    y0 = jnp.zeros(modes).at[0].set(0.5**0.5)
    return Problem(
        lambda bm: dfx.MultiTerm(dsp.linear_drift(rates), rest(bm)), y0, shape=(modes,)
    )


def allen_cahn() -> None:
    k = np.arange(1, 256)
    sines = jnp.asarray(2**0.5 * np.sin(np.pi * np.outer(k, k) / 256))
    problem = heat(255, lambda y: y - sines @ (sines @ y) ** 3 / 256)

    def timed(solver: dfx.AbstractSolver, steps: int) -> Entry:
        return compiled(problem.batch(solver, our_grid, steps), keys(32))

    def energy(steps: int) -> str:
        solve = problem.single(EXPONENTIAL, our_grid, steps)
        estimate = dsp.monte_carlo(
            lambda key: jnp.sum(solve(key) ** 2), jr.key(0), 100_000, batch_size=128
        )
        return f"{estimate.mean:.4f} ± {estimate.standard_error:.4f}"

    implicit = dfx.ImplicitEuler(root_finder=optx.Newton(1e-3, 1e-3))  # Chords diverge.
    runs = [(EXPONENTIAL, 16), (EXPONENTIAL, 32), (dfx.Euler(), 16_384), (implicit, 64)]
    with warnings.catch_warnings(action="ignore"):  # It is not marked for SDEs.
        entries = [timed(*run) for run in runs]
    race(*entries, rounds=3)
    print_header("solver", "steps", "E ∫u² dx", "32 paths", "over the first")
    for (solver, steps), x in zip(runs, entries, strict=True):
        value = energy(steps) if solver is EXPONENTIAL else ""
        print_row(
            f"`{type(solver).__name__}`", steps, value, x.time, ratio(x, entries[0])
        )


def modes() -> None:
    sizes = (10**4, 10**5, 10**6)
    entries = [
        compiled(heat(n, jnp.sin).single(EXPONENTIAL, our_grid, 16), jr.key(0))
        for n in sizes
    ]
    race(*entries, rounds=3)
    print_header("modes", "ns a mode and step", "bytes a mode")
    for n, x in zip(sizes, entries, strict=True):
        print_row(f"{n:,}", f"{1e9 * x.median / 16 / n:.0f}", f"{x.bytes / n:.0f}")


SPAN, PATHS, SHORTEST, MOST_STEPS = 6.3, 8, 1e-8, 100_000


def relaxation(mu: float, t: float, y: Array) -> list:
    return [y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])]


def van_der_pol() -> None:
    """Errors are measured on our tree, and times on the path that a row names."""
    implicit = dfx.Kvaerno3(root_finder=dfx.VeryChord(1e-6, 1e-6))

    def dyadic(tol: float) -> dsp.DyadicController:
        return dsp.DyadicController(tol, tol)

    def pid(tol: float) -> dfx.PIDController:
        return dfx.PIDController(
            tol, tol, pcoeff=0.1, icoeff=0.3, error_order=2, dtmin=SHORTEST
        )

    def ours(key: Array) -> dsp.LevyTree:
        return our_tree(key, SPAN)

    def theirs(area: type) -> Callable:
        return lambda key: dfx.VirtualBrownianTree(0, SPAN, SHORTEST, (), key, area)

    plain, with_H = theirs(dfx.BrownianIncrement), theirs(dfx.SpaceTimeLevyArea)
    methods = {
        "`ShiftedODE` with `Kvaerno3`": (
            dsp.ShiftedODE(drift_solver=implicit),
            dyadic,
            ours,
        ),
        "`Kvaerno3`, PID, tree": (implicit, pid, plain),
        "`ShARK`, PID, tree": (dfx.ShARK(), pid, with_H),
    }
    print_header(
        "μ", "method", f"finished of {PATHS}", "steps", "error", "time of a path"
    )
    for mu in (1e3, 1e5):
        terms = sde(
            lambda t, y, args, mu=mu: jnp.stack(relaxation(mu, t, y)),
            lambda t, y, args: jnp.array([0, 10.0]),
        )
        problem = Problem(terms, jnp.array([2.0, 0]), SPAN)
        exact = _reference(problem, mu)
        for name, (solver, control, noise) in methods.items():
            if mu > 1e3 and isinstance(solver, dfx.ShARK):
                continue  # Stability alone would take about a million steps.
            run = functools.partial(_solves, problem, solver, control)
            with warnings.catch_warnings(action="ignore"):
                measured, timed = (
                    compiled(functools.partial(run, x), 0.1).executable
                    for x in (ours, noise)
                )
            entry = Entry(lambda timed=timed: jax.block_until_ready(timed(0.1)) and None)
            race(entry, rounds=2)
            (_, steps, finished), (ends, _, kept) = timed(0.1), measured(0.1)
            error = np.sqrt(np.mean((ends - exact)[kept] ** 2)) if kept.any() else np.nan
            cells = (finished.sum(), f"{steps.mean():.0f}", f"{error:.1e}")
            print_row(f"{mu:.0e}", name, *cells, f"{1e3 * entry.median / PATHS:.0f} ms")


def _solves(
    problem: Problem,
    solver: dfx.AbstractSolver,
    control: Callable,
    noise: Callable,
    tol: float,
) -> tuple[Array, ...]:
    def one(key: Array) -> tuple[Array, ...]:
        options = {"stepsize_controller": control(tol), "max_steps": MOST_STEPS}
        x = problem.solve(solver, noise(key), None, throw=False, **options)
        return x.ys[0, 0], x.stats["num_steps"], dfx.is_successful(x.result)

    return jax.lax.map(one, keys(PATHS))


def _reference(problem: Problem, mu: float) -> np.ndarray:
    """The slow variable at the end. The noise reaches it only at order 10 / μ."""
    if mu > 1e3:
        ode, tight = functools.partial(relaxation, mu), {"rtol": 1e-10, "atol": 1e-10}
        return scipy.integrate.solve_ivp(ode, (0, SPAN), [2, 0], "LSODA", **tight).y[
            0, -1
        ]
    fine = problem.scheme(dfx.ShARK())
    return jax.vmap(lambda key: fine(our_tree(key, SPAN), SPAN / 2**19)[0])(keys(PATHS))


if __name__ == "__main__":
    run_tables(__doc__, allen_cahn, modes, van_der_pol)
