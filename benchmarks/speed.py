"""Races this package against its peers. Run with `python -m benchmarks.speed`."""

import argparse
import math

import diffrax as dfx
import jax
from matplotlib.figure import Figure

from output import save

from . import per_step, precision, scaling
from .problems import OSCILLATOR, keys, unsafe_path
from .timing import compiled, print_header, print_machine, print_row, race, ratio


def report(result: per_step.Race) -> None:
    race(result.ours, *(entry for _, entry in result.peers))
    for i, (name, peer) in enumerate(result.peers):
        compile_times = f"{result.ours.compile_seconds:.1f} s"
        if not math.isnan(peer.compile_seconds):
            compile_times += f", {peer.compile_seconds:.1f} s"
        work = f"{result.work} ({1e3 * result.ours.median:.3g} ms)" if i == 0 else ""
        print_row(work, name, ratio(peer, result.ours), compile_times)


def run(names: list[str]) -> None:
    print_machine()
    # The first compilation of a process pays for imports too.
    compiled(OSCILLATOR.batch(dfx.Euler(), unsafe_path(), 2), keys(2))
    print_header("work (our time)", "peer", "speed-up", "compile: ours, peer")
    for name in filter(per_step.RACES.__contains__, names):
        for result in per_step.RACES[name]():
            report(result)

    plotted = [name for name in names if name in precision.RACES]
    if plotted:
        figure = Figure(figsize=(4.4 * len(plotted), 4.2), layout="constrained")
        axes = figure.subplots(1, len(plotted), squeeze=False)[0]
        for name, ax in zip(plotted, axes, strict=True):
            for result in precision.RACES[name](ax):
                report(result)
            ax.set(xscale="log", yscale="log", xlabel="seconds", ylabel="strong error")
            ax.grid(alpha=0.3)
            ax.legend(
                fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2
            )
        save(figure, f"work_precision_{jax.numpy.zeros(()).dtype}.png")
    if "scaling" in names:
        scaling.run()


def main() -> None:
    everything = [*per_step.RACES, *precision.RACES, "scaling"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=everything, default=everything)
    parser.add_argument("--dtype", choices=["float64", "float32"], help="default: both")
    options = parser.parse_args()
    for dtype in [options.dtype] if options.dtype else ["float64", "float32"]:
        jax.config.update("jax_enable_x64", dtype == "float64")
        # Near zero, CIR needs steps finer than float32 times can hold.
        skipped = "adaptive_cir_precision" if dtype == "float32" else None
        run([name for name in options.only if name != skipped])


if __name__ == "__main__":
    main()
