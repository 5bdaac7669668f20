"""Times compiled functions in turn, so that drift in the machine affects all alike."""

import dataclasses
import os
import platform
import time
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import jax
import numpy as np


@dataclasses.dataclass
class Entry:
    """`run` does the work once, and may return the seconds that it took."""

    run: Callable[[], float | None]
    compile_seconds: float = float("nan")
    seconds: list[float] = dataclasses.field(default_factory=list)

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))


def compiled(function: Callable, *arguments: Any) -> Entry:
    """Compile time runs from empty caches, and includes tracing."""
    jax.clear_caches()
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()

    def run() -> None:
        jax.block_until_ready(executable(*arguments))

    return Entry(run, time.perf_counter() - start)


def race(*entries: Entry, rounds: int = 5) -> None:
    """One warm-up each, then `rounds` turns. A turn repeats short work for 0.2 s."""
    for entry in entries:
        entry.run()
        entry.seconds.clear()
    for _ in range(rounds):
        for entry in entries:
            turn: list[float] = []
            while sum(turn) < 0.2:
                start = time.perf_counter()
                turn.append(entry.run() or time.perf_counter() - start)
            entry.seconds.append(float(np.median(turn)))


def ratio(slow: Entry, fast: Entry) -> str:
    """The median ratio over the rounds, and its range."""
    low, middle, high = np.quantile(np.divide(slow.seconds, fast.seconds), [0, 0.5, 1])
    digits = 0 if middle >= 20 else 1 if middle >= 2 else 2
    return f"{middle:.{digits}f}× ({low:.{digits}f}–{high:.{digits}f})"


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_machine() -> None:
    versions = f"JAX {jax.__version__}, Diffrax {dfx.__version__}"
    dtype = jax.numpy.zeros(()).dtype
    print(f"{versions}, {os.cpu_count()} cores, {platform.machine()}, {dtype}")
