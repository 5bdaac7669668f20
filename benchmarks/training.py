"""What a gradient of a neural SDE costs."""

from collections.abc import Callable

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jaxtyping import PyTree

import diffrax_splitting as dsp

from .overheads import against_scan, print_scan_header
from .problems import euler_scan, keys
from .timing import Entry, compiled, print_header, print_row, race, ratio


def gradients() -> None:
    print_scan_header("a gradient with noise from a network")
    for size in (4, 32, 256):
        _network_noise(size, with_weight=False)
    _network_noise(4, with_weight=True)


def _network_noise(size: int, *, with_weight: bool) -> None:
    """Diagonal noise, or with the importance weight ∫u·dW as one more entry."""
    nets = [eqx.nn.MLP(size, size, 64, 1, jnp.tanh, key=jr.key(i)) for i in range(2)]
    arrays, rest = eqx.partition(nets, eqx.is_array)
    y0 = jnp.ones(size + with_weight)
    steps = 32

    def drift(t: Array, y: Array, arrays: PyTree) -> Array:
        control, _ = eqx.combine(arrays, rest)
        return jnp.append(control(y[:size]), jnp.zeros(int(with_weight)))

    def diffusion(t: Array, y: Array, arrays: PyTree) -> Array:
        control, scale = (net(y[:size]) for net in eqx.combine(arrays, rest))
        return jnp.vstack([jnp.diag(scale), control]) if with_weight else scale

    def ours(arrays: PyTree) -> Array:
        noise = None if with_weight else "diagonal"
        sde = dsp.SDE(drift, diffusion, calculus="ito", noise=noise)
        options = {"args": arrays, "steps": steps, "solver": dsp.ShiftedMidpoint()}
        ys = dsp.solve(sde, y0, [0, 1], keys(64), **options).ys
        return jnp.mean(ys[:, -1] ** 2)

    def scan(arrays: PyTree) -> Array:
        def step(y: Array, W: Array) -> Array:
            g = diffusion(0.0, y, arrays)
            return y + drift(0.0, y, arrays) / steps + (g @ W if with_weight else g * W)

        def end(key: Array) -> Array:
            return euler_scan(step, y0, h=1 / steps, shape=(steps, size), key=key)[0]

        return jnp.mean(jax.vmap(end)(keys(64)) ** 2)

    name = f"{size} entries" + ", with ∫u·dW" * with_weight
    against_scan(name, jax.grad(ours), jax.grad(scan), arrays)


def adjoints() -> None:
    """A gradient through 16 steps of `LevyLeapfrog`: 128 paths, 8 entries, 4 motions."""
    nets = [eqx.nn.MLP(8, size, 64, 2, jnp.tanh, key=jr.key(size)) for size in (8, 32)]
    arrays, rest = eqx.partition(nets, eqx.is_array)
    solver = dsp.LevyLeapfrog()
    y0 = jnp.ones(8)

    def gradient(end: Callable[[dsp.SDE, Array], Array]) -> Entry:
        def loss(arrays: PyTree) -> Array:
            f, g = eqx.combine(arrays, rest)
            sde = dsp.SDE(
                lambda t, y, args: f(y),
                lambda t, y, args: g(y).reshape(8, 4),
                calculus="stratonovich",
            )
            return jnp.mean(jax.vmap(lambda key: end(sde, key))(keys(128)) ** 2)

        return compiled(jax.grad(loss), arrays)

    def in_solve(**options: object) -> Entry:
        options |= {"steps": 16, "solver": solver}
        return gradient(
            lambda sde, key: dsp.solve(sde, y0, [0, 1], key, **options).ys[-1]
        )

    def in_diffeqsolve(adjoint: dfx.AbstractAdjoint) -> Entry:
        def end(sde: dsp.SDE, key: Array) -> Array:
            terms = sde.terms(dsp.LevyGrid(0, 1, 1 / 16, (4,), key))
            return dfx.diffeqsolve(
                terms, solver, 0, 1, 1 / 16, y0, adjoint=adjoint, max_steps=16
            ).ys

        return gradient(end)

    entries = {
        "`solve`": in_solve(),
        "`solve(checkpoint_every=4)`": in_solve(checkpoint_every=4),
        "`ScanAdjoint()`": in_diffeqsolve(dsp.ScanAdjoint()),
        "`ScanAdjoint(checkpoint_every=4)`": in_diffeqsolve(dsp.ScanAdjoint(4)),
        "Diffrax's default adjoint": in_diffeqsolve(dfx.RecursiveCheckpointAdjoint()),
    }
    race(*entries.values())
    print_header("how", "time over the first", "memory", "compiling")
    for name, entry in entries.items():
        print_row(
            name, ratio(entry, entries["`solve`"]), entry.memory, entry.compile_time
        )


def reverse_diffusion() -> None:
    """From noise back to two narrow modes at ±1, whose score is known."""

    def rate(s: Array) -> Array:
        return 20 - 19.9 * s

    def drift(s: Array, y: Array, args: None) -> Array:
        mean = jnp.exp(-(0.1 * (1 - s) + 9.95 * (1 - s) ** 2) / 2)
        variance = 1 - 0.96 * mean**2
        score = (mean * jnp.tanh(mean * y / variance) - y) / variance
        return rate(s) * (y / 2 + score)

    sde = dsp.SDE(drift, lambda s, y, args: jnp.sqrt(rate(s)))
    starts = jr.normal(jr.key(1), (400_000,))

    def error(solver: dfx.AbstractSolver | None, steps: int) -> str:
        def end(y0: Array, key: Array) -> Array:
            return dsp.solve(sde, y0, [0, 1], key, steps=steps, solver=solver).ys[-1]

        return f"{jax.vmap(end)(starts, keys(len(starts))).var() / 1.04 - 1:+.1%}"

    solvers = {
        "`ShiftedMidpoint`": dsp.ShiftedMidpoint(),
        "the default": None,
        "`ShiftedRalston`": dsp.ShiftedRalston(),
        "Euler's method": dfx.Euler(),
    }
    counts = (4, 8, 12, 16, 24, 32, 48, 64)
    print_header("error of the variance, by steps", *map(str, counts))
    for name, solver in solvers.items():
        print_row(name, *(error(solver, steps) for steps in counts))
