import functools

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import by_solver, exhaustive_after_first
from ..helpers import (
    ADDITIVE,
    ANY_TERMS,
    DISTINCT,
    KEY,
    MAIN,
    SOLVERS,
    Wave,
    assert_close,
    final,
    keys,
    langevin,
    problem,
    sde,
    slope,
)

ADJOINTS = {
    "checkpoint": (dfx.RecursiveCheckpointAdjoint(), jax.jacrev),
    "direct": (dfx.DirectAdjoint(), jax.jacrev),
    "scan": (dsp.ScanAdjoint(), jax.jacrev),
    "forward": (dfx.ForwardMode(), jax.jacfwd),
}


class Drift(eqx.Module):
    weight: jax.Array

    def __call__(self, t, y, args):
        return self.weight * jnp.sin(y + t) - args * y


class Diffusion(eqx.Module):
    level: jax.Array
    swell: jax.Array
    additive: bool

    def __call__(self, t, y, args):
        return self.level + args * t + self.swell * jnp.cos(t if self.additive else y)


def parametrised(name, p, bm):
    """Terms, `y0` and `args` in which each of five numbers plays its own part."""
    if name == "SORT":
        terms = langevin(p[0], p[1], lambda x, args: args * jnp.sin(x))
        return terms(bm), (p[2], p[3]), p[4]
    if name == "CIRSplitting":
        return dsp.CIR(p[0], p[1] * p[4], p[2]).terms(bm), p[3], None
    if name == "HestonSplitting":
        return dsp.Heston(p[0], p[1], p[2], -p[3], p[4]).terms(bm), (p[0], p[1]), None
    return sde(Drift(p[0]), Diffusion(p[1], p[2], name in ADDITIVE))(bm), p[3], p[4]


POINT = np.array([1.2, 0.9, 0.5, 0.7, 1.1])


def loss(y):
    return sum(jnp.sin(leaf) for leaf in jax.tree.leaves(y))


def central_differences(f, h=1e-6):
    return np.array([(f(POINT + e) - f(POINT - e)) / (2 * h) for e in h * np.eye(5)])


@pytest.mark.slow
@exhaustive_after_first(
    "name, adjoint, adaptive",
    [
        # Each solver in both modes and with both kinds of step, then each other pairing.
        *((name, "checkpoint", True) for name in DISTINCT),
        *((name, "forward", False) for name in DISTINCT),
        ("HighOrderStrang", "direct", False),
        ("HighOrderStrang", "scan", True),
        ("SORT", "direct", True),
        ("SORT", "scan", False),
        ("ShiftedODE", "checkpoint", False),
        ("ShiftedODE", "forward", True),
        ("HestonSplitting", "scan", False),
    ],
)
def test_gradients_match_finite_differences(name, adjoint, adaptive):
    solver, (adjoint, derivative) = SOLVERS[name], ADJOINTS[adjoint]
    bm = Wave.of_shape(problem(name)[2])
    options = {"adjoint": adjoint, "max_steps": 16}
    if adaptive:
        # Its steps are locally constant in the parameters, so differences are valid.
        options["stepsize_controller"] = dsp.DyadicController(0, 0.01, dtmin=0.25)
        if not isinstance(solver, dfx.AbstractAdaptiveSolver):
            solver = dfx.HalfSolver(solver)

    def f(p):
        terms, y0, args = parametrised(name, p, bm)
        value = loss(final(terms, solver, y0, 0.5, args=args, **options))
        return value, value

    both = jax.jit(derivative(f, has_aux=True))
    assert_close(both(POINT)[0], central_differences(lambda p: both(p)[1]), 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", [pytest.param(MAIN[0], marks=pytest.mark.default_flags), *MAIN[1:]]
)
def test_checkpointed_gradients_under_pid_approach_those_of_a_fine_solve(name):
    """PID's steps are chaotic in the rounding, so finite differences cannot serve. If
    recomputed steps differ by one ulp, these gradients are off by 0.02 or more."""
    tolerance = 5e-5 if name == "ShiftedRalston" else 2e-6

    def gradient(derivative, dt, **options):
        def f(p, key):
            terms, y0, args = parametrised(name, p, dsp.LevyTree(0, 1, None, (), key))
            return loss(final(terms, SOLVERS[name], y0, dt, args=args, **options))

        return jax.vmap(derivative(f), (None, 0))(POINT, keys(4))

    pid = dfx.PIDController(tolerance, tolerance, pcoeff=0.1, icoeff=0.3)
    fine = gradient(jax.jacfwd, 2.0**-13, adjoint=dfx.ForwardMode(), max_steps=None)
    assert_close(
        gradient(jax.grad, None, stepsize_controller=pid, max_steps=2**13), fine, 1e-3
    )


