"""Autodiff of a mean agrees with finite differences of that mean, or is refused."""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from .families import FAMILIES
from .sampling import problems
from .solving import mean_and_error, solved

_MOVED = ("y0", "forcing", "sigma", "rate", "jump", "dose", "level", "date level")
_STEP = 0.1


def payoff(name, x, p, direction, keys):
    """On each path, with the parameters moved by `x` in one direction."""
    family = FAMILIES[name]
    moved = p | {key: p[key] + x * direction[key] for key in direction}
    ys, stats = solved(family, moved, keys, per_gap=2)
    weight = stats.get("survival", jnp.ones((1, 1)))[:, -1] * stats.get("weight", 1)
    return (1 + jnp.sin(ys[:, -1].sum(-1)) / 2) * weight


@functools.partial(jax.jit, static_argnums=0)
def value_and_two_derivatives(name, x, *rest):
    def with_slope(x):
        return jax.jvp(lambda x: payoff(name, x, *rest), (x,), (1.0,))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (x,), (1.0,))
    return value, slope, curvature


def problem(name, seed):
    p = FAMILIES[name].draw(seed)
    rng = np.random.default_rng(seed)
    direction = {x: p[x] * rng.uniform(-0.5, 0.5, np.shape(p[x])) for x in _MOVED}
    direction["y0"] = rng.choice([-0.5, 0.5], p["y0"].shape)
    return p, direction, jr.split(jr.key(seed), 40_000)


@problems([x for x in FAMILIES if not FAMILIES[x].has("until")], seeds=2)
def test_two_derivatives_of_survival(name, seed):
    rest = problem(name, seed)
    low, here, high = (
        value_and_two_derivatives(name, x, *rest) for x in (-_STEP, 0.0, _STEP)
    )
    # Each order is judged by differences of the one before, with Simpson's rule.
    for order in (1, 2):
        change = (high[order - 1] - low[order - 1]) / (2 * _STEP)
        mean_derivative = (low[order] + 4 * here[order] + high[order]) / 6
        gap, error = mean_and_error(change - mean_derivative)
        assert abs(gap) < 4.5 * error + abs(change.mean()) / 100, (order, change.mean())


@pytest.mark.parametrize("name", ["ball", "stiff"])
def test_a_derivative_through_until_is_refused(name):
    with pytest.raises(ValueError, match="through `until`"):
        value_and_two_derivatives.trace(name, 0.0, *problem(name, 0))
