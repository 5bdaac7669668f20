"""Times compiled functions in turn, so that drift in the machine affects all alike."""

import dataclasses
import os
import platform
import time
from collections.abc import Callable, Sequence

import diffrax as dfx
import jax
import numpy as np

# Work that takes so many seconds gets no warm-up, and two turns.
_LONG = 2.0
_TURN = 0.1
# No figure is given for steps that are extrapolated by more than this factor.
MOST_EXTRAPOLATION = 10
NOT_REACHED = "not reached"


@dataclasses.dataclass
class Entry:
    """A contender. `run` does its work once, and returns the result."""

    run: Callable[[], object]
    executable: Callable | None = None  # the compiled function, for other arguments
    compile_seconds: float = float("nan")
    bytes: int = 0  # that XLA reserves for the work
    # Work that is too long to run is timed in part, and its time multiplied by this.
    scale: float = 1.0
    is_extrapolated: bool = False
    is_reached: bool = True  # the error that it should have
    seconds: list[float] = dataclasses.field(default_factory=list)

    def once(self) -> float:
        start = time.perf_counter()
        jax.block_until_ready(self.run())
        return time.perf_counter() - start

    @property
    def median(self) -> float:
        return self.scale * float(np.median(self.seconds)) if self.is_reached else np.nan

    @property
    def milliseconds(self) -> str:
        return rounded(1e3 * self.median) + "*" * self.is_extrapolated

    @property
    def compile_time(self) -> str:
        return f"{self.compile_seconds:.1f} s"

    @property
    def memory(self) -> str:
        return f"{self.bytes / 1e6:.1f} MB"


def compiled(function: Callable, *arguments: object, tries: int = 1) -> Entry:
    """Compile time runs from empty caches, includes tracing, and is the least of the
    `tries`."""
    seconds = []
    for _ in range(tries):
        jax.clear_caches()
        start = time.perf_counter()
        executable = jax.jit(function).lower(*arguments).compile()
        seconds.append(time.perf_counter() - start)
    return Entry(
        run=lambda: executable(*arguments),
        executable=executable,
        compile_seconds=min(seconds),
        bytes=executable.memory_analysis().temp_size_in_bytes,
    )


def unreached() -> Entry:
    return Entry(run=lambda: None, is_reached=False)


def race(*entries: Entry, rounds: int = 5) -> None:
    """After a warm-up, gives each entry `rounds` turns. A turn repeats short work."""
    entries = tuple(entry for entry in entries if entry.is_reached)
    for entry in entries:
        taken = entry.once()
        entry.seconds = [taken] if taken > _LONG else []
    if any(entry.seconds for entry in entries):
        rounds = min(rounds, 2)
    for turn in range(rounds):
        for entry in entries:
            times = []
            while len(entry.seconds) <= turn and sum(times) < _TURN:
                times.append(entry.once())
            if times:
                entry.seconds.append(float(np.median(times)))


def ratio(first: Entry, second: Entry) -> str:
    """The first's time over the second's: the median over the rounds of their race."""
    if not (first.is_reached and second.is_reached):
        return NOT_REACHED
    median = np.median(np.divide(first.seconds, second.seconds))
    is_extrapolated = first.is_extrapolated or second.is_extrapolated
    return rounded(median * first.scale / second.scale) + "*" * is_extrapolated


def rounded(x: float) -> str:
    """To two digits."""
    if not np.isfinite(x):
        return "–"
    return f"{float(f'{x:.2g}'):,g}" if x < 1e5 else f"{x:.0e}".replace("e+0", "e")


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_table(rows: Sequence[dict[str, object]]) -> None:
    print_header(*rows[0])
    for row in rows:
        print_row(*row.values())


def print_machine() -> None:
    versions = f"JAX {jax.__version__}, Diffrax {dfx.__version__}"
    device = jax.devices()[0]
    host = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{versions}, on {device.device_kind} ({device.platform}); host: {host}")