def batched_gradients(name, solver, adjoint, derivative):
    def f(p, key, dt):
        terms, y0, args = parametrised(name, p, dsp.LevyGrid(0, 1, 1 / 256, (), key))
        return loss(final(terms, solver, y0, dt, args=args, adjoint=adjoint))

    batch = jax.jit(jax.vmap(derivative(f), (None, 0, None)))
    return lambda dt: batch(POINT, keys(400), dt)


@functools.cache
def fine_gradients(additive):
    """By differentiating through one of Diffrax's solvers."""
    name, solver = ("ShiftedEuler", dfx.ShARK()) if additive else ("Strang", dfx.SlowRK())
    return batched_gradients(name, solver, dfx.ForwardMode(), jax.jacfwd)(1 / 2048)


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in ANY_TERMS if x != "ExponentialSplitting"])
def test_backsolve_gradients_converge_at_the_solvers_order(name):
    solver, dts = SOLVERS[name], 1 / np.array([64, 128, 256])
    gradients = batched_gradients(name, solver, dfx.BacksolveAdjoint(), jax.grad)
    squares = [(gradients(dt) - fine_gradients(name in ADDITIVE)) ** 2 for dt in dts]
    order = solver.strong_order(problem(name)[0](Wave(1.0)))
    # Each of the five on its own, or a slow one could hide behind the others.
    assert np.all(slope(dts, np.sqrt(np.mean(squares, axis=1))) > order - 0.15)


@pytest.mark.exhaustive
def test_backsolve_with_saved_times_adaptive_steps_and_the_ito_correction():
    def gradient(adjoint):
        def f(p):
            bm = dsp.LevyTree(0, 1, None, (), KEY)
            terms, y0, args = parametrised("Strang", p, bm)
            return dfx.diffeqsolve(
                dsp.to_stratonovich(terms),
                dsp.HighOrderStrang("linear"),
                *(0, 1, None, y0, args),
                saveat=dfx.SaveAt(ts=jnp.array([0.3, 1.0])),
                stepsize_controller=dsp.DyadicController(0, 1e-6),
                adjoint=adjoint,
                max_steps=2**14,
            ).ys.sum()

        return f

    backsolve = jax.grad(gradient(dfx.BacksolveAdjoint()))(POINT)
    assert_close(backsolve, jax.jacfwd(gradient(dfx.ForwardMode()))(POINT), 1e-3)


@by_solver("name", ["SORT", "ExponentialSplitting", "CIRSplitting", "HestonSplitting"])
def test_backsolve_is_refused_for_special_terms(name):
    def f(p):
        terms, y0, args = parametrised(name, p, Wave.of_shape(problem(name)[2]))
        adjoint = dfx.BacksolveAdjoint()
        return loss(final(terms, SOLVERS[name], y0, args=args, adjoint=adjoint))

    # Diffrax itself refuses an Itô solver.
    message = "RecursiveCheckpointAdjoint" if name in ("SORT", *ADDITIVE) else "Itô"
    with pytest.raises((ValueError, NotImplementedError), match=f"{name}.*{message}"):
        jax.grad(f)(POINT)
