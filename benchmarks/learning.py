"""How long training takes to reach a loss, beside the Euler scan.

Each method trains for a fixed number of iterations at each of its step counts, from
several seeds, and every model is judged on fine Euler steps. A time is a number of
iterations times the measured time of one, so no loss depends on the machine's load.
"""

import functools
import importlib.util
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import PyTree

import latent_lorenz as lorenz
import path_integral_sampler as sampler

from .problems import keys
from .timing import Entry, compiled, print_header, print_row, race, ratio, rounded

SEEDS = 5
JUDGINGS = 6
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
    model: lorenz.LatentSDE,
    z0: Array,
    contexts: Array,
    key: Array,
    solver: dfx.AbstractSolver,
) -> tuple[Array, Array]:
    """The same with one of Diffrax's solvers, its tree and its default adjoint."""

    def drift(t: Array, state: tuple[Array, Array], args: None) -> tuple[Array, Array]:
        gap = jnp.minimum(jnp.round(t / GAP).astype(int), len(contexts) - 1)
        f, _, cost = _posterior_and_cost(model, state[0], contexts[gap])
        return f, cost

    def diffusion(
        t: Array, state: tuple[Array, Array], args: None
    ) -> lx.AbstractLinearOperator:
        g = model.diffusion(t, state[0], None)
        rows = jnp.diag(g), jnp.zeros_like(g)
        return lx.PyTreeLinearOperator(rows, jax.eval_shape(lambda: state))

    bm = dfx.VirtualBrownianTree(0, lorenz.TS[-1], GAP / 2, (lorenz.LATENT,), key)
    zs, kl = dfx.diffeqsolve(
        dfx.MultiTerm(dfx.ODETerm(drift), dfx.ControlTerm(diffusion, bm)),
        solver,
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


def scan_of_sampler(network: eqx.nn.MLP, key: Array, steps: int) -> tuple[Array, Array]:
    """The example's `steered`, as an Euler scan."""
    h = 1 / steps

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, None]:
        x, kl = state
        t, W = row
        u = network(jnp.append(x, t))
        return (x + sampler.SIGMA * (h * u + W), kl + h * jnp.sum(u**2) / 2), None

    rows = h * jnp.arange(steps), h**0.5 * jr.normal(key, (steps, 2))
    return lax.scan(step, (jnp.zeros(2), jnp.zeros(())), rows)[0]


def diffrax_of_sampler(
    network: eqx.nn.MLP, key: Array, steps: int
) -> tuple[Array, Array]:
    """The same with Diffrax's `Euler`, its tree and its default adjoint."""

    def drift(t: Array, state: Array, args: None) -> Array:
        u = network(jnp.append(state[:2], t))
        return jnp.append(sampler.SIGMA * u, jnp.sum(u**2) / 2)

    bm = dfx.VirtualBrownianTree(0, 1, 1 / steps / 2, (2,), key)
    noise = dfx.ControlTerm(lambda t, state, args: sampler.SIGMA * jnp.eye(3, 2), bm)
    [end] = dfx.diffeqsolve(
        dfx.MultiTerm(dfx.ODETerm(drift), noise),
        dfx.Euler(),
        t0=0,
        t1=1,
        dt0=1 / steps,
        y0=jnp.zeros(3),
        adjoint=dfx.RecursiveCheckpointAdjoint(steps),
        max_steps=steps,
    ).ys
    return end[:2], end[2]


class Peer(NamedTuple):
    """It is timed, and not trained. Euler's method would have the scan's losses."""

    entry: Entry
    steps: int
    is_euler: bool = False


