"""A value is the same however it is computed, and memory is linear in what is asked."""

import functools
import pickle

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive_after_first
from ..helpers import KEY, OSCILLATOR, Wave, assert_close, reserved, sde

TS = np.array([0.1, 0.6])


def read_table(table, t, y, args):
    return (
        args * jnp.interp(t + jnp.sin(y) / 9, jnp.linspace(-1, 2, len(table)), table) + 1
    )


def read_network(net, t, y, args):
    return args * net(y) + 1


def noise(t, y, args):
    return 0.3 + jnp.cos(args * y) / 9


def squash(x):
    return jnp.tanh(x)


def level(t, y, args, **_):
    return y - 0.5


FIELDS = {
    "small": (read_table, jnp.cos(jnp.arange(200.0) / 9)),
    "large": (read_table, jnp.cos(jnp.arange(2000.0) / 90)),
    "module": (
        read_network,
        eqx.nn.MLP("scalar", "scalar", 32, 2, squash, squash, key=KEY),
    ),
}
CHOICES = {
    "field": list(FIELDS),
    "solver": [
        "HighOrderStrang",
        "LevyLeapfrog",
        "ItoRungeKutta",
        "ShiftedODE",
        "Strang",
        "ExponentialSplitting",
    ],
    "path": ["grid", "given", "tree", "times"],
    "saved": ["dense", "ts", "dense", "event"],
    "steps": ["fixed", "fixed", "dyadic"],
}


def spread(count):
    """Seeded cases, in which each option comes up as often as the others."""
    random = np.random.default_rng(0)
    columns = [random.permutation(np.resize(x, count)).tolist() for x in CHOICES.values()]
    return list(zip(*columns, strict=True))


@pytest.mark.exhaustive
@pytest.mark.parametrize("field, solver, path, saved, steps", spread(6))
def test_every_transformation_sees_one_value(field, solver, path, saved, steps):
    read, data = FIELDS[field]
    solver, options = (
        getattr(dsp, solver)(),
        {"max_steps": 64, "adjoint": dsp.ScanAdjoint()},
    )
    if steps == "dyadic":
        solver = (
            solver
            if isinstance(solver, dfx.AbstractAdaptiveSolver)
            else dfx.HalfSolver(solver)
        )
        options["stepsize_controller"] = dsp.DyadicController(0, 1e-2)
    if saved == "event":
        options["event"] = dfx.Event(level, optx.Bisection(1e-7, 1e-7, flip="detect"))
    else:
        options["saveat"] = (
            dfx.SaveAt(dense=True) if saved == "dense" else dfx.SaveAt(ts=TS)
        )
    bm = {
        "grid": lambda: dsp.LevyGrid(0, 1, 0.25, (), KEY),
        "given": lambda: dsp.LevyGrid.from_increments(
            0, 1, jnp.sin(jnp.arange(256.0)) / 16, KEY
        ),
        "tree": lambda: dsp.LevyTree(0, 1, None, (), KEY),
        "times": lambda: dsp.LevyGrid.from_times([0, 0.25, 0.3, 1], (), KEY),
    }[path]()

    def solve(p, drift):
        return dfx.diffeqsolve(
            sde(drift, noise)(bm), solver, 0, 1, 0.25, 0.0, p, **options
        )

    def result(solution):
        return (
            jax.vmap(solution.evaluate)(TS) if saved == "dense" else solution.ys
        ).sum()

    def closed_over(data):
        drift = functools.partial(read, data)  # Not a PyTree, so `data` is a closure.
        return lambda p: result(solve(p, drift))

    p, function = jnp.array(0.7), closed_over(data)
    solution = solve(p, eqx.Partial(read, data))
    expected = result(solution)
    value, gradient = jax.value_and_grad(function)(p)
    primal, tangent = jax.jvp(function, (p,), (jnp.ones(()),))
    down, member, up = jax.vmap(function)(p + np.array([-1e-6, 0, 1e-6]))
    traced = eqx.filter_jit(lambda data: closed_over(data)(p))(data)
    pickled = result(pickle.loads(pickle.dumps(solution)))
    assert_close([value, primal, member, traced, pickled], [expected] * 5, 1e-7)
    assert_close(tangent, gradient, 1e-7)
    if steps == "fixed" and saved != "event":
        assert_close(gradient, (up - down) / 2e-6, 1e-5)


