"""Barriers and jumps, beside the Euler scans that a quant would write for them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax

import barrier_option
import calibrate_bates
import diffrax_splitting as dsp
from heston_option import exact_call

from .overheads import against_scan, print_scan_header
from .problems import keys
from .timing import (
    MOST_EXTRAPOLATION,
    NOT_REACHED,
    Entry,
    compiled,
    print_header,
    print_row,
    race,
    ratio,
)

ALLOWED_BIAS = 1e-3
TIMED_PATHS = 8192
# A sample of `(key, steps)`, and the same of `(bm, steps)` on Sobol points.
Sample = Callable[..., Array]


class Contest(NamedTuple):
    ours: Sample
    scan: Sample
    exact: np.ndarray
    shape: tuple[int, ...] = ()
    diffrax: Sample | None = None  # the scan's method, in `diffeqsolve`


def _noise(source: object, steps: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The scan's increments, and a key for its other numbers."""
    if isinstance(source, dsp.LevyGrid):
        key = jr.wrap_key_data(jnp.stack(source.seed))
        return source.given.W.reshape(steps, *shape), key
    of_noise, of_rest = jr.split(source)
    return jr.normal(of_noise, (steps, *shape)) / steps**0.5, of_rest


def _bias(
    sample: Sample, contest: Contest, steps: int, paths: int
) -> tuple[float, float]:
    """The worst relative bias of any entry, and its standard error."""
    estimate = dsp.quasi_monte_carlo(
        lambda bm, dt: sample(bm, steps=steps),
        *(jr.key(0), paths),
        **{"t0": 0, "t1": 1, "dt": 1 / steps, "shape": contest.shape},
    )
    biases = np.atleast_1d(abs(estimate.mean / contest.exact - 1))
    worst = np.argmax(biases)
    return biases[worst], np.atleast_1d(estimate.standard_error / abs(contest.exact))[
        worst
    ]


class _Needed(NamedTuple):
    steps: int
    tried: int  # the steps from which those are extrapolated
    evidence: str

    @property
    def is_reached(self) -> bool:
        return self.steps <= MOST_EXTRAPOLATION * self.tried

    def __str__(self) -> str:
        if not self.is_reached:
            return NOT_REACHED
        return str(self.steps) + "*" * (self.steps != self.tried)

    def timed(self, sample: Sample) -> Entry:
        """On no more steps than may be extrapolated."""
        steps = min(self.steps, MOST_EXTRAPOLATION * self.tried)
        return compiled(
            jax.vmap(functools.partial(sample, steps=steps)), keys(TIMED_PATHS)
        )


def _steps_needed(sample: Sample, contest: Contest, paths: int) -> _Needed:
    """Fourfold until the bias is allowed. If noise hides it first, or beyond 64 steps,
    the last bias that stood out is extrapolated at weak order 1."""
    needed = None
    for steps in (1, 4, 16, 64):
        bias, error = _bias(sample, contest, steps, paths)
        evidence = f"{bias:.2%} ± {error:.2%} at {steps}"
        if max(bias, 2 * error) < ALLOWED_BIAS:
            return _Needed(steps, steps, evidence)
        if needed is not None and bias < 3 * error:
            break
        needed = _Needed(int(np.ceil(steps * bias / ALLOWED_BIAS)), steps, evidence)
    assert needed is not None
    return needed


def _to_a_bias(contests: dict[str, Contest], paths: int) -> None:
    print_header(
        *("to a bias of 0.1%", "our bias", "the scan's bias", "steps: ours, the scan's"),
        *("speed-up over the scan", "over Diffrax"),
    )
    for name, contest in contests.items():
        ours = _steps_needed(contest.ours, contest, paths)
        eulers = _steps_needed(contest.scan, contest, paths)
        mine = ours.timed(contest.ours)
        peers = [eulers.timed(x) for x in (contest.scan, contest.diffrax) if x]
        race(mine, *peers)
        form = "{}" if eulers.is_reached else "over {}"
        gains = [form.format(ratio(peer, mine)) for peer in peers]
        print_row(name, ours.evidence, eulers.evidence, f"{ours}, {eulers}", *gains)


