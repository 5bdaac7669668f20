"""Races in which both sides take the same steps."""

import math
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
from jaxtyping import Array

import diffrax_splitting as dsp
from logistic_regression import gradient

from . import problems
from .problems import OSCILLATOR, Problem, diffrax_tree, keys, our_grid, unsafe_path
from .timing import Entry, compiled

PATHS, STEPS = 10_000, 100


class Race(NamedTuple):
    """Ours against each of some peers."""

    work: str
    ours: Entry
    peers: list[tuple[str, Entry]]


def hand_written_shark(key: Array) -> Array:
    h = 1 / STEPS

    def step(y: Array, key: Array) -> tuple[Array, None]:
        w, a = jr.normal(key, (2,))
        W, H = math.sqrt(h) * w, math.sqrt(h / 12) * a
        first = h * jnp.sin(y + H)
        second = h * jnp.sin(y + H + 5 / 6 * (first + W))
        return y + 0.4 * first + 0.6 * second + W, None

    return jax.lax.scan(step, jnp.ones(()), jr.split(key, STEPS))[0]


def oscillator() -> Iterator[Race]:
    def entry(solver: dfx.AbstractSolver, noise: problems.Noise) -> Entry:
        return compiled(OSCILLATOR.batch(solver, noise, STEPS), keys(PATHS))

    yield Race(
        "oscillator, `ShiftedRalston`",
        entry(dsp.ShiftedRalston(), our_grid),
        [
            ("`ShARK`, tree", entry(dfx.ShARK(), diffrax_tree())),
            ("`ShARK`, our grid", entry(dfx.ShARK(), problems.lean_grid)),
            ("`ShARK`, unsafe path", entry(dfx.ShARK(), unsafe_path())),
            ("ShARK as a scan", compiled(jax.vmap(hand_written_shark), keys(PATHS))),
        ],
    )


def cir() -> Iterator[Race]:
    real, engine = ("double", "_64") if jax.config.jax_enable_x64 else ("float", "")
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder) / "cir", Path(__file__).with_name("cir_loop.cpp")
        flags = [
            "-O3",
            "-march=native",
            f"-Dreal={real}",
            f"-Dengine=std::mt19937{engine}",
        ]
        subprocess.run(["c++", *flags, source, "-o", program], check=True)

        def run() -> float:
            output = subprocess.check_output([program, str(PATHS), str(STEPS)])
            seconds, mean = map(float, output.split())
            assert abs(mean - 1) < 0.05, "the C++ loop does not solve the same SDE"
            return seconds

        ours = problems.cir().batch(dsp.CIRSplitting(), our_grid, STEPS)
        peer = problems.stratonovich(problems.cir()).batch(
            dfx.SlowRK(), diffrax_tree(), STEPS
        )
        yield Race(
            "CIR, `CIRSplitting`",
            compiled(ours, keys(PATHS)),
            [
                ("C++ loop", Entry(run)),
                ("`SlowRK`, tree", compiled(peer, keys(PATHS))),
            ],
        )


def tree() -> Iterator[Race]:
    """Ten queries a path, on random intervals no shorter than the tolerance."""
    tol = 2.0**-10
    ends = jnp.sort(jr.uniform(jr.key(1), (10, PATHS, 2), maxval=1 - tol)) + jnp.array(
        [0, tol]
    )

    def entry(path: type, ends: Array, axis: int | None) -> Entry:
        def query(key: Array, ends: Array) -> dfx.SpaceTimeLevyArea:
            bm = path(0.0, 1.0, tol, (), key, dfx.SpaceTimeLevyArea)
            return bm.evaluate(ends[0], ends[1], use_levy=True)

        def queries(keys: Array, ends: Array) -> dfx.SpaceTimeLevyArea:
            return jax.lax.map(lambda row: jax.vmap(query, (0, axis))(keys, row), ends)

        return compiled(queries, keys(PATHS), ends)

    for work, times, axis in [
        ("shared by", ends[:, 0], None),
        ("differing between", ends, 0),
    ]:
        peer = ("tree", entry(dfx.VirtualBrownianTree, times, axis))
        yield Race(
            f"`LevyTree`, intervals {work} paths",
            entry(dsp.LevyTree, times, axis),
            [peer],
        )


def langevin() -> Iterator[Race]:
    rows, chains = jnp.asarray(problems.synthetic_rows()), 64
    problem = problems.langevin(lambda x, args: gradient(x, rows), np.zeros(49), 1.0)

    def entry(solver: dfx.AbstractSolver, noise: problems.Noise) -> Entry:
        return compiled(problem.batch(solver, noise, STEPS), keys(chains))

    def gradients_alone(x: Array) -> Array:
        return jax.lax.fori_loop(
            0, 2 * STEPS + 1, lambda _, x: x - 1e-3 * gradient(x, rows), x
        )

    alone = compiled(jax.vmap(gradients_alone), jr.normal(jr.key(0), (chains, 49)))
    area = dfx.SpaceTimeTimeLevyArea
    yield Race(
        "logistic regression, `SORT`",
        entry(dsp.SORT(), our_grid),
        [
            ("`ShOULD`, tree", entry(dfx.ShOULD(), diffrax_tree(area))),
            ("`ShOULD`, unsafe path", entry(dfx.ShOULD(), unsafe_path(area))),
            ("its gradients alone", alone),
        ],
    )


def neural_gradient() -> Iterator[Race]:
    mlp = eqx.nn.MLP(8, 8, 64, 2, jnp.tanh, key=jr.key(1))
    weights, static = eqx.partition(mlp, eqx.is_array)

    def entry(solver: dfx.AbstractSolver, noise: problems.Noise) -> Entry:
        def loss(parameters: tuple, keys: Array) -> Array:
            net, sigma = eqx.combine(parameters[0], static), parameters[1]
            terms = problems.sde(
                lambda t, y, args: net(y),
                lambda t, y, args: lx.DiagonalLinearOperator(sigma),
            )
            solve = Problem(terms, jnp.ones(8), shape=(8,)).batch(solver, noise, 64)
            return jnp.mean(solve(keys) ** 2)

        return compiled(jax.grad(loss), (weights, jnp.full(8, 0.3)), keys(256))

    peer = ("`ShARK`, tree", entry(dfx.ShARK(), diffrax_tree()))
    yield Race("gradient of a neural SDE", entry(dsp.ShiftedRalston(), our_grid), [peer])


def one_path() -> Iterator[Race]:
    def entry(solver: dfx.AbstractSolver, noise: problems.Noise) -> Entry:
        return compiled(OSCILLATOR.single(solver, noise, 10_000), jr.key(0))

    yield Race(
        "one path of 10,000 steps",
        entry(dsp.ShiftedRalston(), our_grid),
        [
            ("`ShARK`, tree", entry(dfx.ShARK(), diffrax_tree())),
            ("`ShARK`, unsafe path", entry(dfx.ShARK(), unsafe_path())),
        ],
    )


RACES: dict[str, Callable[[], Iterator[Race]]] = {
    race.__name__: race
    for race in (oscillator, cir, tree, langevin, neural_gradient, one_path)
}
