"""Means: the time to a bias, first passage, and multilevel estimates."""

import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import diffrax_splitting as dsp
from heston_option import exact_call

from .models import cir_laplace
from .problems import Problem, euler_scan, ito, keys
from .timing import (
    MOST_EXTRAPOLATION,
    compiled,
    print_header,
    print_row,
    race,
    ratio,
    rounded,
)

BIAS = 1e-3


class Mean(NamedTuple):
    """The mean of a payoff of the states at even dates up to time 1, or its gradient in
    the start."""

    sde: dsp.SDE
    y0: np.ndarray
    payoff: Callable[[Array], Array]
    dates: int = 1
    with_greeks: bool = False

    def of(self, states: Callable[[Array], Array]) -> Array:
        def payoff(y0: Array) -> Array:
            return jnp.mean(self.payoff(states(y0)))

        return (jax.grad(payoff) if self.with_greeks else payoff)(jnp.asarray(self.y0))

    def ours(
        self, noise: object, steps: int, solver: dfx.AbstractSolver | None = None
    ) -> Array:
        ts = np.linspace(0, 1, self.dates + 1)
        options = {"steps": steps, "solver": solver}
        return self.of(
            lambda y0: dsp.solve(self.sde, y0, ts, noise, **options).ys[..., 1:, :]
        )

    def scan(self, keys: Array, steps: int) -> Array:
        def states(y0: Array, key: Array) -> Array:
            last, every = Problem(self.sde, y0, shape=y0.shape).euler(key, steps)
            each = steps // self.dates
            return last[None] if self.dates == 1 else every[each - 1 :: each]

        return self.of(lambda y0: jax.vmap(states, (None, 0))(y0, keys))

    def diffrax(self, keys: Array, steps: int) -> Array:
        def states(y0: Array, key: Array) -> Array:
            problem = Problem(self.sde, y0)
            terms = problem.terms(dfx.UnsafeBrownianPath(y0.shape, key))
            saveat = dfx.SaveAt(ts=np.arange(1, self.dates + 1) / self.dates)
            return problem.diffeqsolve(terms, dfx.Euler(), 1 / steps, saveat=saveat).ys

        def payoff(y0: Array) -> Array:
            return jnp.mean(self.payoff(jax.vmap(states, (None, 0))(y0, keys)))

        # Its fastest path has forward mode only.
        return (jax.jacfwd(payoff) if self.with_greeks else payoff)(jnp.asarray(self.y0))

    def expectation(
        self, steps: int, solver: dfx.AbstractSolver | None = None
    ) -> np.ndarray:
        estimate = dsp.quasi_monte_carlo(
            lambda bm, dt: self.ours(bm, steps, solver),
            jr.key(0),
            2**18,
            t0=0,
            t1=1,
            dt=1 / steps,
            shape=self.y0.shape,
        )
        return np.asarray(estimate.mean)

    def steps_needed(
        self, exact: np.ndarray, solver: dfx.AbstractSolver | None = None
    ) -> tuple[int, bool]:
        """By doubling, and whether the last is extrapolated at weak order 1."""
        steps = self.dates
        while (bias := np.max(abs(self.expectation(steps, solver) / exact - 1))) > BIAS:
            if steps >= 64:
                return self.dates * math.ceil(steps * bias / BIAS / self.dates), True
            steps *= 2
        return steps, False


def _means() -> dict[str, Mean]:
    sabr = ito(
        jnp.zeros_like, lambda y: y[1] * jnp.array([[y[0], 0], [-0.25, 0.5 * 0.75**0.5]])
    )
    call = Mean(sabr, np.array([1, 0.3]), lambda ys: jnp.maximum(ys[..., -1, 0] - 1, 0))
    correlation = 0.5 * (1 + np.eye(10))
    basket = ito(
        lambda y: 0.05 * y, lambda y: 0.3 * y, noise="diagonal", correlation=correlation
    )
    changes = np.array([[-1.0, 0], [1, -1]])
    rates = np.array([1.0, 2.0])
    reactions = ito(
        lambda y: changes @ (rates * y),
        lambda y: changes * jnp.sqrt(jnp.maximum(rates * y, 0)),
    )
    return {
        "a call under lognormal SABR": call,
        "its delta and vega": call._replace(with_greeks=True),
        "an Asian basket of ten assets, on 12 dates": Mean(
            basket,
            np.ones(10),
            lambda ys: jnp.maximum(ys.mean((-1, -2)) - 1, 0),
            dates=12,
        ),
        "a reaction network": Mean(
            reactions, np.array([100.0, 0]), lambda ys: ys[..., -1, 1]
        ),
    }


