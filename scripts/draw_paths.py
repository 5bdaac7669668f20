"""Draws the manual's picture of the paths. Run it from the project's root."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from matplotlib.figure import Figure

import diffrax_splitting as dsp


def main() -> None:
    bm, times = dsp.LevyTree(0, 1, None, (), jr.key(3)), jnp.linspace(0, 1, 513)
    motion, inc = jax.vmap(bm.evaluate)(times), bm.evaluate(0, 1, use_levy=True)
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
    names = ("strang", "HS1", "HS2_cubic", "SO3", "SO1", "SO2_cubic")
    for ax, name in zip(axes, names, strict=True):
        corners = np.cumsum([(0, 0), *getattr(dsp.paths, name)(inc)], axis=0)
        ax.plot(times, motion, color="0.7", linewidth=0.8)
        ax.plot(*corners.T, "o-", markersize=3)
        ax.set_title(name)
    figure.supxlabel("time τ")
    figure.supylabel("noise ω")
    figure.savefig("docs/images/paths.png", dpi=110)


if __name__ == "__main__":
    main()
