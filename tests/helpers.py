"""Problems, solvers and shortcuts that several test files share."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import diffrax_splitting as dsp

KEY = jr.key(0)
VARIANTS = ("linear", "swing", "cubic")
GENERAL = {
    "HighOrderStrang": dsp.HighOrderStrang(),
    "ShiftedODE": dsp.ShiftedODE(),
    "StrangLogODE": dsp.StrangLogODE(),
    "Strang": dsp.Strang(),
    "LieTrotter": dsp.LieTrotter(),
    "StrangNinomiya": dsp.StrangNinomiya(),
    "PathSplitting": dsp.PathSplitting(dsp.paths.HS2),
    "LevyLeapfrog": dsp.LevyLeapfrog(),
}
ADDITIVE = {
    "ShiftedRalston": dsp.ShiftedRalston(),
    "ShiftedEuler": dsp.ShiftedEuler(),
    "ExponentialSplitting": dsp.ExponentialSplitting(),
}
SOLVERS = GENERAL | ADDITIVE
SOLVERS |= {
    "SORT": dsp.SORT(),
    "CIRSplitting": dsp.CIRSplitting(),
    "HestonSplitting": dsp.HestonSplitting(),
    "ItoRungeKutta": dsp.ItoRungeKutta(reversible=True),
    "ShiftedMidpoint": dsp.ShiftedMidpoint(),
    "Substeps": dsp.Substeps(dsp.LevyLeapfrog(), 2),
    "AfterStep": dsp.AfterStep(dsp.LevyLeapfrog(), lambda t, y, args: y),
}
# The step of `HighOrderStrang` along another path, which only the orders can tell.
_ALIKE = ("Strang", "LieTrotter", "StrangNinomiya", "PathSplitting")
DISTINCT = [x for x in SOLVERS if x not in _ALIKE]
ANY_TERMS = {x: SOLVERS[x] for x in DISTINCT if x in GENERAL | ADDITIVE}
MAIN = ("HighOrderStrang", "ShiftedRalston", "ShiftedEuler", "SORT", "CIRSplitting")
# What a failed run-time check raises depends on the `jit` around it.
RUNTIME_ERROR = (eqx.EquinoxRuntimeError, jax.errors.JaxRuntimeError, ValueError)


def keys(count):
    return jr.split(KEY, count)


def sde(drift, diffusion):
    return lambda bm: dfx.MultiTerm(dfx.ODETerm(drift), dfx.ControlTerm(diffusion, bm))


def langevin(gamma, u, grad_f):
    return lambda bm: dfx.MultiTerm(
        dfx.UnderdampedLangevinDriftTerm(gamma, u, grad_f),
        dfx.UnderdampedLangevinDiffusionTerm(gamma, u, bm),
    )


def final(terms, solver, y0, dt=0.25, t0=0.0, t1=1.0, args=None, **options):
    solution = dfx.diffeqsolve(terms, solver, t0, t1, dt, y0, args, **options)
    return jax.tree.map(lambda y: y[-1], solution.ys)


def scheme(terms, solver, y0, t0=0.0, t1=1.0):
    """A solver on terms of its own, for `convergence_study`."""
    return lambda bm, dt: final(terms(bm), solver, y0, dt, t0, t1, max_steps=None)


def assert_close(actual, expected, tolerance=1e-12, *, allow_infinity=False):
    """An infinity marks a time that was never reached, so two of them prove nothing."""
    actual, expected = jax.tree.leaves(actual), jax.tree.leaves(expected)
    for a, b in zip(actual, expected, strict=True):
        assert allow_infinity or np.all(np.isfinite(a)), a
        np.testing.assert_allclose(a, b, tolerance, tolerance, equal_nan=False)


def assert_mean(samples, expected, allowance=0.0):
    """Within 4.5 standard errors, which chance exceeds once in 150,000."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= 4.5 * error + allowance), (gap, error)


def assert_orders(study, expected):
    missed = [
        name for name in expected if not abs(study.orders[name] - expected[name]) < 0.15
    ]
    assert not missed, f"{missed}\n{study}"


def assert_matches_table(study, table, sampling_error):
    """The table has a relative sampling error of its own, and three digits."""
    for name, expected in table.items():
        error = np.hypot(study.standard_errors[name] / study.errors[name], sampling_error)
        assert np.all(abs(np.log(study.errors[name] / expected)) < 3.5 * error), study


def slope(step_sizes, errors):
    return np.polyfit(np.log(step_sizes), np.log(np.abs(errors)), 1)[0]


OSCILLATOR = sde(lambda t, y, args: jnp.sin(y), lambda t, y, args: 1.0)
NONLINEAR = sde(
    lambda t, y, args: jnp.sin(y) - y / 2, lambda t, y, args: 1 + jnp.cos(y) / 2
)


def problem(name, p=1.0, origin=0.0):
    """(terms of a path, y0, noise shape) that suit a solver. Every field uses `p`."""
    if name == "SORT":
        terms = langevin(1.3 * p, 0.7 * p, lambda x, args: p * x + jnp.sin(x))
        return terms, (1.0, 0.5), ()
    if name == "CIRSplitting":
        return dsp.CIR(1.2 * p, 0.9 * p, 0.6 * p).terms, 0.7, ()
    if name == "HestonSplitting":
        return (
            dsp.Heston(1.5 * p, 0.2 * p, 0.3 * p, -0.7 * p, 0.1 * p).terms,
            (1.0, 0.2),
            (2,),
        )

    def drift(t, y, args):
        return p * (jnp.sin(y) - y / 2 + (t - origin) / 2)

    def diffusion(t, y, args):
        return (
            p * (1 + (t - origin) / 4) * (1 if name in ADDITIVE else 1 + jnp.cos(y) / 2)
        )

    return sde(drift, diffusion), 1.0, ()


class Wave(dfx.AbstractBrownianPath):
    """A smooth stand-in for Brownian motion, which compiles several times faster.

    It serves tests in which two solves must agree whatever the noise is.
    """

    weights: object
    levy_area = dfx.SpaceTimeTimeLevyArea
    t0, t1 = -np.inf, np.inf

    @classmethod
    def of_shape(cls, shape, dtype=float):
        return cls(jnp.asarray(1 + np.arange(np.prod(shape)).reshape(shape) / 3, dtype))

    @property
    def shape(self):
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.weights
        )

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        def times(value):
            return jax.tree.map(lambda x: x * jnp.asarray(value, x.dtype), self.weights)

        # The exact integrals of w(t) = t - t² + t³ / 3.
        h, slope = t1 - t0, (t0 + t1) / 2 - 1
        W = times(h * (slope**2 + h**2 / 12))
        if not use_levy:
            return W
        dt = jax.tree.map(lambda x: jnp.asarray(h, x.dtype), self.weights)
        return self.levy_area(dt, W, times(-slope * h**2 / 6), times(h**3 / 360))


def ito(drift, diffusion, **options):
    """An Itô SDE whose fields read only the state."""
    fields = (lambda t, y, args: drift(y)), (lambda t, y, args: diffusion(y))
    return dsp.SDE(*fields, calculus="ito", **options)


def root(x):
    return jnp.sqrt(jnp.maximum(x, 0))


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def reserved(function, *arguments):
    """The bytes that XLA reserves for a function's work and its results."""
    memory = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes
