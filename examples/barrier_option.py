"""Prices a down-and-out call, with steps that crowd at the barrier."""

import math

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
from output import save

SPOT, STRIKE, BARRIER, SIGMA, RATE = 50.0, 50.0, 45.0, 0.5, math.log(1.1)


def distance(t: Array, log_price: Array, args: None) -> Array:
    return (log_price - math.log(BARRIER)) / SIGMA


def solve(key: Array, adaptive: bool, **options: object) -> dfx.Solution:
    if adaptive:
        bm, dt = dsp.LevyTree(0, 1, None, (), key), None
        rule = dsp.boundary_rule(distance)
        options["stepsize_controller"] = dsp.RuleController(rule, dtmin=1e-6)
    else:
        bm, dt = dsp.LevyGrid(0, 1, 1 / 256, (), key), 1 / 256
    terms = dfx.MultiTerm(
        dfx.ODETerm(lambda t, y, args: RATE - SIGMA**2 / 2),
        dfx.ControlTerm(lambda t, y, args: SIGMA, bm),
    )
    event = dfx.Event(lambda t, y, args, **_: distance(t, y, args) <= 0)
    y0 = math.log(SPOT)
    return dfx.diffeqsolve(
        terms, dsp.ShiftedEuler(), 0, 1, dt, y0, event=event, **options
    )


def exact_price() -> Array:
    """A plain call, less its reflection in the barrier."""

    def call(spot: float) -> Array:
        d = (math.log(spot / STRIKE) + RATE) / SIGMA + SIGMA / 2
        return spot * ndtr(d) - STRIKE * math.exp(-RATE) * ndtr(d - SIGMA)

    weight = (BARRIER / SPOT) ** (2 * RATE / SIGMA**2 - 1)
    return call(SPOT) - weight * call(BARRIER**2 / SPOT)


def plot() -> None:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    prices, steps = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    for key in jr.split(jr.key(0), 6):
        solution = solve(key, True, saveat=dfx.SaveAt(t0=True, steps=True))
        ts, ys = (
            np.asarray(x)[np.isfinite(solution.ts)] for x in (solution.ts, solution.ys)
        )
        prices.plot(ts, np.exp(ys), ".-", markersize=3, linewidth=0.7)
        steps.semilogy(ts[:-1], np.diff(ts), ".", markersize=3)
    prices.axhline(BARRIER, color="black", linestyle="--", label="barrier")
    prices.set(ylabel="price", title="Each dot is the end of a step")
    prices.legend()
    steps.set(xlabel="years", ylabel="step")
    save(figure, "barrier_option.png")


def main(num_paths: int = 50_000) -> None:
    print(f"{'':15} {'price':>7} {'error':>7} {'steps':>6}")
    print(f"{'exact':15} {exact_price():7.4f}")
    for name, adaptive in (("fixed steps", False), ("boundary rule", True)):

        def sample(key: Array, adaptive: bool = adaptive) -> tuple[Array, Array]:
            solution = solve(key, adaptive)
            # A path that is knocked out stops below the strike.
            payoff = jnp.maximum(jnp.exp(solution.ys[0]) - STRIKE, 0)
            return math.exp(-RATE) * payoff, solution.stats["num_steps"]

        # A batch waits for its slowest path, so adaptive ones are best kept small.
        estimate = dsp.monte_carlo(sample, jr.key(0), num_paths, batch_size=64)
        (price, steps), (error, _) = estimate.mean, estimate.standard_error
        print(f"{name:15} {price:7.4f} {error:7.4f} {steps:6.0f}")
    plot()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
