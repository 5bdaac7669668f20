import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from .helpers import RUNTIME_ERROR, Wave, assert_close, keys, repeat, sde

pytestmark = pytest.mark.usefixtures("unoptimised")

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


@pytest.mark.repeats
@pytest.mark.parametrize(
    "every, solver, options",
    [
        (None, dsp.LevyLeapfrog(), ADAPTIVE | SAVED),
        (3, dsp.LevyLeapfrog(), {"dt": 1 / 8}),
        (None, dfx.Heun(), {"dt": 0.3, "noise": Wave.of_shape(())} | SAVED),
        repeat(None, dfx.HalfSolver(dsp.Strang()), ADAPTIVE | {"max_steps": 60}),
        repeat(None, dsp.Strang(), {"event": dfx.Event(lambda t, y, args, **_: y > 1.2)}),
    ],
)
def test_values_and_gradients_are_the_default_adjoints(every, solver, options):
    ours, default = (
        jax.value_and_grad(loss)(jnp.array([1.0, 0.7]), adjoint, solver, **options)
        for adjoint in (dsp.ScanAdjoint(every), dfx.RecursiveCheckpointAdjoint())
    )
    assert_close(ours, default, 1e-10)


def test_memory_follows_the_steps_taken_and_checkpoints_cut_it():
    def memory(adjoint, **options):
        gradient = jax.grad(
            lambda p: loss(
                p, adjoint, dsp.LevyLeapfrog(), 1 / 1024, Wave.of_shape(()), **options
            )
        )
        return (
            jax.jit(gradient)
            .lower(jnp.ones(2))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    stored = memory(dsp.ScanAdjoint(), max_steps=None)
    assert memory(dsp.ScanAdjoint(), max_steps=10**6) == stored
    assert memory(dsp.ScanAdjoint(checkpoint_every=32)) < stored / 4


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