def to_a_bias() -> None:
    """Biases are found on Sobol points, against the default solver at about 64 steps."""
    print_header(
        "mean", "steps: ours, Euler's", "speed-up over the scan", "over Diffrax's `Euler`"
    )
    for name, mean in _means().items():
        exact = mean.expectation(mean.dates * (64 // mean.dates))
        steps, _ = mean.steps_needed(exact)
        eulers, is_extrapolated = mean.steps_needed(exact, dfx.Euler())
        ours = compiled(functools.partial(mean.ours, steps=steps), keys(8192))
        scan = compiled(functools.partial(mean.scan, steps=eulers), keys(8192))
        diffrax = compiled(functools.partial(mean.diffrax, steps=eulers), keys(8192))
        for entry in (scan, diffrax):
            entry.is_extrapolated = is_extrapolated
            entry.is_reached = eulers <= 64 * MOST_EXTRAPOLATION
        race(ours, scan, diffrax)
        counts = f"{steps}, {eulers}" + "*" * is_extrapolated
        print_row(name, counts, ratio(scan, ours), ratio(diffrax, ours))


def first_passage() -> None:
    """The chance that dy = -y dt + dW from 1 stays above 0 up to time 1."""
    problem = Problem(ito(jnp.negative, lambda y: 1.0), y0=1.0)
    exact = 2 * norm.cdf((2 / np.expm1(2)) ** 0.5) - 1

    def with_until(key: Array, steps: int) -> Array:
        solution = problem.solve(key, steps=steps, until=lambda t, y, args: y)
        return solution.stats["hit_time"] > 1

    def at_the_ends(key: Array, steps: int) -> Array:
        def step(y: Array, W: Array) -> Array:
            return jnp.where(y > 0, y - y / steps + W, y)

        return euler_scan(step, 1.0, h=1 / steps, shape=(steps,), key=key)[0] > 0

    def with_rule(key: Array) -> Array:
        rule = dsp.boundary_rule(lambda t, y, args: y)
        solution = problem.diffeqsolve(
            problem.terms(problem.tree(key)),
            dsp.ShiftedRalston(),
            None,
            stepsize_controller=dsp.RuleController(rule, dtmin=1e-4, dtmax=1 / 8),
            event=dfx.Event(lambda t, y, args, **_: y <= 0),
        )
        return ~solution.event_mask

    samples = {
        "`until`, 4 steps": (functools.partial(with_until, steps=4), 2**22),
        "`until`, 16 steps": (functools.partial(with_until, steps=16), 2**22),
        "the scan, tested at the ends of 16 steps": (
            functools.partial(at_the_ends, steps=16),
            2**20,
        ),
        "the same, 1024 steps": (functools.partial(at_the_ends, steps=1024), 2**18),
        "`boundary_rule` with `dtmin=1e-4`": (with_rule, 2**15),
    }
    entries = [compiled(jax.vmap(sample), keys(4096)) for sample, _ in samples.values()]
    race(*entries)
    print_header("method", "relative bias", "time over the first's")
    for (name, (_, paths)), entry in zip(samples.items(), entries, strict=True):
        batches = keys(paths).reshape(-1, 4096)
        chance = np.mean([np.mean(entry.executable(batch)) for batch in batches])
        error = (chance * (1 - chance) / paths) ** 0.5
        print_row(
            name,
            f"{chance / exact - 1:+.2%} ± {error / exact:.2%}",
            ratio(entry, entries[0]),
        )

    well = Problem(ito(lambda y: y - y**3, lambda y: 0.2**0.5), y0=-1.0, t1=2000.0)
    options = {"dt": 0.05, "until": lambda t, y, args: -y}
    escape = compiled(
        lambda keys: well.solve(keys, **options).stats["hit_time"], keys(2**14)
    )
    fixed = compiled(
        lambda keys: well._replace(t1=30.82).solve(keys, dt=0.05).ys, keys(2**14)
    )
    race(escape, fixed)
    times = escape.run()
    print_header(
        "escape, exactly 30.82", "longest", "ms", "over fixed steps to the mean time"
    )
    mean = f"{times.mean():.2f} ± {times.std() / len(times) ** 0.5:.2f}"
    print_row(mean, f"{times.max():.0f}", escape.milliseconds, ratio(escape, fixed))


def multilevel(runs: int = 20) -> None:
    """`multilevel_monte_carlo(..., quasi=True)` against closed forms."""
    warnings.filterwarnings("ignore", "Multilevel")  # They are counted in the table.
    heston = dsp.Heston(1.5, 0.04, 0.3, -0.7, 0.03)
    stock = ito(lambda y: 0.03 * y, lambda y: 0.3 * y)

    def payoff(problem: Problem, of_end: Callable) -> Callable:
        def sample(bm: dsp.LevyGrid, dt: Array) -> Array:
            return of_end(jax.tree.map(lambda x: x[-1], problem.solve(bm, dt=dt).ys))

        return sample

    def above(level: float) -> tuple[Callable, float]:
        chance = norm.sf(np.log(level), 0.03 - 0.3**2 / 2, 0.3)
        return payoff(Problem(stock, 1.0), lambda y: y > level), chance

    laplace = payoff(Problem(dsp.CIR(1, 1, 1), 1.0), lambda y: jnp.exp(-y))
    call = payoff(Problem(heston, (100.0, 0.04)), lambda y: jnp.maximum(y[0] - 100, 0))
    forward_call = np.exp(0.03) * exact_call(100.0, 100.0, heston, 0.04, 1.0)
    cases = {
        "E exp(−y) under CIR": (laplace, cir_laplace(1.0, 1.0, 1.0, 1.0), 1e-4),
        "a call under Heston's model": (call, forward_call, 1e-2),
        "a digital option": (*above(1.1), 3e-4),
        "an event of probability 1e-4": (*above(3.0), 2e-5),
    }
    print_header(
        f"{runs} keys",
        "target",
        "error over target",
        "converged",
        "first call",
        "later calls",
    )
    for name, (sample, exact, target) in cases.items():
        options = {
            "t0": 0,
            "t1": 1,
            "shape": (2,) if sample is call else (),
            "quasi": True,
        }
        estimates = []
        seconds = []
        for seed in range(runs):
            start = time.perf_counter()
            estimates.append(
                dsp.multilevel_monte_carlo(sample, jr.key(seed), target, **options)
            )
            seconds.append(time.perf_counter() - start)
        error = np.sqrt(np.mean([(x.mean - exact) ** 2 for x in estimates]))
        print_row(
            name,
            f"{target:g}",
            rounded(error / target),
            sum(x.converged for x in estimates),
            f"{rounded(seconds[0])} s",
            f"{rounded(np.median(seconds[1:]))} s",
        )
