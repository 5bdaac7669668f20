import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import diffrax_splitting as dsp

from ..cases import slow
from ..helpers import KEY, RUNTIME_ERROR, Wave, assert_close, final, keys, reserved, sde

TERMS = sde(
    lambda t, y, args: args * jnp.sin(y), lambda t, y, args: jnp.cos(args * y) / 2
)
SAVED = {"saveat": dfx.SaveAt(ts=[0.1, 0.3, 0.31, 1.0])}
ADAPTIVE = {"stepsize_controller": dsp.DyadicController(0, 0.02), "max_steps": 100}


def loss(p, adjoint, solver, dt=0.25, noise=None, **options):
    def solve(key):
        bm = noise or dsp.LevyTree(0, 1, None, (), key)
        return dfx.diffeqsolve(
            TERMS(bm), solver, 0, 1, dt, p[0], p[1], adjoint=adjoint, **options
        ).ys

    return jnp.sum(jax.vmap(solve)(keys(3)) ** 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "every, solver, options",
    [
        (None, dsp.LevyLeapfrog(), ADAPTIVE | SAVED),
        (3, dsp.LevyLeapfrog(), {"dt": 1 / 8}),
        (None, dfx.Heun(), {"dt": 0.3, "noise": Wave.of_shape(())} | SAVED),
        slow(None, dfx.HalfSolver(dsp.Strang()), ADAPTIVE | {"max_steps": 60}),
        slow(None, dsp.Strang(), {"event": dfx.Event(lambda t, y, args, **_: y > 1.2)}),
    ],
)
def test_values_and_gradients_are_the_default_adjoints(every, solver, options):
    ours, default = (
        jax.value_and_grad(loss)(jnp.array([1.0, 0.7]), adjoint, solver, **options)
        for adjoint in (dsp.ScanAdjoint(every), dfx.RecursiveCheckpointAdjoint())
    )
    assert_close(ours, default, 1e-10)


@pytest.mark.slow
def test_checkpoints_cut_the_memory_and_fixed_steps_need_no_bound():
    def gradient(adjoint, **options):
        problem = (adjoint, dsp.LevyLeapfrog(), 1 / 1024, Wave.of_shape(()))
        return jax.grad(lambda p: loss(p, *problem, **options))

    stored, bounded = (gradient(dsp.ScanAdjoint(x), max_steps=1024) for x in (None, 32))
    assert reserved(bounded, jnp.ones(2)) < reserved(stored, jnp.ones(2)) / 4
    endless = gradient(dsp.ScanAdjoint(), max_steps=None)
    assert_close(endless(jnp.ones(2)), stored(jnp.ones(2)))


@pytest.mark.slow
def test_steps_beyond_the_cells_of_a_grid_have_their_gradient():
    def end(rate, dt):
        terms = sde(lambda t, y, args: args * y, lambda t, y, args: 0.0)
        options = {"args": rate, "adjoint": dsp.ScanAdjoint()}
        return final(
            terms(dsp.LevyGrid(0, 1, 1 / 8, (), KEY)),
            dsp.ShiftedEuler(),
            1.0,
            dt,
            **options,
        )

    gradient = jax.jit(jax.grad(end))
    for n in (4, 8, 256):
        assert_close(gradient(0.3, 1 / n), (1 + 0.3 / n) ** (n - 1))


def test_a_failed_step_ends_the_solve():
    solver = dsp.Strang(
        drift_solver=dfx.ImplicitEuler(root_finder=optx.Newton(1e-8, 1e-8))
    )
    terms = dfx.ODETerm(lambda t, y, args: y**2)
    ours, default = (
        dfx.diffeqsolve(
            terms, solver, 0, 4, 0.25, 0.5, adjoint=x, max_steps=16, throw=False
        )
        for x in (dsp.ScanAdjoint(), dfx.RecursiveCheckpointAdjoint())
    )
    assert ours.result == default.result != dfx.RESULTS.successful
    assert ours.stats["num_steps"] == default.stats["num_steps"] < 16


@pytest.mark.exhaustive
def test_a_gradient_under_pid_is_that_of_the_accepted_steps():
    def solve(p, controller, dt0, **options):
        terms, solver = TERMS(dsp.LevyTree(0, 1, 1e-5, (), KEY)), dsp.HighOrderStrang()
        options |= {"stepsize_controller": controller, "max_steps": 256}
        return dfx.diffeqsolve(terms, solver, 0, 1, dt0, 1.0, p, **options)

    def adaptive(p):
        saveat = dfx.SaveAt(t0=True, steps=True)
        solution = solve(
            p, dfx.PIDController(0, 1e-4), 0.1, adjoint=dsp.ScanAdjoint(16), saveat=saveat
        )
        return solution.ys[solution.stats["num_accepted_steps"]], solution

    gradient, solution = jax.grad(adaptive, has_aux=True)(0.7)
    assert solution.stats["num_rejected_steps"] > 0
    fixed = dfx.StepTo(solution.ts[np.isfinite(solution.ts)])
    assert_close(gradient, jax.grad(lambda p: solve(p, fixed, None).ys[0])(0.7), 1e-9)


@pytest.mark.parametrize(
    "every, options, message",
    [
        (None, {"max_steps": 3}, "maximum number of solver steps"),
        (2, {"max_steps": 3}, "maximum number of solver steps"),
        (None, ADAPTIVE | {"max_steps": None}, "needs a bound on the steps"),
        (0, {}, "`checkpoint_every` must be at least 1"),
    ],
)
def test_errors(every, options, message):
    with pytest.raises(RUNTIME_ERROR, match=message):
        loss(
            np.ones(2),
            dsp.ScanAdjoint(every),
            dsp.LevyLeapfrog(),
            noise=Wave.of_shape(()),
            **options,
        )
