"""Saved times and first passage: `python -m benchmarks.between_steps`."""

from collections.abc import Callable

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

import diffrax_splitting as dsp

from .problems import NONLINEAR, Problem, keys, our_tree, sde
from .timing import compiled, print_header, print_row, race, ratio, run_tables

PATHS, DRIFT = 1000, 0.3


def saved_times() -> None:
    def solve(steps: int, saves: int, interpolation: str = "path") -> Callable:
        ts = np.arange(1, saves + 1) / saves
        saveat = dfx.SaveAt(ts=ts) if saves > 1 else dfx.SaveAt(t1=True)
        solver = dsp.HighOrderStrang(interpolation=interpolation)

        def run(key: Array) -> Array:
            bm = dsp.LevyGrid(0, 1, 1 / steps, (), key)
            return NONLINEAR.solve(solver, bm, 1 / steps, saveat=saveat).ys

        return jax.vmap(run)

    forms = {
        "16 steps, saving `t1`": solve(16, 1),
        "the same, with straight lines": solve(16, 1, "linear"),
        "saving each step's end": solve(16, 16),
        "the same, with straight lines ": solve(16, 16, "linear"),
        "saving 128 times, at eighths of steps": solve(16, 128),
        "saving 100 times": solve(16, 100),
        "100 steps, saving each end": solve(100, 100),
    }
    entries = [compiled(form, keys(PATHS)) for form in forms.values()]
    race(*entries)
    print_header("solve", "time", "over the first", "compile")
    for name, x in zip(forms, entries, strict=True):
        print_row(name, x.time, ratio(x, entries[0]), x.compile_time)


def chance(t: Array | float, y: Array | float) -> Array:
    """That 0.3 t + W goes on from `y` at time `t` to reach 1 by time 1."""
    left, gap = jnp.maximum(1 - t, 1e-300), 1 - y
    direct, mirrored = ((sign * DRIFT * left - gap) / left**0.5 for sign in (1, -1))
    return ndtr(direct) + jnp.exp(2 * DRIFT * gap) * ndtr(mirrored)


def passage(bm: dfx.AbstractBrownianPath, dt: float | None, **options: object) -> tuple:
    """Whether the barrier was seen, the bias of that, and the steps taken.

    A path is missed if its last crossing is unseen. So the bias sums, over the steps, the
    chance that a Brownian bridge crosses there and that the path never does again. That
    has far less variance than the hits.
    """
    problem = Problem(sde(lambda t, y, args: DRIFT, lambda t, y, args: 1.0), 0.0)
    event = dfx.Event(lambda t, y, args, **_: y >= 1)
    saveat = dfx.SaveAt(t0=True, steps=True)
    solution = problem.solve(
        dsp.ShiftedEuler(), bm, dt, event=event, saveat=saveat, **options
    )
    ts, gaps = solution.ts, 1 - solution.ys
    is_below = jnp.isfinite(ts[1:]) & (gaps[1:] > 0)
    unseen = jnp.exp(-2 * gaps[:-1] * gaps[1:] / jnp.diff(ts))
    missed = jnp.where(is_below, unseen * (1 - chance(ts[1:], 1 - gaps[1:])), 0)
    return solution.event_mask, -missed.sum(), solution.stats["num_steps"]


def first_passage() -> None:
    def fixed(steps: int) -> Callable:
        return lambda key: passage(
            dsp.LevyGrid(0, 1, 1 / steps, (), key), 1 / steps, max_steps=steps
        )

    def by_rule(dtmin: float) -> Callable:
        control = dsp.RuleController(
            dsp.boundary_rule(lambda t, y, _: 1 - y), dtmin=dtmin
        )
        return lambda key: passage(our_tree(key), None, stepsize_controller=control)

    forms = {f"{n} fixed steps": fixed(n) for n in (16, 256, 1024)}
    forms |= {f"`boundary_rule`, `dtmin={x}`": by_rule(x) for x in (1e-4, 1e-7)}
    exact = chance(0.0, 0.0)
    print_header("stepping", "mean steps", f"hits (exactly {exact:.4f})", "relative bias")
    for name, sample in forms.items():
        estimate = dsp.monte_carlo(sample, jr.key(0), 50_000, batch_size=64)
        (hits, bias, steps), (error, bias_error, _) = (
            estimate.mean,
            estimate.standard_error,
        )
        relative = f"{bias / exact:.3%} ± {bias_error / exact:.3%}"
        print_row(name, f"{steps:.0f}", f"{hits:.4f} ± {error:.4f}", relative)


if __name__ == "__main__":
    run_tables(__doc__, saved_times, first_passage)
