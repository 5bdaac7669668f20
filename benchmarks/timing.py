"""Times compiled functions in turn, so that drift in the machine affects all alike."""

import argparse
import dataclasses
import os
import platform
import time
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import jax
import numpy as np

_LONG = 10.0  # seconds


@dataclasses.dataclass
class Entry:
    """`run` does the work once, and may return the seconds that it took."""

    run: Callable[[], float | None]
    compile_seconds: float = float("nan")
    bytes: int = 0  # that XLA reserves for the work
    executable: Any = None
    seconds: list[float] = dataclasses.field(default_factory=list)

    def once(self) -> float:
        start = time.perf_counter()
        return self.run() or time.perf_counter() - start

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    @property
    def time(self) -> str:
        return (
            f"{1e3 * self.median:.3g} ms" if self.median < 1 else f"{self.median:.3g} s"
        )

    @property
    def compile_time(self) -> str:
        return f"{self.compile_seconds:.1f} s"


def compiled(function: Callable, *arguments: Any) -> Entry:
    """Compile time runs from empty caches, and includes tracing."""
    jax.clear_caches()
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()

    def run() -> None:
        jax.block_until_ready(executable(*arguments))

    seconds = time.perf_counter() - start
    return Entry(
        run, seconds, executable.memory_analysis().temp_size_in_bytes, executable
    )


def race(*entries: Entry, rounds: int = 5) -> None:
    """Gives each entry `rounds` turns in all. A turn repeats short work for 0.2 s.

    A first run is a warm-up unless it is so long that warming up cannot matter. Such
    work gets two turns at most.
    """
    for entry in entries:
        if not entry.seconds and (taken := entry.once()) > _LONG:
            entry.seconds.append(taken)
    if any(seconds > _LONG for entry in entries for seconds in entry.seconds):
        rounds = min(rounds, 2)
    for turn in range(rounds):
        for entry in entries:
            times: list[float] = []
            while len(entry.seconds) <= turn and sum(times) < 0.2:
                times.append(entry.once())
            if times:
                entry.seconds.append(float(np.median(times)))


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


def run_tables(about: str | None, *tables: Callable[[], None], x64: bool = True) -> None:
    """The command line of a module, each of whose functions prints one table."""
    names = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--only", nargs="+", choices=names, default=list(names))
    chosen = parser.parse_args().only
    jax.config.update("jax_enable_x64", x64)
    print_machine()
    for name in chosen:
        names[name]()


def seconds(run: Callable, *arguments: Any) -> float:
    """The best of a few runs, after one to warm up."""
    times = []
    while len(times) < 2 or (sum(times[1:]) < 0.3 and len(times) < 50):
        start = time.perf_counter()
        jax.block_until_ready(run(*arguments))
        times.append(time.perf_counter() - start)
    return min(times[1:])
