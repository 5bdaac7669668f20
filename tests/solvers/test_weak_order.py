"""Weak orders, by quadrature over a step's noise, so with no sampling error.

For a linear SDE one step is a random matrix M, and the second moments after N steps
are E[M ⊗ M] to the power N. Those of the SDE are a matrix exponential.
"""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import diffrax_splitting as dsp

from ..helpers import sde, slope
from .quadrature import Given, nodes

DRIFT = np.array([[-0.5, 1.0], [-0.3, 0.2]])
COMMUTING = np.array([[[0.0, -0.8], [0.8, 0.0]], [[0.4, 0.3], [-0.3, 0.4]]])
NOT_COMMUTING = np.array([[[0.0, -0.8], [0.8, 0.0]], [[0.6, 0.0], [0.0, -0.4]]])


def weak_order(solver, noises):
    def twice(matrix):
        return np.kron(matrix, np.eye(2)) + np.kron(np.eye(2), matrix)

    exact = scipy.linalg.expm(twice(DRIFT) + sum(twice(b) @ twice(b) for b in noises) / 2)
    terms = sde(
        lambda t, y, args: DRIFT @ y, lambda t, y, args: jnp.moveaxis(noises @ y, 0, -1)
    )
    z, weights = nodes(6, 4)

    def step(h, z):
        bm = Given(h, z[:2], z[2:])
        return solver.step(terms(bm), 0.0, h, jnp.eye(2), None, None, False)[0]

    steps, errors = np.array([32, 64, 128]), []
    matrices = jax.jit(jax.vmap(step, (None, 0)))
    for n in steps:
        M = np.asarray(matrices(1 / n, z))
        moments = np.einsum("n,nij,nkl->ikjl", weights, M, M).reshape(4, 4)
        errors.append(np.linalg.norm(np.linalg.matrix_power(moments, n) - exact))
    return slope(1 / steps, errors)


@pytest.mark.parametrize(
    "solver, noises, order",
    [
        (dsp.StrangNinomiya(), NOT_COMMUTING, 2),
        (dsp.Strang(), NOT_COMMUTING, 1),
        (dsp.HighOrderStrang("linear"), NOT_COMMUTING, 1),
        (dsp.Strang(), COMMUTING, 2),
        (dsp.LieTrotter(), COMMUTING, 1),
        (dsp.HighOrderStrang("linear"), COMMUTING, 2),
        (dsp.StrangLogODE(), COMMUTING, 2),
    ],
)
def test_weak_order(solver, noises, order):
    assert abs(weak_order(solver, noises) - order) < 0.15


@pytest.mark.parametrize(
    "solver, order",
    [(dsp.ShiftedRalston(), 2), (dsp.ShiftedODE(), 2), (dsp.ShiftedEuler(), 1)],
)
def test_weak_order_with_additive_noise(solver, order):
    """The variance of dy = -y dt + dW from 0."""
    terms = sde(lambda t, y, args: -y, lambda t, y, args: 1.0)
    z, weights = nodes(8, 3)

    @jax.jit
    @jax.vmap
    def step(h, y, z):
        bm = Given(h, *z, levy_area=dfx.SpaceTimeTimeLevyArea)
        return solver.step(terms(bm), 0.0, h, y, None, None, False)[0]

    steps, errors = np.array([32, 64, 128]), []
    for n in steps:
        h, zeros = np.full(len(z), 1 / n), np.zeros(len(z))
        noise = np.asarray(step(h, zeros, z))
        decay = (np.asarray(step(h, zeros + 1, z)) - noise)[0]
        variance = weights @ noise**2 * np.sum(decay ** (2 * np.arange(n)))
        errors.append(variance + np.expm1(-2) / 2)
    assert abs(slope(1 / steps, errors) - order) < 0.15