def dense_and_saved(terms, solver, y0, dt, args=None):
    saveat = dfx.SaveAt(ts=TS, dense=True)
    solution = dfx.diffeqsolve(
        terms, solver, 0, 1, dt, y0, args, saveat=saveat, max_steps=256
    )
    return solution, jax.vmap(solution.evaluate)(TS), solution.ys


@pytest.mark.quick
def test_dense_output_is_the_saved_value_with_a_derivative_or_pickled():
    terms = sde(eqx.Partial(*FIELDS["small"]), noise)(dsp.LevyGrid(0, 1, 0.25, (), KEY))
    solution, dense, saved = dense_and_saved(terms, dsp.ShiftedODE(), 0.0, 0.25, 0.7)
    assert_close(dense, saved)
    assert_close(jax.value_and_grad(solution.evaluate)(0.6)[0], saved[1])
    assert_close(pickle.loads(pickle.dumps(solution)).evaluate(0.6), saved[1])


@pytest.mark.exhaustive
def test_dense_output_of_a_stiff_matrix_and_of_long_data_is_the_saved_value():
    matrix = 1e3 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    heat = sde(lambda t, y, args: args @ y, lambda t, y, args: jnp.ones(40))
    stiff = dsp.HighOrderStrang(drift_solver=dfx.Kvaerno3())
    terms = heat(dsp.LevyGrid(0, 1, 0.25, (), KEY))
    assert_close(*dense_and_saved(terms, stiff, jnp.ones(40), 0.25, matrix)[1:], 1e-7)
    bm = dsp.LevyGrid.from_increments(0, 1, jnp.sin(jnp.arange(256.0)) / 16, KEY)
    for dt in (1 / 256, 1 / 64):
        assert_close(
            *dense_and_saved(OSCILLATOR(bm), dsp.ShiftedODE(), 0.0, jnp.array(dt))[1:],
            1e-6,
        )


@pytest.mark.slow
@exhaustive_after_first("kind", ["signal", "given", "network"])
def test_dense_output_grows_linearly(kind):
    def dense(data):
        count, net = len(data), FIELDS["module"][1]
        ts = jnp.linspace(0, 1, count)
        path = (
            dsp.LevyGrid.from_increments(0, 1, data, KEY)
            if kind == "given"
            else dfx.LinearInterpolation(ts, data)
        )
        field = eqx.Partial(read_network, net) if kind == "network" else noise
        options = {"saveat": dfx.SaveAt(dense=True), "max_steps": count}
        solution = dfx.diffeqsolve(
            dfx.ControlTerm(field, path),
            dsp.Strang(),
            0,
            1,
            1 / count,
            0.0,
            1.0,
            **options,
        )
        return solution.interpolation.infos

    small, large = (reserved(dense, jnp.ones(n)) for n in (600, 6000))
    # Quadratic growth would be a hundredfold.
    assert large < 15 * small and large < 6000 * 1000


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["event", "checkpoints", "adaptive"])
def test_scan_adjoint_never_copies_the_parameters_for_each_step(kind):
    weights = jnp.ones((200, 200))
    options = {
        "event": {"event": dfx.Event(lambda t, y, args, **_: y > 9)},
        "checkpoints": {"adjoint": dsp.ScanAdjoint(500)},
        "adaptive": {"stepsize_controller": dsp.DyadicController(0, 1e-2)},
    }[kind]

    def loss(weights, t1, steps):
        terms = sde(
            lambda t, y, args: jnp.tanh(args @ (y * args[0])).mean(),
            lambda t, y, args: jnp.cos(y),
        )(Wave.of_shape(()))
        chosen = {"adjoint": dsp.ScanAdjoint(), "max_steps": steps} | options
        return dfx.diffeqsolve(
            terms, dsp.LevyLeapfrog(), 0, t1, 1 / steps, 0.0, weights, **chosen
        ).ys[0]

    few, many = (
        reserved(jax.grad(functools.partial(loss, steps=n)), weights, 1.0)
        for n in (100, 1000)
    )
    assert (many - few) / 900 < weights.nbytes / 20
