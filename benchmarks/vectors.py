"""States with several entries, beside the loops that their users would write."""

import functools
from collections.abc import Callable

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax

import autocallable
import diffrax_splitting as dsp

from .overheads import against_scan, print_scan_header
from .problems import ito, keys
from .timing import compiled, print_header, print_row, race, ratio

_STEPS = 64


def _lorenz(y: Array) -> Array:
    return jnp.array(
        [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
    )


def _kepler(y: Array) -> Array:
    position, velocity = y[:2], y[2:]
    return jnp.concatenate([velocity, -position / jnp.sum(position**2) ** 1.5])


def _lorenz_96(y: Array) -> Array:
    return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + 8


def short_vectors() -> None:
    """Each beside as many paths of a double well as it has entries in all."""
    correlated = {"noise": "diagonal", "correlation": 0.4 + 0.6 * np.eye(3)}
    problems = {
        "Lorenz": (ito(_lorenz, lambda y: 0.3, noise="diagonal"), jnp.ones(3)),
        "Kepler": (
            ito(_kepler, lambda y: 0.01, noise="diagonal"),
            jnp.array([1.0, 0, 0, 1]),
        ),
        "three stocks": (
            ito(lambda y: y / 20, lambda y: y / 5, **correlated),
            jnp.ones(3),
        ),
        "Lorenz-96": (
            ito(_lorenz_96, lambda y: 0.3, noise="diagonal"),
            jnp.linspace(1, 2, 8),
        ),
    }
    well = ito(lambda y: y - y**3, lambda y: 0.3)

    def mean(sde: dsp.SDE, y0: Array, keys: Array) -> Array:
        solution = dsp.solve(sde, y0, [0, 0.5], keys, steps=_STEPS)
        return solution.ys.mean()

    print_header("4096 paths", "time over the scalar SDEs'", "the same for a gradient")
    for name, (sde, y0) in problems.items():
        ratios = []
        for function in (mean, jax.grad(mean, argnums=1)):
            vector = compiled(functools.partial(function, sde), y0, keys(4096))
            scalar = compiled(
                functools.partial(function, well), 1.0, keys(4096 * y0.size)
            )
            race(vector, scalar)
            ratios.append(ratio(vector, scalar))
        print_row(name, *ratios)


def _scan(step: Callable, y0: object, key: Array, size: int) -> object:
    noise = jr.normal(key, (_STEPS, size)) / _STEPS**0.5
    return lax.scan(lambda y, W: (step(y, W), None), y0, noise)[0]


def _oscillators(count: int = 80) -> tuple[Callable, Callable]:
    """Hopf oscillators, each driven by its own coloured noise, beside Heun's method."""
    coupling = np.random.default_rng(0).uniform(0, 1 / count, (count, count))
    y0 = (jnp.ones(count), jnp.zeros(count), jnp.zeros(count))

    def drift(y: tuple) -> tuple:
        x, v, force = y
        growth = 1 - x**2 - v**2
        return growth * x - v + coupling @ x + force, growth * v + x, -5 * force

    def heun(y: tuple, W: Array) -> tuple:
        def moved(slope: tuple) -> tuple:
            x, v, force = jax.tree.map(lambda y, k: y + k / _STEPS, y, slope)
            return x, v, force + W

        first = drift(y)
        return moved(jax.tree.map(lambda a, b: (a + b) / 2, first, drift(moved(first))))

    sde = ito(drift, lambda y: (None, None, 1.0), noise="diagonal")
    return (
        lambda key: dsp.solve(sde, y0, [0, 1], key, steps=_STEPS).ys,
        lambda key: _scan(heun, y0, key, count),
    )


def _delays(count: int = 32, lag: int = 16) -> tuple[Callable, Callable]:
    """A network that reads its past from a buffer, beside Euler's method."""
    coupling = np.random.default_rng(0).normal(0, count**-0.5, (count, count))
    y0 = (jnp.ones(count), jnp.ones((lag, count)))

    def drift(y: tuple) -> tuple:
        now, past = y
        return coupling @ jnp.tanh(past[0]) - now, 0.0

    def shift(t: object, y: tuple, args: None) -> tuple:
        now, past = y
        return now, jnp.concatenate([past[1:], now[None]])

    def euler(y: tuple, W: Array) -> tuple:
        return shift(None, (y[0] + drift(y)[0] / _STEPS + 0.3 * W, y[1]), None)

    sde = ito(drift, lambda y: (0.3, None), noise="diagonal")
    return (
        lambda key: dsp.solve(sde, y0, [0, 1], key, steps=_STEPS, after_step=shift).ys,
        lambda key: _scan(euler, y0, key, count),
    )


def _particles() -> None:
    def energy(x: Array) -> Array:
        squares = jnp.sum((x[:, None] - x[None]) ** 2, axis=-1) + jnp.eye(len(x))
        return 2 * jnp.sum(squares**-6 - squares**-3)

    def terms(bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        return dfx.MultiTerm(
            dfx.UnderdampedLangevinDriftTerm(
                1.0, 1.0, lambda x, args: jax.grad(energy)(x)
            ),
            dfx.UnderdampedLangevinDiffusionTerm(1.0, 1.0, bm),
        )

    def ours(x: Array, **options: object) -> tuple:
        options |= {"steps": _STEPS, "shape": x.shape}
        return dsp.solve(terms, (x, 0 * x), [0, 0.1], jr.key(0), **options).ys

    def descent(x: Array) -> Array:
        return lax.fori_loop(0, _STEPS, lambda _, x: x - 1e-5 * jax.grad(energy)(x), x)

    def in_a_box(t: Array, y: tuple, args: None) -> tuple:
        return jnp.clip(y[0], -1, 5), y[1]

    x = jnp.asarray(1.15 * np.indices((4, 4, 4)).reshape(3, -1).T)
    gradients = compiled(descent, x)
    print_header("a step of `SORT` on 64 particles", "in gradients of the potential")
    for name, options in {
        "alone": {},
        "with `after_step`": {"after_step": in_a_box},
    }.items():
        steps = compiled(functools.partial(ours, **options), x)
        race(steps, gradients)
        print_row(name, ratio(steps, gradients))


def _autocallable_by_hand(market: dict, key: Array) -> Array:
    """A scan in logarithms, with sigmoids for the dates and bridges for the knock-in."""
    h, sigmas = 1 / 12, market["sigmas"]
    factor = np.linalg.cholesky(0.4 + 0.6 * np.eye(3))
    noise = h**0.5 * jr.normal(key, (12, 3)) @ factor.T
    level = np.log(autocallable.KNOCK_IN)

    def step(state: tuple[Array, Array], W: Array) -> tuple[tuple, Array]:
        x, survival = state
        following = x - sigmas**2 * h / 2 + sigmas * W
        above = jnp.maximum(x - level, 0) * jnp.maximum(following - level, 0)
        survival *= jnp.prod(-jnp.expm1(-2 * above / (sigmas**2 * h)))
        return (following, survival), following.min()

    (_, survival), worst = lax.scan(step, (jnp.log(market["spots"]), 1.0), noise)
    alive = jnp.cumprod(jnp.append(1, jax.nn.sigmoid(-worst[2::3] / 0.005)))
    if_called = -jnp.diff(alive) @ (1 + autocallable.COUPON * jnp.arange(1, 5))
    loss = jnp.maximum(1 - jnp.exp(worst[-1]), 0)
    return if_called + alive[-1] * (1 - loss * (1 - survival))


def _with_greeks(payoff: Callable) -> Callable:
    def price(market: dict, keys: Array) -> Array:
        return jax.vmap(payoff, (None, 0))(market, keys).mean()

    return jax.value_and_grad(price)


def users_jobs() -> None:
    print_scan_header("8192 paths of 12 steps")
    prices = map(_with_greeks, (autocallable.payoff, _autocallable_by_hand))
    against_scan("an autocallable's Greeks", *prices, autocallable.MARKET, keys(8192))
    print_scan_header(f"64 paths of {_STEPS} steps")
    jobs = {"80 oscillators": _oscillators(), "a network with delays": _delays()}
    for name, (ours, by_hand) in jobs.items():
        against_scan(name, jax.vmap(ours), jax.vmap(by_hand), keys(64))
    _particles()
