"""The schemes that the paper compares with, each as `scheme(bm, dt) -> final state`."""

import itertools
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array

import diffrax_splitting as dsp

from .problems import Problem

Increment = dfx.SpaceTimeTimeLevyArea


def stepping(problem: Problem, step: Callable, parts: int = 1) -> Callable:
    """Repeats `step(y, h, *increments)`, with an increment for each part of a step."""

    def scheme(bm: dsp.LevyGrid, dt: Array) -> Any:
        def advance(i: Array, y: Any) -> Any:
            times = [(i + k / parts) * dt for k in range(parts + 1)]
            increments = [
                bm.evaluate(s, t, use_levy=True, levy_area=Increment)
                for s, t in itertools.pairwise(times)
            ]
            return step(y, dt, *increments)

        y0 = jax.tree.map(lambda y: jnp.asarray(y, float), problem.y0)
        return jax.lax.fori_loop(0, jnp.round(problem.t1 / dt).astype(int), advance, y0)

    return scheme


def drift_implicit_euler(y: Array, h: Array, inc: Increment) -> Array:
    """Alfonsi's, on √y, for CIR with a = b = σ = 1."""
    moved, damping = jnp.sqrt(y) + inc.W / 2, 1 + h / 2
    return ((moved + jnp.sqrt(moved**2 + 1.5 * damping * h)) / (2 * damping)) ** 2


def tamed_euler(y: Array, h: Array, inc: Increment) -> Array:
    """Hutzenthaler, Jentzen and Kloeden's, for FitzHugh–Nagumo with parameters of 1."""
    drift = jnp.stack([y[0] - y[0] ** 3 - y[1], y[0] - y[1] + 1])
    return y + h * drift / (1 + h * jnp.linalg.norm(drift)) + inc.W


def linear_sde_strang(with_area: bool) -> Callable:
    """Buckwar, Samson, Tamborrino and Tubikanec's splitting of the same model: half of
    the cubic ODE, the linear SDE, and the other half. The linear SDE's noise is taken
    from W alone, or from W and H, which is exact to higher order than the scheme."""
    matrix = np.array([[0.0, -1.0], [1.0, -1.0]])

    def cubic(y: Array, h: Array) -> Array:
        decay = jnp.exp(-2 * h)
        return jnp.stack([y[0] / jnp.sqrt(decay + y[0] ** 2 * (1 - decay)), y[1] + h])

    def step(y: Array, h: Array, inc: Increment) -> Array:
        half = expm(h / 2 * matrix)
        if with_area:
            middle = half @ cubic(y, h / 2) + inc.W + h * matrix @ inc.H
        else:
            middle = half @ (cubic(y, h / 2) + inc.W)
        return cubic(half @ middle, h / 2)

    return step


def _friction_and_noise(gamma: float, y: tuple, h: Array, inc: Increment) -> tuple:
    """Langevin dynamics with no force. ∫exp(-γ(h - s)) dW is expanded in W, H and K."""
    (x, v), z, sigma = y, gamma * h, (2 * gamma) ** 0.5
    noise = -jnp.expm1(-z) / z * inc.W + jnp.exp(-z / 2) * z * (z * inc.K - inc.H)
    moved = jnp.exp(-z) * v + sigma * noise
    return x + (sigma * inc.W + v - moved) / gamma, moved


def ubu(grad_f: Callable, gamma: float) -> Callable:
    """Friction and noise, the force, and friction and noise again. Takes two parts."""

    def step(y: tuple, h: Array, first: Increment, second: Increment) -> tuple:
        x, v = _friction_and_noise(gamma, y, h / 2, first)
        return _friction_and_noise(gamma, (x, v - h * grad_f(x, None)), h / 2, second)

    return step


def langevin_strang(grad_f: Callable, gamma: float) -> Callable:
    """Half of the force, friction and noise, and the other half."""

    def step(y: tuple, h: Array, inc: Increment) -> tuple:
        x, v = y
        x, v = _friction_and_noise(gamma, (x, v - h / 2 * grad_f(x, None)), h, inc)
        return x, v - h / 2 * grad_f(x, None)

    return step