def _with_greeks(price: Callable[..., Array]) -> Sample:
    """In the spot and the volatility."""

    def sample(*arguments: object, **options: object) -> Array:
        def twice(p: Array) -> tuple[Array, Array]:
            return (price(p, *arguments, **options),) * 2

        greeks, value = jax.jacfwd(twice, has_aux=True)(jnp.array([100.0, 0.25]))
        return jnp.append(value, greeks)

    return sample


def _above(t: Array, y: Array, args: object) -> Array:
    return jnp.log(jax.tree.leaves(y)[0] / 85)


def _knock_out(sde: object, y0: object, source: object, steps: int) -> Array:
    solution = dsp.solve(sde, y0, [0, 1], source, steps=steps, survival=_above)
    end = jax.tree.leaves(solution.ys)[0][-1]
    return jnp.maximum(end - 100, 0) * solution.stats["survival"][-1]


def _stays(before: Array, after: Array, variance: Array) -> Array:
    a, c = (jnp.log(jnp.maximum(x, 85) / 85) for x in (before, after))
    return 1 - jnp.exp(-2 * a * c / jnp.maximum(variance, 1e-10))


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def heston_step(model: dsp.Heston, y: tuple, W: Array, h: float) -> tuple[Array, Array]:
    """Euler's, with full truncation."""
    price, v = y
    of_price = (1 - model.rho**2) ** 0.5 * W[0] + model.rho * W[1]
    reversion = model.kappa * (model.theta - jnp.maximum(v, 0)) * h
    price = price * (1 + model.mu * h + _root(v) * of_price)
    return price, v + reversion + model.sigma * _root(v) * W[1]


def _kept(solve: Callable, keys: Array, **options: object) -> tuple:
    solution = solve(keys, **options)
    return solution.ys, solution.stats.get("survival")


def barriers() -> None:
    heston = dsp.Heston(1.5, 0.04, 0.3, 0.0)

    def stock(sigma: Array | float) -> dsp.SDE:
        return dsp.SDE(lambda t, y, a: 0.0, lambda t, y, a: sigma * y, calculus="ito")

    def scan_of_stock(p: Array, source: object, steps: int) -> Array:
        def step(state: tuple, W: Array) -> tuple[tuple, None]:
            y, alive = state
            following = y * (1 + p[1] * W)
            return (following, alive * _stays(y, following, p[1] ** 2 / steps)), None

        (y, alive), _ = lax.scan(step, (p[0], 1.0), _noise(source, steps, ())[0])
        return jnp.maximum(y - 100, 0) * alive

    def in_diffeqsolve(p: Array, key: Array, steps: int) -> Array:
        terms = stock(p[1]).terms(dfx.UnsafeBrownianPath((), key))
        ys = dfx.diffeqsolve(
            terms,
            dfx.Euler(),
            t0=0,
            t1=1,
            dt0=1 / steps,
            y0=p[0],
            saveat=dfx.SaveAt(t0=True, steps=True),
            adjoint=dfx.ForwardMode(),
            max_steps=steps,
            throw=False,
        ).ys
        chances = _stays(ys[:-1], ys[1:], p[1] ** 2 / steps)
        alive = jnp.exp(jnp.sum(jnp.log(jnp.maximum(chances, 1e-30))))
        return jnp.maximum(ys[-1] - 100, 0) * alive

    def scan_of_heston(p: Array, source: object, steps: int) -> Array:
        def step(state: tuple, W: Array) -> tuple[tuple, None]:
            y, alive = state
            following = heston_step(heston, y, W, 1 / steps)
            return (following, alive * _stays(y[0], following[0], y[1] / steps)), None

        first = ((p[0], p[1] ** 2), 1.0)
        (y, alive), _ = lax.scan(step, first, _noise(source, steps, (2,))[0])
        return jnp.maximum(y[0] - 100, 0) * alive

    def exact(call: Callable[[Array, Array], Array]) -> np.ndarray:
        def price(p: Array) -> Array:
            return call(p[0], p[1]) - p[0] / 85 * call(85**2 / p[0], p[1])

        return np.asarray(_with_greeks(price)())

    contests = {
        "a knock-out with its delta and vega: geometric Brownian motion": Contest(
            _with_greeks(lambda p, x, steps: _knock_out(stock(p[1]), p[0], x, steps)),
            _with_greeks(scan_of_stock),
            exact(lambda spot, sigma: barrier_option.call(spot, sigma, 100.0, 0.0)),
            diffrax=_with_greeks(in_diffeqsolve),
        ),
        "the same: Heston's model": Contest(
            _with_greeks(
                lambda p, x, steps: _knock_out(heston, (p[0], p[1] ** 2), x, steps)
            ),
            _with_greeks(scan_of_heston),
            exact(lambda spot, sigma: exact_call(spot, 100.0, heston, sigma**2)),
            shape=(2,),
        ),
    }
    _to_a_bias(contests, 2**21)

    print_header("64 steps", "time with `survival` over that without")
    for name, (sde, y0) in {
        "stock": (stock(0.25), 100.0),
        "Heston": (heston, (100.0, 0.04)),
    }.items():
        solve = functools.partial(dsp.solve, sde, y0, [0, 1], steps=64)
        plain = compiled(functools.partial(_kept, solve), keys(TIMED_PATHS))
        weighted = compiled(
            functools.partial(_kept, solve, survival=_above), keys(TIMED_PATHS)
        )
        race(weighted, plain, rounds=9)
        print_row(name, ratio(weighted, plain))


