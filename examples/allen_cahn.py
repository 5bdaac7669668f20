"""The stochastic Allen–Cahn equation on a square, drawn as its phases coarsen.

It is du = (ε² Δu + u - u³) dt + σ dW with reflecting walls, solved for the cosine
coefficients of u, in which the Laplacian is diagonal.
"""

import diffrax as dfx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
from output import save

EPSILON, SIGMA, DT = 0.01, 0.002, 0.25
TIMES = (2.0, 8.0, 32.0, 128.0)


def field(modes: Array) -> Array:
    return len(modes) * idctn(modes, norm="ortho")


def reaction(t: Array, modes: Array, args: None) -> Array:
    u = field(modes)
    return dctn(u - u**3, norm="ortho") / len(modes)


def main(size: int = 256) -> list[np.ndarray]:
    waves = (np.pi * EPSILON * np.arange(size)) ** 2
    rates = -jnp.asarray(waves[:, None] + waves)
    # White noise has no limit in two dimensions, so it is smoothed at the scale ε.
    sde = dsp.SDE(
        dfx.MultiTerm(dsp.linear_drift(rates), dfx.ODETerm(reaction)),
        lambda t, y, args: SIGMA / (1 - rates),
        noise="diagonal",
    )
    solution = dsp.solve(sde, jnp.zeros((size, size)), [0, *TIMES], jr.key(0), dt=DT)
    print(f"{size**2} modes, with |rate| h up to {-rates.min() * DT:.0f}")

    fields = [np.asarray(field(modes)) for modes in solution.ys[1:]]
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for ax, t, u in zip(figure.subplots(1, len(TIMES)), TIMES, fields, strict=True):
        image = ax.imshow(u, cmap="RdBu", vmin=-1.3, vmax=1.3)
        ax.set(title=f"t = {t:g}", xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="u")
    save(figure, "allen_cahn.png")
    return fields


if __name__ == "__main__":
    main()
