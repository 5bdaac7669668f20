"""Problems from different fields, each with the solvers that an expert would try."""

from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array

import diffrax_splitting as dsp


class Problem(NamedTuple):
    sde: Any
    y0: Any
    t1: float
    shape: tuple[int, ...]
    others: tuple  # of ours, beside the default
    peer: dfx.AbstractSolver  # Diffrax's best for this kind of noise


def _sde(drift: Any, diffusion: Any, **options: Any) -> dsp.SDE:
    field = drift if isinstance(drift, dfx.AbstractTerm) else lambda t, y, a: drift(y)
    return dsp.SDE(field, lambda t, y, a: diffusion(y), calculus="ito", **options)


def _kepler(y: Array) -> Array:
    return jnp.concatenate([y[2:], -y[:2] / jnp.sum(y[:2] ** 2) ** 1.5])


def _lorenz(y: Array) -> Array:
    x, v, z = y
    return jnp.array([10 * (v - x), x * (28 - z) - v, x * v - 8 / 3 * z])


def _rates(y: Array) -> Array:
    """Of infection and recovery, among 10,000 people."""
    susceptible, infected = jnp.maximum(y, 0)
    return jnp.array([3 * susceptible * infected / 1e4, infected])


def _funnel(bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
    def potential(x: Array) -> Array:
        return x[0] ** 2 / 18 + jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2

    return dfx.MultiTerm(
        dfx.UnderdampedLangevinDriftTerm(1.0, 1.0, lambda x, a: jax.grad(potential)(x)),
        dfx.UnderdampedLangevinDiffusionTerm(1.0, 1.0, bm),
    )


def problems() -> dict[str, Problem]:
    changes, levels = np.array([[-1.0, 0], [1, -1]]), np.array([60.0, 90, 100, 110, 150])
    smile = np.array([0.45, 0.26, 0.2, 0.18, 0.22])
    f, g = (eqx.nn.MLP(3, n, 16, 1, jnp.tanh, key=jr.key(n)) for n in (3, 6))
    additive = (dsp.ShiftedRalston(),), dfx.ShARK()
    return {
        "double well": Problem(
            _sde(lambda y: y - y**3, lambda y: 0.7), 0.1, 5, (), *additive
        ),
        "Van der Pol": Problem(
            _sde(
                lambda y: jnp.array([y[1], 8 * (1 - y[0] ** 2) * y[1] - y[0]]),
                lambda y: np.array([0, 0.5]),
                noise="scalar",
            ),
            *(np.array([2.0, 0]), 20, (), *additive),
        ),
        "Kepler orbit": Problem(
            _sde(_kepler, lambda y: 1e-3 * np.eye(4, 2, -2)),
            *(np.array([1.9, 0, 0, (0.1 / 1.9) ** 0.5]), 2 * np.pi, (2,), *additive),
        ),
        "Lorenz": Problem(
            _sde(_lorenz, lambda y: 0.1 * y, noise="diagonal"),
            *(
                np.ones(3),
                2,
                (3,),
                (dsp.HighOrderStrang(), dsp.LevyLeapfrog()),
                dfx.SlowRK(),
            ),
        ),
        "FitzHugh–Nagumo": Problem(
            dsp.FitzHughNagumo(0.1, 1.5, 0.8, 0.1, 0.3),
            *(
                np.zeros(2),
                5,
                (2,),
                (dsp.ShiftedODE(), dsp.ShiftedRalston()),
                dfx.ShARK(),
            ),
        ),
        "reaction network": Problem(
            _sde(lambda y: changes @ _rates(y), lambda y: changes * jnp.sqrt(_rates(y))),
            *(np.array([9800.0, 200]), 4, (2,), (dsp.LevyLeapfrog(),), dfx.SPaRK()),
        ),
        "local volatility": Problem(
            _sde(lambda y: 0.03 * y, lambda y: y * jnp.interp(y, levels, smile)),
            *(100.0, 1, (), (dsp.ItoRungeKutta(),), dfx.SlowRK()),
        ),
        "CIR near zero": Problem(
            dsp.CIR(1, 1, 1.5), 1.0, 1, (), (dsp.CIRSplitting("cubic"),), dfx.SlowRK()
        ),
        "stiff": Problem(
            _sde(
                dfx.MultiTerm(
                    dsp.linear_drift(np.array([-1.0, -1000])),
                    dfx.ODETerm(lambda t, y, a: jnp.array([y[1], 1000 * jnp.sin(y[0])])),
                ),
                lambda y: np.array([1.0, 0]),
                noise="scalar",
            ),
            *(np.array([1.0, np.sin(1)]), 2, (), (dsp.ShiftedODE(),), dfx.ShARK()),
        ),
        "Neal's funnel": Problem(
            _funnel,
            (np.zeros(4), np.zeros(4)),
            5,
            (4,),
            (dsp.ShiftedODE(),),
            dfx.ShOULD(),
        ),
        "neural SDE": Problem(
            _sde(lambda y: f(y), lambda y: g(y).reshape(3, 2)),
            *(np.ones(3), 1, (2,), (dsp.ItoRungeKutta(),), dfx.SPaRK()),
        ),
    }
