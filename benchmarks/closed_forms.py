"""Whether tolerances hold, on SDEs whose solution is a function of the time and of W."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import diffrax_splitting as dsp

from .problems import keys
from .timing import print_header, print_row, rounded

_PATHS = 64
_TOLERANCES = (1e-3, 1e-5)
_TURN = np.array([[0.0, -1], [1, 0]])


class ClosedForm(NamedTuple):
    sde: dsp.SDE
    exact: Callable[[float, Array], Array]  # from t and W
    t1: float
    is_relative: bool = False  # whether `atol` is 0
    shape: tuple[int, ...] = ()


def _stratonovich(drift: Callable, diffusion: Callable, **options: object) -> dsp.SDE:
    return dsp.SDE(
        lambda t, y, args: drift(y),
        lambda t, y, args: diffusion(y),
        calculus="stratonovich",
        **options,
    )


def _on_circle(phase: Array) -> Array:
    return jnp.stack([jnp.cos(phase), jnp.sin(phase)])


def _spiral(
    *, speed: float, noise: float, t1: float, growth: float = 0.0, height: float = 1.0
) -> ClosedForm:
    """Its phase is `speed * t + noise * W`, and its second entry is `height` times as
    large as its first."""
    sizes = np.array([1, height])
    turn = _TURN * sizes[:, None] / sizes
    sde = _stratonovich(
        lambda y: growth * y + speed * turn @ y,
        lambda y: noise * turn @ y,
        noise="scalar",
    )

    def exact(t: float, W: Array) -> Array:
        return np.exp(growth * t) * sizes * _on_circle(speed * t + noise * W)

    return ClosedForm(sde, exact, t1)


def _geometric(y0: list, *, growth: list, noise: list, t1: float) -> ClosedForm:
    y0, growth, noise = map(np.array, (y0, growth, noise))
    sde = _stratonovich(lambda y: growth * y, lambda y: noise * y, noise="diagonal")

    def exact(t: float, W: Array) -> Array:
        return y0 * jnp.exp(growth * t + noise * W)

    return ClosedForm(sde, exact, t1, is_relative=True, shape=y0.shape)


def closed_forms() -> dict[str, ClosedForm]:
    cycle = _stratonovich(
        lambda y: _TURN @ y + y * (1 - jnp.sum(y**2)),
        lambda y: 0.3 * _TURN @ y,
        noise="scalar",
    )
    forced = dsp.SDE(lambda t, y, args: 5 * jnp.cos(5 * t), lambda t, y, args: 0.3)
    fading = dsp.SDE(
        lambda t, y, args: 1 / jnp.sqrt(1 + t) - y / (2 + 2 * t),
        lambda t, y, args: 0.5 / jnp.sqrt(1 + t),
    )
    return {
        "a rotation, to time 1000": _spiral(speed=1, noise=0.3, t1=1000),
        "a rotation by noise alone": _spiral(speed=0, noise=1, t1=200),
        "a rotation with weak noise": _spiral(speed=1, noise=0.01, t1=1000),
        "a fast, thin ellipse": _spiral(speed=30, noise=0.5, t1=10, height=30),
        "a damped spiral": _spiral(speed=2, noise=0.2, t1=100, growth=-0.02),
        "a limit cycle": ClosedForm(cycle, lambda t, W: _on_circle(t + 0.3 * W), 300),
        "growth by e⁵⁰": _geometric([1.0], growth=[1], noise=[0.2], t1=50),
        "decay by e⁻⁵⁰": _geometric([1.0], growth=[-5], noise=[0.5], t1=10),
        "entries from 1e-6 to 1e6": _geometric(
            [1e-6, 1, 1e6], growth=[2, -1, 0.1], noise=[0.5, 1, 0.1], t1=10
        ),
        "a hyperbolic sine": ClosedForm(
            _stratonovich(lambda y: jnp.hypot(1, y) / 10, lambda y: jnp.hypot(1, y) / 2),
            lambda t, W: jnp.sinh(t / 10 + W / 2),
            20,
        ),
        "logistic growth": ClosedForm(
            _stratonovich(lambda y: y * (1 - y), lambda y: y * (1 - y) / 2),
            lambda t, W: jax.nn.sigmoid(t + W / 2 - 3),
            4,
            is_relative=True,
        ),
        "periodic forcing": ClosedForm(forced, lambda t, W: np.sin(5 * t) + 0.3 * W, 200),
        "fading coefficients": ClosedForm(
            fading, lambda t, W: (1 + t + W / 2) / np.sqrt(1 + t), 1000
        ),
    }


def error_over_tolerance(problem: ClosedForm, tolerance: Array) -> tuple[Array, Array]:
    """The root mean square at the last time, and the mean number of steps."""
    atol = 0 * tolerance if problem.is_relative else tolerance
    y0 = problem.exact(0.0, jnp.zeros(problem.shape))

    def one(key: Array) -> tuple[Array, Array]:
        ts = [0, problem.t1]
        solution = dsp.solve(problem.sde, y0, ts, key, rtol=tolerance, atol=atol)
        W = dsp.LevyTree(0, problem.t1, None, problem.shape, key).evaluate(0, problem.t1)
        exact = problem.exact(problem.t1, W)
        error = (solution.ys[-1] - exact) / (atol + tolerance * abs(exact))
        return error, solution.stats["num_steps"]

    errors, steps = jax.vmap(one)(keys(_PATHS))
    return jnp.sqrt(jnp.mean(errors**2)), jnp.mean(steps)


def run() -> None:
    names = [f"error over a tolerance of {x:g}" for x in _TOLERANCES]
    print_header("problem", *names, "steps")
    for name, problem in closed_forms().items():
        measure = jax.jit(functools.partial(error_over_tolerance, problem))
        shares, steps = zip(*(measure(x) for x in _TOLERANCES), strict=True)
        print_row(name, *map(rounded, shares), ", ".join(map(rounded, steps)))
