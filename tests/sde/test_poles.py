"""A field that is infinite at an end of a step, and yet has an integral."""

import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import slow_after_first
from ..helpers import KEY, assert_mean, keys


@slow_after_first(
    "drift, y0, expected",
    [
        (lambda t, y, args: 0.5 / jnp.sqrt(t), 0.0, 1),
        (lambda t, y, args: -0.5 * y / jnp.sqrt(t), 1.0, np.exp(-1)),
        (lambda t, y, args: 0.5 * (1 - t) ** -0.5, 0.0, 1),
    ],
)
def test_a_drift(float32, drift, y0, expected):
    """A reading in the middle of the first step misses 0.03 of the integral."""
    sde = dsp.SDE(drift, lambda t, y, args: 0.0)
    assert abs(dsp.solve(sde, y0, [0, 1], KEY, dt=0.01).ys[-1] - expected) < 0.035


@slow_after_first("noise", [lambda t: (1 - t) ** -0.25, lambda t: t**-0.25])
@pytest.mark.usefixtures("optimised")
def test_a_noise(noise):
    """Here it misses 0.06 of the variance."""
    sde = dsp.SDE(lambda t, y, args: 0.0, lambda t, y, args: noise(t))
    ends = dsp.solve(sde, 0.0, [0, 1], keys(10_000), dt=0.01).ys[:, -1]
    assert_mean(ends**2, 2, allowance=0.07)
