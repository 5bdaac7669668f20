"""Seeded draws of whole problems. `DRAWS=200 pytest` tries many more than CI does."""

import os

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.linalg

import diffrax_splitting as dsp

from ..cases import slow
from ..helpers import SOLVERS, assert_close, assert_mean, keys, problem, root

DRAWS = int(os.environ.get("DRAWS", "8"))
SEEDS = pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, DRAWS))])


@pytest.fixture(autouse=True)
def _as_a_user_writes_fields():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def pick(rng, options):
    return options[rng.integers(len(options))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is not marked as converging")  # Two wrappers deep.
@SEEDS
def test_solve_and_diffeqsolve_agree(seed):
    rng = np.random.default_rng([0, seed])
    name = pick(rng, list(SOLVERS))
    terms, y0, shape = problem(name, rng.uniform(0.5, 1))
    solver = SOLVERS[name]
    for _ in range(rng.integers(3)):
        shrink = dsp.AfterStep(
            solver, lambda t, y, args: jax.tree.map(lambda x: x * (1 - t / 9), y)
        )
        solver = pick(rng, [dsp.Substeps(solver, 2), shrink])
    ts = np.cumsum(rng.uniform(0.05, 0.2, 4))[:: pick(rng, [1, -1])]
    key = jax.random.key(seed)
    bm = pick(
        rng,
        [
            None,
            dsp.LevyTree(0, 1, None, shape, key),
            dsp.LevyGrid.from_increments(0, 1, rng.normal(size=(5, *shape)) / 3, key),
        ],
    )
    options = {"shape": shape} if bm is None else {}
    solution = dsp.solve(
        terms, y0, ts, key if bm is None else bm, steps=3, solver=solver, **options
    )
    expected = dfx.diffeqsolve(
        terms(dsp.LevyGrid.from_times(ts, shape, key) if bm is None else bm),
        solver,
        t0=ts[0],
        t1=ts[-1],
        dt0=None,
        y0=y0,
        stepsize_controller=dfx.StepTo(ts),
        saveat=dfx.SaveAt(t0=True, steps=True),
        max_steps=3,
    )
    # A time that is queried is rounded, which moves the noise by the root of a rounding.
    assert_close(solution.ys, expected.ys, 1e-6)


def passed_through(field):
    wrapped = jax.custom_jvp(field)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(field, primals, tangents))
    return wrapped


@SEEDS
def test_every_spelling_has_the_exact_moments(seed):
    """Of dy = (a y + c t) dt + b y dW in each of two entries."""
    rng = np.random.default_rng([1, seed])
    a, b, c = rng.uniform(-0.7, 0.7, (3, 2))
    calculus = pick(rng, ["ito", "stratonovich"])
    start = pick(rng, [0.0, -3.0, 1000.0])
    wrap = pick(rng, [lambda field: field, jax.jit, jax.checkpoint, passed_through])
    form = pick(rng, ["diagonal", "matrix", "operator"])
    pack, unpack = pick(
        rng,
        [
            (lambda x: x, lambda x: x),
            (tuple, jnp.stack),
            (lambda x: {"u": x[0], "v": x[1]}, lambda x: jnp.stack([x["u"], x["v"]])),
        ],
    )
    args = pick(rng, [None, (a, b)])

    def drift(t, y, args):
        rate = (a if args is None else args[0]) - (calculus != "ito") * b**2 / 2
        return pack(
            wrap(lambda x, rate, t: rate * x + c * (t - start))(unpack(y), rate, t)
        )

    def diffusion(t, y, args):
        values = wrap(jnp.multiply)(b if args is None else args[1], unpack(y))
        if form == "operator":
            return lx.DiagonalLinearOperator(pack(values))
        return pack(jnp.diag(values) if form == "matrix" else values)

    noise = "diagonal" if form == "diagonal" else None
    sde = dsp.SDE(drift, diffusion, calculus=calculus, noise=noise)
    ys = dsp.solve(
        sde, pack(np.ones(2)), [start, start + 1], keys(8000), args=args, steps=64
    ).ys
    ends = np.stack(jax.tree.leaves(ys), -1).reshape(8000, 2, 2)[:, 1]
    for i in range(2):
        # The moments 1, t, t², y, t y and y² obey a linear ODE.
        generator = np.zeros((6, 6))
        generator[1, 0], generator[2, 1] = 1, 2
        generator[3, [1, 3]] = c[i], a[i]
        generator[4, [2, 3, 4]] = c[i], 1, a[i]
        generator[5, [4, 5]] = 2 * c[i], 2 * a[i] + b[i] ** 2
        moments = scipy.linalg.expm(generator) @ [1, 0, 0, 1, 0, 1]
        assert_mean(np.stack([ends[:, i], ends[:, i] ** 2], -1), moments[[3, 5]])


@pytest.mark.usefixtures("optimised")
@SEEDS
def test_a_random_linear_sde_has_its_exact_second_moments(seed):
    rng = np.random.default_rng([2, seed])
    size, motions = rng.integers(1, 4), rng.integers(1, 7)
    A = rng.normal(size=(size, size)) / 3
    B = rng.normal(size=(motions, size, size)) / (2 * np.sqrt(size * motions))
    calculus = pick(rng, ["ito", "stratonovich"])
    shift = (calculus != "ito") * sum(b @ b for b in B) / 2
    sde = dsp.SDE(
        lambda t, y, args: (A - shift) @ y,
        lambda t, y, args: (B @ y).T,
        calculus=calculus,
    )
    ends = dsp.solve(sde, np.ones(size), [0, 1], keys(8000), steps=128).ys[:, 1]
    generator = (
        np.kron(A, np.eye(size))
        + np.kron(np.eye(size), A)
        + sum(np.kron(b, b) for b in B)
    )
    products = (ends[:, :, None] * ends[:, None, :]).reshape(8000, -1)
    assert_mean(products, scipy.linalg.expm(generator).sum(axis=1))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@SEEDS
def test_a_random_rough_ito_sde_has_the_law_of_a_fine_euler_scan(seed):
    rng = np.random.default_rng([3, seed])
    shapes = [jnp.sign, jnp.floor, root, lambda x: jnp.tanh(40 * x), lambda x: x % 1, abs]
    first, second = pick(rng, shapes), pick(rng, shapes)
    level, mixing = rng.uniform(-0.3, 0.3), pick(rng, [0.0, 0.4])

    def diffusion(y):
        own = 1 + 0.3 * jnp.tanh(jnp.stack([first(y[0] - level), second(y[1] + level)]))
        return jnp.diag(own) + mixing * own[0] * np.eye(2, k=-1)

    def euler(key):
        def step(y, W):
            return y - y / 512 + diffusion(y) @ W, None

        return jax.lax.scan(
            step, jnp.zeros(2), jax.random.normal(key, (512, 2)) / 512**0.5
        )[0]

    def statistics(ends):
        return np.hstack([ends, np.square(ends), ends[:, :1] * ends[:, 1:]])

    sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: diffusion(y), calculus="ito")
    ours = dsp.solve(sde, np.zeros(2), [0, 1], keys(4000), steps=512).ys[:, 1]
    assert_mean(statistics(ours) - statistics(jax.jit(jax.vmap(euler))(keys(4000))), 0)
