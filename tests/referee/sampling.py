"""Which problems each command draws. `PROBLEMS=30 pytest tests/referee` draws more."""

import os

import pytest

from .families import FAMILIES

_PROBLEMS = int(os.environ.get("PROBLEMS", 4))  # of each family


def problems(names=FAMILIES, *, in_make_test=(), seeds=None):
    """`make test` takes the first two problems of a few families, and CI the rest."""
    cases = [
        pytest.param(
            name,
            seed,
            marks=[] if name in in_make_test and seed < 2 else pytest.mark.slow,
        )
        for name in names
        for seed in range(seeds or _PROBLEMS)
    ]
    return pytest.mark.parametrize("name, seed", cases)
