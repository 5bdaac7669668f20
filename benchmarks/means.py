"""Means: the time to a bias, first passage, multilevel estimates, and the models."""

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

from .problems import Problem, euler_scan, ito, keys
from .timing import Entry, compiled, print_header, print_row, race, ratio, rounded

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
            if steps >= 32:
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
        scan.is_extrapolated = is_extrapolated
        diffrax.is_extrapolated = is_extrapolated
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


def _cir_laplace(a: Array, b: Array, sigma: Array, y0: Array) -> Array:
    """E exp(-y) at time 1."""
    stretch = 1 - sigma**2 * jnp.expm1(-a) / (2 * a)
    return jnp.exp(-y0 * jnp.exp(-a) / stretch) * stretch ** (-2 * a * b / sigma**2)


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
        "E exp(−y) under CIR": (laplace, _cir_laplace(1.0, 1.0, 1.0, 1.0), 1e-4),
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


class Call(NamedTuple):
    """At the money under Heston's model, from a spot of 100 and the variance θ."""

    kappa: float
    theta: float
    sigma: float
    rho: float
    rate: float
    years: int

    @property
    def steps(self) -> int:
        return 8 * self.years

    def model(self) -> dsp.Heston:
        return dsp.Heston(self.kappa, self.theta, self.sigma, self.rho, self.rate)

    def discounted(self, price: Array) -> Array:
        return np.exp(-self.rate * self.years) * jnp.maximum(price - 100, 0)

    def ours(self, key: Array) -> Array:
        problem = Problem(self.model(), (100.0, self.theta), self.years)
        prices, _ = problem.solve(key, steps=self.steps).ys
        return self.discounted(prices[-1])

    def full_truncation(self, key: Array) -> Array:
        """Euler on the log price, with the variance floored wherever it is read."""
        h = self.years / self.steps

        def step(y: tuple[Array, Array], W: Array) -> tuple[Array, Array]:
            x, v = y
            floored = jnp.maximum(v, 0)
            mixed = (1 - self.rho**2) ** 0.5 * W[0] + self.rho * W[1]
            x += (self.rate - floored / 2) * h + jnp.sqrt(floored) * mixed
            v += (
                self.kappa * (self.theta - floored) * h
                + self.sigma * jnp.sqrt(floored) * W[1]
            )
            return x, v

        (x, _), _ = euler_scan(
            step, (0.0, self.theta), h=h, shape=(self.steps, 2), key=key
        )
        return self.discounted(100 * jnp.exp(x))

    def quantlib(self, paths: int) -> tuple[float, float]:
        """The price by Andersen's QE scheme, and its standard error."""
        import QuantLib as ql

        today = ql.Date(1, 1, 2001)
        ql.Settings.instance().evaluationDate = today

        def curve(rate: float) -> ql.YieldTermStructureHandle:
            return ql.YieldTermStructureHandle(
                ql.FlatForward(today, rate, ql.Actual365Fixed())
            )

        process = ql.HestonProcess(
            curve(self.rate),
            curve(0.0),
            ql.QuoteHandle(ql.SimpleQuote(100.0)),
            self.theta,
            self.kappa,
            self.theta,
            self.sigma,
            self.rho,
            ql.HestonProcess.QuadraticExponentialMartingale,
        )
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, 100.0),
            ql.EuropeanExercise(today + 365 * self.years),
        )
        engine = ql.MCEuropeanHestonEngine(
            process, "pseudorandom", timeSteps=self.steps, requiredSamples=paths, seed=1
        )
        option.setPricingEngine(engine)
        return option.NPV(), option.errorEstimate()


def heston() -> None:
    """The relative bias of a price, and the nanoseconds for one step of one path."""
    paths = 2**18

    def price(sample: Callable) -> Entry:
        def estimate(key: Array) -> tuple[Array, Array]:
            result = dsp.monte_carlo(sample, key, paths)
            return result.mean, result.standard_error

        return compiled(estimate, jr.key(0))

    calls = [
        Call(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7, rate=0.03, years=1),
        Call(kappa=0.5, theta=0.04, sigma=1.0, rho=-0.9, rate=0.0, years=10),
        Call(kappa=1.0, theta=0.09, sigma=1.0, rho=-0.3, rate=0.0, years=5),
    ]
    print_header(
        "κ, θ, σ, ρ, rate, years",
        "`HestonSplitting`",
        "full-truncation Euler",
        "QuantLib",
    )
    for call in calls:
        exact = exact_call(100.0, 100.0, call.model(), call.theta, float(call.years))
        cells = []
        for run in (
            price(call.ours).run,
            price(call.full_truncation).run,
            functools.partial(call.quantlib, paths),
        ):
            start = time.perf_counter()
            mean, error = map(float, run())
            nanoseconds = 1e9 * (time.perf_counter() - start) / paths / call.steps
            bias = f"{mean / exact - 1:+.2%} ± {error / exact:.2%}"
            cells.append(f"{bias}, {rounded(nanoseconds)} ns")
        print_row(", ".join(f"{x:g}" for x in call), *cells)


def cir_gradients() -> None:
    """Percentage errors of E exp(-y) at time 1 and of its derivatives, with 32 steps."""

    def with_gradient(function: Callable, parameters: Array) -> Array:
        return jnp.append(function(parameters), jax.jacfwd(function)(parameters))

    def sample(parameters: Array, key: Array) -> Array:
        def payoff(parameters: Array) -> Array:
            a, b, sigma, y0 = parameters
            return jnp.exp(-Problem(dsp.CIR(a, b, sigma), y0).solve(key, steps=32).ys[-1])

        return with_gradient(payoff, parameters)

    print_header("σ² / 4ab", "value", "∂/∂a", "∂/∂b", "∂/∂σ", "∂/∂y₀")
    for share in (0.5, 1.0, 1.5, 4.0, 12.0):
        parameters = jnp.array([0.8, 0.3, (share * 0.96) ** 0.5, 0.2])
        estimate = dsp.monte_carlo(
            jax.tree_util.Partial(sample, parameters), jr.key(0), 2**19
        )
        exact = with_gradient(lambda x: _cir_laplace(*x), parameters)
        biases = 100 * (estimate.mean / exact - 1)
        errors = 100 * estimate.standard_error / abs(exact)
        print_row(
            share, *(f"{a:.2f} ± {b:.2f}" for a, b in zip(biases, errors, strict=True))
        )
