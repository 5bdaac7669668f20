"""An epidemic among 200 people, as a chemical Langevin equation."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
from output import save

# A column for each reaction: what an infection, and a recovery, do to (S, I).
CHANGES = np.array([[-1.0, 0], [1, -1]])


def rates(y: Array) -> Array:
    susceptible, infected = jnp.maximum(y, 0)
    return jnp.array([2.5 * susceptible * infected / 200, infected])


def main(num_paths: int = 5000) -> float:
    sde = dsp.SDE(
        lambda t, y, args: CHANGES @ rates(y),
        lambda t, y, args: CHANGES * jnp.sqrt(rates(y)),
        calculus="ito",
    )
    ts, keys = np.linspace(0, 12, 121), jr.split(jr.key(0), num_paths)
    solution = dsp.solve(sde, np.array([198.0, 2]), ts, keys, dt=0.02)
    sizes = 200 - solution.ys[:, -1, 0]
    fizzled = float(np.mean(sizes < 40))
    print(f"{solution.stats['solver']}: {fizzled:.0%} of the outbreaks die out early.")

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    paths, totals = figure.subplots(1, 2)
    paths.plot(ts, solution.ys[:30, :, 1].T, linewidth=0.7)
    paths.set(xlabel="time", ylabel="infected")
    totals.hist(sizes, 50)
    totals.set(xlabel="people ever infected", ylabel="outbreaks")
    save(figure, "reactions.png")
    return fizzled


if __name__ == "__main__":
    main()
