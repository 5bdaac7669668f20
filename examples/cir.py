"""Simulates the CIR model, and compares error and time with Diffrax's own solvers."""

import time
from collections.abc import Callable

import diffrax as dfx
import jax
import jax.random as jr
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
from output import save

MODEL = dsp.CIR(a=1.0, b=1.0, sigma=1.0)
STEPS = (8, 16, 32, 64, 128)
OURS = {
    "CIRSplitting linear": dsp.CIRSplitting(),
    "CIRSplitting cubic": dsp.CIRSplitting("cubic"),
}
THEIRS = {"Euler": dfx.Euler(), "Heun": dfx.Heun(), "SlowRK": dfx.SlowRK()}


def scheme(solver: dfx.AbstractSolver) -> Callable:
    def final_state(bm: dfx.AbstractBrownianPath, dt: Array) -> Array:
        terms = MODEL.terms(bm)
        if not isinstance(solver, dfx.AbstractItoSolver):
            terms = dsp.to_stratonovich(terms)
        return dfx.diffeqsolve(terms, solver, 0.0, 1.0, dt, 1.0).ys[0]

    return final_state


def seconds(name: str, steps: int, num_paths: int) -> float:
    """The time of a batch after compiling, with each solver on its own package's path."""
    dt = 1 / steps

    def one(key: Array) -> Array:
        if name in OURS:
            return scheme(OURS[name])(dsp.LevyGrid(0.0, 1.0, dt, (), key), dt)
        area = dfx.SpaceTimeLevyArea if name == "SlowRK" else dfx.BrownianIncrement
        bm = dfx.VirtualBrownianTree(0.0, 1.0, dt / 2, (), key, area)
        return scheme(THEIRS[name])(bm, dt)

    batch, keys = jax.jit(jax.vmap(one)), jr.split(jr.key(1), num_paths)
    batch(keys).block_until_ready()
    start = time.perf_counter()
    batch(keys).block_until_ready()
    return time.perf_counter() - start


def main(num_paths: int = 10_000) -> None:
    print(f"Strong error of dy = (1 - y) dt + √y dW at t = 1, from {num_paths} paths")
    study = dsp.convergence_study(
        MODEL.terms,
        {name: scheme(solver) for name, solver in (OURS | THEIRS).items()},
        0.0,
        1.0,
        1.0,
        key=jr.key(0),
        steps=STEPS,
        num_paths=num_paths,
        reference=dsp.CIRSplitting("cubic"),
        progress=True,
    )
    print(study)

    best = min(THEIRS, key=lambda name: study.errors[name][-1])
    print(f"\nWith {STEPS[-1]} steps, beside Diffrax's most accurate solver:")
    for name in (*OURS, best):
        taken = seconds(name, STEPS[-1], num_paths)
        print(f"{name:20} error {study.errors[name][-1]:.1e} in {taken:.3f} s")

    figure = Figure(layout="constrained")
    study.plot(figure.subplots()).set_title("CIR with a = b = σ = 1")
    save(figure, "cir_convergence.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
