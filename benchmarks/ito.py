"""`ItoRungeKutta` beside Euler's method: speed on a smooth SDE, and staying finite."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array

import diffrax_splitting as dsp

from .timing import compiled, print_header, print_row, race, ratio, run_tables

KEY = jr.key(0)
SMOOTH = dsp.SDE(
    lambda t, y, a: jnp.sin(y) - y / 2, lambda t, y, a: 1 + jnp.cos(y) / 2, calculus="ito"
)


def root(x: Array) -> Array:
    return jnp.sqrt(jnp.maximum(x, 0))


def _sir(y: Array) -> Array:
    s, i = jnp.maximum(y, 0)
    return jnp.array([3 * s * i / 100, i])


def _ito(drift: object, diffusion: object, **options: object) -> dsp.SDE:
    return dsp.SDE(
        lambda t, y, a: drift(y), lambda t, y, a: diffusion(y), calculus="ito", **options
    )


CHANGES = np.array([[-1.0, 0], [1, -1]])
HARD = {
    "logistic": (_ito(lambda y: 2 * y * (1 - y), lambda y: y), 0.5),
    "CIR, σ = 2.5": (_ito(lambda y: 1 - y, lambda y: 2.5 * root(y)), 1.0),
    "birth and death": (
        _ito(lambda y: 2 - y, lambda y: jnp.array([2**0.5, -root(y)])),
        1.0,
    ),
    "SIR": (
        _ito(lambda y: CHANGES @ _sir(y), lambda y: CHANGES * root(_sir(y))),
        np.array([97.0, 3]),
    ),
    "3/2 volatility": (
        _ito(
            lambda y: jnp.array([0, 4 * jnp.maximum(y[1], 0) * (0.2 - y[1])]),
            lambda y: jnp.array([y[0] * root(y[1]), 2 * root(y[1]) ** 3]),
            noise="diagonal",
            correlation=[[1, -0.7], [-0.7, 1]],
        ),
        np.array([1.0, 0.2]),
    ),
}


@eqx.filter_jit
def _final(sde: dsp.SDE, y0: Array, keys: Array, dt: Array, solver: object) -> Array:
    return dsp.solve(sde, y0, [0, 5], keys, dt=dt, solver=solver, max_steps=256).ys


def finite() -> None:
    print_header(
        "paths lost of 20,000: ours, Euler", *(f"h = 1/{n}" for n in (2, 4, 8, 32))
    )
    keys = jr.split(KEY, 20_000)
    for name, (sde, y0) in HARD.items():

        def lost(solver: dfx.AbstractSolver, n: int, sde=sde, y0=y0) -> int:  # noqa: ANN001
            ys = _final(sde, y0, keys, jnp.asarray(1 / n), solver)
            return int(jnp.sum(~jnp.all(abs(ys).reshape(len(keys), -1) < 1e6, 1)))

        pairs = (
            [lost(x, n) for x in (dsp.ItoRungeKutta(), dfx.Euler())]
            for n in (2, 4, 8, 32)
        )
        print_row(name, *(f"{a}, {b}" for a, b in pairs))


def speed() -> None:
    """The steps to an error of 1e-3 are extrapolated at each solver's order from 64."""

    def converted(bm: dsp.LevyGrid) -> dfx.AbstractTerm:
        return dsp.to_stratonovich(SMOOTH.terms(bm))

    def scheme(terms: object, solver: dfx.AbstractSolver) -> object:
        def final(bm: dsp.LevyGrid, dt: Array) -> Array:
            return dfx.diffeqsolve(terms(bm), solver, 0, 1, dt, 1.0, max_steps=None).ys[0]

        return final

    schemes = {
        "`ItoRungeKutta`": (scheme(SMOOTH.terms, dsp.ItoRungeKutta()), 1.5),
        "`Euler`": (scheme(SMOOTH.terms, dfx.Euler()), 0.5),
        "`ItoMilstein`": (scheme(SMOOTH.terms, dfx.ItoMilstein()), 1.0),
        "`HighOrderStrang`, converted": (scheme(converted, dsp.HighOrderStrang()), 1.5),
    }
    study = dsp.convergence_study(
        SMOOTH.terms,
        {name: final for name, (final, _) in schemes.items()},
        *(0, 1, 1.0),
        key=KEY,
        steps=(64,),
        reference=scheme(converted, dfx.SlowRK()),
    )
    entries = {}
    for name, (final, order) in schemes.items():
        steps = int(np.ceil(64 * (study.errors[name][0] / 1e-3) ** (1 / order)))

        def run(key: Array, final=final, dt=1 / steps) -> Array:  # noqa: ANN001, B008
            return final(dsp.LevyGrid(0, 1, dt, (), key), dt)

        entries[name, steps] = compiled(jax.vmap(run), jr.split(KEY, 1000))
    race(*entries.values(), rounds=3)
    print_header(
        "1000 paths to 1e-3, on our grid", "steps", "time", "over `ItoRungeKutta`"
    )
    for (name, steps), entry in entries.items():
        print_row(name, steps, entry.time, ratio(entry, next(iter(entries.values()))))


if __name__ == "__main__":
    run_tables(__doc__, speed, finite)