def jumps() -> None:
    bates = calibrate_bates.TRUTH
    sigma = 0.2
    drift = bates.heston().mu
    # The state is a tuple, as Heston's is, so that both take the same jumps.
    stock = dsp.SDE(
        lambda t, y, a: (drift * y[0],),
        lambda t, y, a: (sigma * y[0],),
        calculus="ito",
        noise="scalar",
    )

    def ours(source: object, steps: int, *, is_bates: bool) -> Array:
        sde, y0 = (bates.heston(), (100.0, bates.v0)) if is_bates else (stock, (100.0,))
        solution = dsp.solve(sde, y0, [0, 1], source, steps=steps, jumps=bates.jumps())
        return jnp.maximum(solution.ys[0][-1] - 100, 0)

    def scan(source: object, steps: int, *, is_bates: bool) -> Array:
        h = 1 / steps
        heston = bates.heston()

        def step(y: tuple, row: tuple[Array, ...]) -> tuple[tuple, None]:
            W, toss, size = row
            if is_bates:
                price, v = heston_step(heston, y, W, h)
            else:
                price, v = y[0] * (1 + drift * h + sigma * W), y[1]
            jump = jnp.exp(bates.mean + bates.deviation * size)
            return (jnp.where(toss < bates.rate * h, price * jump, price), v), None

        noise, key = _noise(source, steps, (2,) if is_bates else ())
        of_tosses, of_sizes = jr.split(key)
        rows = noise, jr.uniform(of_tosses, (steps,)), jr.normal(of_sizes, (steps,))
        first = jnp.asarray(100.0), jnp.asarray(bates.v0)
        return jnp.maximum(lax.scan(step, first, rows)[0][0] - 100, 0)

    def contest(call: float, *, is_bates: bool) -> Contest:
        samples = (functools.partial(x, is_bates=is_bates) for x in (ours, scan))
        return Contest(*samples, np.asarray(call), (2,) if is_bates else ())

    merton = bates._replace(kappa=0.0, sigma=1e-2, rho=0.0, v0=sigma**2)
    contests = {
        "Merton's call": contest(merton.exact_call(100.0, 1.0), is_bates=False),
        "Bates's call": contest(bates.exact_call(100.0, 1.0), is_bates=True),
    }
    _to_a_bias(contests, 2**23)
    print_scan_header("64 steps, and one jump on a path")
    for name, (mine, theirs, *_) in contests.items():
        both = (jax.vmap(functools.partial(x, steps=64)) for x in (mine, theirs))
        against_scan(name, *both, keys(TIMED_PATHS))
