"""Gradients of neural SDEs, and how well a latent SDE learns in a given time."""

import functools
import importlib.util
from collections.abc import Callable

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

import diffrax_splitting as dsp
import latent_lorenz as lorenz

from .overheads import against_scan, print_scan_header
from .problems import euler_scan, keys
from .timing import Entry, compiled, print_header, print_row, race, ratio

GAP = float(lorenz.TS[1])


def _posterior_and_cost(
    model: lorenz.LatentSDE, z: Array, context: Array
) -> tuple[Array, ...]:
    """The posterior's drift, the diffusion, and the rate of the divergence."""
    f = model.posterior_drift(0.0, z, (None, context))
    g = model.diffusion(0.0, z, None)
    return f, g, jnp.sum(((f - model.prior_drift(0.0, z, None)) / g) ** 2) / 2


def scan_path(
    model: lorenz.LatentSDE, z0: Array, contexts: Array, key: Array, steps_in_gap: int = 1
) -> tuple[Array, Array]:
    """The example's `latent_path`, as an Euler scan."""
    h = GAP / steps_in_gap

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        z, kl = state
        context, W = row
        f, g, cost = _posterior_and_cost(model, z, context)
        z = z + h * f + g * W
        return (z, kl + h * cost), z

    contexts = jnp.repeat(contexts, steps_in_gap, axis=0)
    noise = h**0.5 * jr.normal(key, (len(contexts), lorenz.LATENT))
    (_, kl), zs = lax.scan(step, (z0, jnp.zeros(())), (contexts, noise))
    return jnp.vstack([z0, zs[steps_in_gap - 1 :: steps_in_gap]]), kl


def diffrax_path(
    model: lorenz.LatentSDE, z0: Array, contexts: Array, key: Array
) -> tuple[Array, Array]:
    """The same with Diffrax's `Euler`, its tree and its default adjoint."""

    def drift(t: Array, state: tuple[Array, Array], args: None) -> tuple[Array, Array]:
        gap = jnp.round(t / GAP).astype(int)
        f, _, cost = _posterior_and_cost(model, state[0], contexts[gap])
        return f, cost

    def diffusion(
        t: Array, state: tuple[Array, Array], args: None
    ) -> lx.AbstractLinearOperator:
        g = model.diffusion(t, state[0], None)
        return lx.FunctionLinearOperator(lambda W: (g * W, jnp.zeros(())), g)

    bm = dfx.VirtualBrownianTree(0, lorenz.TS[-1], GAP / 2, (lorenz.LATENT,), key)
    zs, kl = dfx.diffeqsolve(
        dfx.MultiTerm(dfx.ODETerm(drift), dfx.ControlTerm(diffusion, bm)),
        dfx.Euler(),
        t0=0,
        t1=lorenz.TS[-1],
        dt0=None,
        y0=(z0, jnp.zeros(())),
        stepsize_controller=dfx.StepTo(lorenz.TS),
        saveat=dfx.SaveAt(t0=True, steps=True),
        adjoint=dfx.RecursiveCheckpointAdjoint(len(contexts)),
        max_steps=len(contexts),
    ).ys
    return zs, kl[-1]


def latent_lorenz(budget: float = 15.0) -> None:
    """An iteration's time, and the held-out loss after `budget` seconds of training."""
    data, held_out = jnp.split(lorenz.lorenz_series(jr.key(0), 1024 + 256), [1024])
    paths = {
        "the scan, one step in each gap": scan_path,
        "the scan, two steps": functools.partial(scan_path, steps_in_gap=2),
        "the scan, four steps": functools.partial(scan_path, steps_in_gap=4),
        "`solve`, one step": lorenz.latent_path,
        "Diffrax's `Euler`, one step": diffrax_path,
    }
    arrays, rest = eqx.partition(lorenz.LatentSDE(jr.key(0)), eqx.is_array)

    def iterate(path: Callable, arrays: PyTree, state: PyTree, key: Array) -> tuple:
        model, state, _ = lorenz.iterate(
            eqx.combine(arrays, rest), state, data, key, path
        )
        return eqx.filter(model, eqx.is_array), state

    example = (arrays, lorenz.OPTIMISER.init(arrays), jr.key(0))
    entries = {
        name: compiled(functools.partial(iterate, path), *example)
        for name, path in paths.items()
    }
    if importlib.util.find_spec("torchsde"):
        from .torchsde_lorenz import iteration

        entries["torchsde's `euler`, one step"] = Entry(iteration(np.array(data[:64])))
    race(*entries.values(), rounds=7)

    fine = functools.partial(scan_path, steps_in_gap=32)
    judge = jax.jit(
        lambda x: lorenz.loss(eqx.combine(x, rest), held_out, jr.key(0), fine)
    )

    def losses(entry: Entry) -> str:
        """Each method takes the iterations that its time in the race allows."""
        values = []
        for seed in range(3):
            arrays = eqx.filter(lorenz.LatentSDE(jr.key(seed)), eqx.is_array)
            state = lorenz.OPTIMISER.init(arrays)
            for i in range(round(budget / entry.median)):
                arrays, state = entry.executable(
                    arrays, state, jr.fold_in(jr.key(seed), i)
                )
            values.append(f"{judge(arrays):.0f}")
        return ", ".join(values)

    first = next(iter(entries.values()))
    print_header("latent Lorenz", "ms", "over the first", "compiling", "held-out losses")
    for name, entry in entries.items():
        cells = (entry.compile_time, losses(entry)) if name in paths else ("", "")
        print_row(name, entry.milliseconds, ratio(entry, first), *cells)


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
        ys = dsp.solve(sde, y0, [0, 1], keys(64), args=arrays, steps=steps).ys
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
    starts = jr.normal(jr.key(1), (100_000,))

    def error(solver: dfx.AbstractSolver | None, steps: int) -> str:
        def end(y0: Array, key: Array) -> Array:
            return dsp.solve(sde, y0, [0, 1], key, steps=steps, solver=solver).ys[-1]

        return f"{jax.vmap(end)(starts, keys(len(starts))).var() / 1.04 - 1:+.1%}"

    solvers = {
        "the default": None,
        "`ShiftedRalston`": dsp.ShiftedRalston(),
        "Euler's method": dfx.Euler(),
    }
    print_header("error of the variance", "4 steps", "8", "16", "32")
    for name, solver in solvers.items():
        print_row(name, *(error(solver, steps) for steps in (4, 8, 16, 32)))
