"""SORT on Neal's funnel: adaptive against fixed steps, at equal gradient evaluations.

In the funnel's neck the curvature is thousands of times that in its mouth, so one
fixed step is either unstable or wasteful.
"""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_splitting as dsp
from output import save

SIZE, HORIZON = 10, 4.0


def potential(x: Array) -> Array:
    """x[0] ~ N(0, 9), and given it the rest are N(0, exp(x[0]))."""
    return x[0] ** 2 / 18 + jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


@eqx.filter_jit
def solve(
    keys: Array, dt: Array | None, controller: dfx.AbstractStepSizeController
) -> tuple[Array, Array]:
    """Final positions from stationary starts, and the mean gradient evaluations."""

    def one(key: Array) -> tuple[Array, Array]:
        start_key, noise_key = jr.split(key)
        z, v = jr.normal(start_key, (2, SIZE))
        x = (z * jnp.exp(1.5 * z[0])).at[0].set(3 * z[0])
        bm = dsp.LevyTree(0.0, HORIZON, None, (SIZE,), noise_key)
        terms = dfx.MultiTerm(
            dfx.UnderdampedLangevinDriftTerm(
                1.0, 1.0, lambda x, _: jax.grad(potential)(x)
            ),
            dfx.UnderdampedLangevinDiffusionTerm(1.0, 1.0, bm),
        )
        options = {"stepsize_controller": controller, "max_steps": None}
        solution = dfx.diffeqsolve(terms, dsp.SORT(), 0.0, HORIZON, dt, (x, v), **options)
        # Rejected steps count too.
        return solution.ys[0][0], 2 * solution.stats["num_steps"] + 1

    # Under `vmap` every path would wait for the one that is deepest in the neck.
    positions, evaluations = jax.lax.map(one, keys)
    return positions, evaluations.mean()


def adaptive(keys: Array, tolerance: float) -> tuple[Array, Array]:
    return solve(keys, None, dsp.DyadicController(0.0, jnp.asarray(tolerance)))


def main(num_paths: int = 200) -> None:
    keys = jr.split(jr.key(0), num_paths)
    reference, _ = adaptive(keys, 1e-7)
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    print("Distance from a fine solve. A path is lost if it ends over 1 away.")
    print(
        f"{'gradients':>9} {'steps':9} {'median':>8} {'95%':>8} {'worst':>8} {'lost':>6}"
    )
    curves = {"adaptive": [], "fixed": []}
    for tolerance in (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        first = adaptive(keys, tolerance)
        dt = HORIZON / jnp.round((first[1] - 1) / 2)
        runs = {"adaptive": first, "fixed": solve(keys, dt, dfx.ConstantStepSize())}
        for name, (positions, evaluations) in runs.items():
            distance = jnp.linalg.norm(positions - reference, axis=1)
            distance = np.where(np.isfinite(distance), distance, np.inf)
            median, high, worst = np.quantile(distance, [0.5, 0.95, 1], method="higher")
            curves[name].append((evaluations, median, high))
            print(
                f"{evaluations:9.0f} {name:9} {median:8.1e} {high:8.1e} {worst:8.1e} "
                f"{np.mean(distance > 1):6.1%}"
            )
    for colour, (name, rows) in zip(("C0", "C1"), curves.items(), strict=True):
        cost, median, high = np.transpose(rows)
        ax.loglog(cost, high, f"{colour}o-", label=f"{name}, 95th percentile")
        ax.loglog(cost, median, f"{colour}o--", label=f"{name}, median")
    ax.set(xlabel="gradient evaluations a path", ylabel="error", title="Neal's funnel")
    ax.legend()
    save(figure, "funnel.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