class Training(NamedTuple):
    new_model: Callable[[Array], PyTree]
    optimiser: optax.GradientTransformation
    iterate: Callable[..., tuple]  # (model, state, key, path)
    judge: Callable[[PyTree], Array]
    iterations: Callable[[int], int]  # for a count of steps

    def start(self, seed: int) -> tuple[PyTree, optax.OptState]:
        arrays = eqx.filter(self.new_model(jr.key(seed)), eqx.is_array)
        return arrays, self.optimiser.init(arrays)

    def whole(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, self.new_model(jr.key(0)))

    def entry(self, path: Callable) -> Entry:
        def iterate(arrays: PyTree, state: optax.OptState, key: Array) -> tuple:
            model, state, _ = self.iterate(self.whole(arrays), state, key, path)
            return eqx.filter(model, eqx.is_array), state

        return compiled(iterate, *self.start(0), jr.key(0))

    def losses(self, entry: Entry, judge: Callable, iterations: int) -> np.ndarray:
        """The mean over the seeds, at even times during the training."""
        judged = []
        for seed in range(SEEDS):
            arrays, state = self.start(seed)
            for i in range(iterations):
                key = jr.fold_in(jr.key(seed), i)
                arrays, state = entry.executable(arrays, state, key)
                if (i + 1) % (iterations // JUDGINGS) == 0:
                    judged.append(judge(arrays))
        return np.reshape(judged, (SEEDS, JUDGINGS)).mean(axis=0)


def _compare(
    training: Training,
    methods: dict[str, Callable[[int], Callable]],
    counts: Sequence[int],
    others: dict[str, Peer],
) -> None:
    """The first method is the scan. Its best last loss is the one to reach."""
    entries = {
        (name, count): training.entry(path(count))
        for name, path in methods.items()
        for count in counts
    }
    race(*entries.values(), *(peer.entry for peer in others.values()), rounds=7)
    judge = jax.jit(lambda arrays: training.judge(training.whole(arrays)))
    losses = {
        (name, count): training.losses(entry, judge, training.iterations(count))
        for (name, count), entry in entries.items()
    }
    scan = next(iter(methods))
    target = min(losses[scan, count][-1] for count in counts)

    def seconds_to_target(name: tuple[str, int], entry: Entry) -> float:
        [reached] = np.nonzero(losses[name] <= target)
        share = (reached[0] + 1) / JUDGINGS if reached.size else np.nan
        return share * training.iterations(name[1]) * entry.median

    print_header(
        *("method", "steps", "ms", "over the scan's", "memory", "compiling"),
        *("judged losses", f"seconds to {target:.3g}"),
    )
    for (name, count), entry in entries.items():
        print_row(
            *(name, count, entry.milliseconds, ratio(entry, entries[scan, count])),
            *(entry.memory, entry.compile_time),
            ", ".join(f"{loss:.3g}" for loss in losses[name, count]),
            rounded(seconds_to_target((name, count), entry)),
        )
    for name, (entry, count, is_euler) in others.items():
        over_scan = ratio(entry, entries[scan, count])
        costs = entry.milliseconds, over_scan, entry.memory, entry.compile_time
        seconds = seconds_to_target((scan, count), entry) if is_euler else np.nan
        print_row(name, count, *costs, "", rounded(seconds))


def latent_lorenz() -> None:
    data, held_out = jnp.split(lorenz.lorenz_series(jr.key(0), 1024 + 128), [1024])
    fine = functools.partial(scan_path, steps_in_gap=16)
    training = Training(
        new_model=lorenz.LatentSDE,
        optimiser=lorenz.OPTIMISER,
        iterate=lambda model, state, *rest: lorenz.iterate(model, state, data, *rest),
        judge=lambda model: lorenz.loss(model, held_out, jr.key(0), fine),
        # The loss is still falling, so each count gets as many evaluations.
        iterations=lambda count: 600 // count,
    )
    methods = {
        "the scan": lambda n: functools.partial(scan_path, steps_in_gap=n),
        "`ShiftedMidpoint`": lambda n: functools.partial(
            lorenz.latent_path, steps_in_gap=n
        ),
    }
    others = {
        f"Diffrax's `{type(solver).__name__}`": Peer(
            training.entry(functools.partial(diffrax_path, solver=solver)), steps=1
        )
        for solver in (dfx.Euler(), dfx.ReversibleHeun())
    }
    if importlib.util.find_spec("torchsde"):
        from .torchsde_lorenz import iteration

        others["torchsde's `euler`"] = Peer(
            Entry(iteration(np.array(data[:64]))), steps=1
        )
    _compare(training, methods, (1, 2, 4), others)


def path_integral_sampler() -> None:
    fine = functools.partial(scan_of_sampler, steps=256)
    training = Training(
        new_model=sampler.new_network,
        optimiser=sampler.OPTIMISER,
        iterate=sampler.iterate,
        judge=lambda network: sampler.loss(network, keys(4096), fine),
        iterations=lambda count: 1200,
    )
    methods = {
        "the scan": lambda n: functools.partial(scan_of_sampler, steps=n),
        "`ShiftedMidpoint`": lambda n: functools.partial(sampler.steered, steps=n),
    }
    euler = training.entry(functools.partial(diffrax_of_sampler, steps=64))
    others = {"Diffrax's `Euler`": Peer(euler, steps=64, is_euler=True)}
    _compare(training, methods, (16, 32, 64), others)
