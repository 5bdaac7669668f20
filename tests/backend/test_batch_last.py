"""A batch of short vectors gives what its paths give alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_splitting as dsp

from ..cases import exhaustive, slow, slow_after_first
from ..helpers import assert_close, keys

MATRIX = np.arange(9.0).reshape(3, 3) / 10
DRIFTS = {
    "entries": lambda y: jnp.array([y[1] - y[0], y[0] * y[2], -jnp.sum(y**2)]),
    "neighbours": lambda y: jnp.roll(y, 1) * jax.nn.relu(y[::-1]) - y / y.max(),
    "slices": lambda y: jnp.append(y[::2] * y[1:], y[0] + y[:0].sum()),
    "a matrix": lambda y: MATRIX @ jnp.concatenate(jnp.split(y, 3)[::-1]),
    "a branch": lambda y: jax.lax.cond(y[0] > 1, jnp.sin, jnp.flip, y),
    "a potential": jax.grad(lambda y: jnp.sum(y**4) + jnp.sum(MATRIX[1] * y)),
    "bounds": lambda y: jnp.clip(y, MATRIX[0], 0.9) ** MATRIX[2] + jnp.arctan2(y, 2),
    # One kernel reads both a stored value and the first row of its copy.
    "soft maxima": lambda y: jnp.logaddexp(y, MATRIX[0]) + jnp.logaddexp(MATRIX[1], y[0]),
    "not understood": lambda y: jnp.sort(y).at[0].add(y[2]),
}


def solver_of(drift, read=lambda solution: solution.ys, **options):
    sde = dsp.SDE(
        lambda t, y, p: t - p * DRIFTS[drift](y),
        lambda t, y, p: p * y / 4,
        calculus="ito",
        noise="diagonal",
        correlation=0.4 + 0.6 * np.eye(3),
    )
    y0 = np.array([1, 0.5, 0.8])
    return lambda p, key: read(dsp.solve(sde, y0, [0, 0.2, 0.5], key, args=p, **options))


@pytest.mark.quick
@slow_after_first("drift", DRIFTS)
def test_fixed_steps(drift):
    solve = solver_of(drift, steps=3)
    assert_close(solve(0.7, keys(64))[5], solve(0.7, keys(64)[5]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        slow({"rtol": 1e-2, "atol": 1e-2}),
        exhaustive({"dt": 0.1, "until": lambda t, y, p: 1.2 - y[0]}),
    ],
)
def test_paths_at_times_of_their_own(options):
    solve = solver_of("entries", **options)
    assert_close(solve(0.7, keys(200))[5], solve(0.7, keys(200)[5]), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("drift", ["entries", "slices", "neighbours", "soft maxima"])
def test_a_gradient_around_a_map_over_parameters(drift):
    solve = solver_of(drift, steps=3)
    points = np.linspace(0.5, 1, 64)
    gradient = jax.grad(lambda p: jax.vmap(solve)(p, keys(64)).sum())(points)
    high, low = (solve(points[5] + x, keys(64)[5]).sum() for x in (1e-6, -1e-6))
    assert_close(gradient[5], (high - low) / 2e-6, 1e-7)


@pytest.mark.slow
def test_two_narrow_batches_run_as_one():
    solve = solver_of("entries", steps=3)
    points = np.linspace(0.5, 1, 11)
    grid = jax.vmap(lambda p: solve(p, keys(7)))
    assert "f64[3,77]" in str(jax.make_jaxpr(grid)(points))
    assert_close(grid(points)[9, 4], solve(points[9], keys(7)[4]))
    gradient = jax.grad(lambda p: grid(p)[:, 4].sum())(points)
    high, low = (solve(points[9] + x, keys(7)[4]).sum() for x in (1e-6, -1e-6))
    assert_close(gradient[9], (high - low) / 2e-6, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "distances",
    [
        lambda t, y, p: jnp.log(y) - jnp.log(np.array([0.85, 0.42, 0.7])),
        lambda t, y, p: jnp.where(t == 0.2, y.min() - 0.45, 1),
    ],
    ids=["near twins", "a date"],
)
def test_survival_and_its_gradient(distances):
    solve = solver_of(
        "entries", steps=3, survival=distances, read=lambda x: x.stats["survival"]
    )

    def chances(p, key):
        return solve(p, key)[..., 1]

    points = np.full(64, 0.7)
    together = jax.jit(jax.vmap(chances))
    slopes = jax.grad(lambda p: together(p, keys(64)).sum())(points)
    alone = jax.lax.map(lambda key: jax.value_and_grad(chances)(0.7, key), keys(64))
    assert np.count_nonzero(slopes) > 5
    assert_close((together(points, keys(64)), slopes), alone, 1e-9)


@pytest.mark.slow
def test_a_batch_inside_shard_map():
    solve = solver_of("entries", steps=3)
    mesh = jax.make_mesh((1,), ("paths",), (jax.sharding.AxisType.Auto,))
    specs = {"in_specs": jax.P("paths"), "out_specs": jax.P("paths")}
    mapped = jax.jit(jax.shard_map(lambda keys: solve(0.7, keys), mesh=mesh, **specs))
    assert_close(mapped(keys(64))[5], solve(0.7, keys(64)[5]))


@pytest.mark.quick
def test_it_is_taken_for_a_batch_of_formulae():
    def has_batch_last(drift):
        program = str(jax.make_jaxpr(solver_of(drift, steps=3))(0.7, keys(77)))
        return "f64[3,77] = concatenate" in program or "f64[3,77] = stack" in program

    assert has_batch_last("entries") and not has_batch_last("not understood")
