"""Time at ten times the paths, the steps and the dimension; and memory."""

import jax.numpy as jnp
import lineax as lx

import diffrax_splitting as dsp

from .problems import Problem, keys, our_grid, sde, stratonovich
from .timing import compiled, print_header, print_row, race, ratio

TERMS = sde(
    lambda t, y, args: jnp.sin(y) - y / 2,
    lambda t, y, args: lx.DiagonalLinearOperator(1 + jnp.cos(y) / 2),
)


def ito(size: int) -> Problem:
    return stratonovich(Problem(TERMS, jnp.ones(size), shape=(size,)))


def run() -> None:
    sizes = {
        "1000 paths, 100 steps, 10 dimensions": (1000, 100, 10),
        "10 times the paths": (10_000, 100, 10),
        "10 times the steps": (1000, 1000, 10),
        "10 times the dimension": (1000, 100, 100),
    }
    entries = []
    for paths, steps, size in sizes.values():
        problem = Problem(TERMS, jnp.ones(size), shape=(size,))
        batch = problem.batch(dsp.HighOrderStrang(), our_grid, steps)
        entries.append(compiled(batch, keys(paths)))
    race(*entries)
    print_header("`HighOrderStrang`, diagonal noise", "time", "working memory")
    for name, entry in zip(sizes, entries, strict=True):
        print_row(name, ratio(entry, entries[0]), f"{entry.bytes / 1e6:.2f} MB")

    entries = [
        compiled(ito(n).single(dsp.HighOrderStrang(), our_grid, 10), keys(1)[0])
        for n in (10_000, 100_000)
    ]
    race(*entries)
    for name, entry in zip(("Itô, 10,000", "Itô, 100,000"), entries, strict=True):
        cells = (ratio(entry, entries[0]), f"{entry.bytes / 1e6:.2f} MB")
        print_row(f"{name} dimensions, one path", *cells)
