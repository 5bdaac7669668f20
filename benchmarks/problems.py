"""The SDEs of the benchmarks, and the three ways to solve one: `solve`, `diffeqsolve`,
and Euler's method written by hand."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jaxtyping import PyTree

import diffrax_splitting as dsp

PATHS = 2048


def keys(count: int = PATHS) -> Array:
    return jr.split(jr.key(0), count)


def euler_scan(
    step: Callable[[PyTree, Array], PyTree],
    y0: PyTree,
    *,
    h: float,
    shape: tuple[int, ...],
    key: Array,
) -> tuple[PyTree, PyTree]:
    """The rival: a scan of `step(y, W)` on normals that are drawn beforehand.

    `shape` has the steps first. It gives the last state and every state, and XLA drops
    whichever is not used.
    """

    def take(y: PyTree, W: Array) -> tuple[PyTree, PyTree]:
        y = step(y, W)
        return y, y

    return jax.lax.scan(
        take, jax.tree.map(jnp.asarray, y0), h**0.5 * jr.normal(key, shape)
    )


class Problem(NamedTuple):
    sde: object  # whatever `solve` takes
    y0: PyTree
    t1: float = 1.0
    shape: tuple[int, ...] = ()
    others: tuple[dfx.AbstractSolver, ...] = ()  # of ours, that an expert would try
    peer: dfx.AbstractSolver = dfx.ShARK()  # Diffrax's best for this kind of noise
    target: float = 1e-4  # the strong error to reach
    # Where fixed steps converge too slowly to give a reference, adaptive ones do.
    reference_tolerance: float | None = None

    @property
    def is_function(self) -> bool:
        return not hasattr(self.sde, "terms")

    def terms(self, bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        return self.sde(bm) if self.is_function else self.sde.terms(bm)

    def plain_terms(
        self, bm: dfx.AbstractBrownianPath, *, convert: bool
    ) -> dfx.MultiTerm:
        """One drift and one noise, as Diffrax's solvers need them."""
        terms = self.terms(bm)
        if self.is_function:
            return terms
        drift, noise = (dsp.to_stratonovich(terms) if convert else terms).terms
        unit = drift.contr(0.0, 1.0)
        return dfx.MultiTerm(
            dfx.ODETerm(lambda t, y, a: drift.vf_prod(t, y, a, unit)), noise
        )

    def tree(self, key: Array) -> dsp.LevyTree:
        return dsp.LevyTree(0, self.t1, None, self.shape, key)

    def grid(self, key: Array, steps: int) -> dsp.LevyGrid:
        return dsp.LevyGrid(0, self.t1, self.t1 / steps, self.shape, key)

    def default_solver(self) -> dfx.AbstractSolver:
        return dsp.choose_solver(self.terms(self.tree(jr.key(0))), 0.0, self.y0)

    def solve(self, noise: object, **options: object) -> dfx.Solution:
        shape = self.shape if self.is_function else None
        return dsp.solve(self.sde, self.y0, [0, self.t1], noise, shape=shape, **options)

    def diffeqsolve(
        self,
        terms: dfx.AbstractTerm,
        solver: dfx.AbstractSolver,
        dt: Array | float | None,
        **options: object,
    ) -> dfx.Solution:
        """On Diffrax's fastest loop."""
        options = {"adjoint": dfx.ForwardMode(), "max_steps": None} | options
        return dfx.diffeqsolve(terms, solver, 0.0, self.t1, dt, self.y0, **options)

    def euler(self, key: Array, steps: int) -> tuple[PyTree, PyTree]:
        """As `euler_scan`. No problem here reads the time."""
        terms = self.plain_terms(self.tree(key), convert=False)
        h = self.t1 / steps

        def step(y: PyTree, W: Array) -> PyTree:
            return jax.tree.map(jnp.add, y, terms.vf_prod(0.0, y, None, (h, W)))

        return euler_scan(step, self.y0, h=h, shape=(steps, *self.shape), key=key)


def ito(
    drift: Callable | dfx.AbstractTerm, diffusion: Callable, **options: object
) -> dsp.SDE:
    """From functions of the state alone."""
    field = drift if isinstance(drift, dfx.AbstractTerm) else lambda t, y, a: drift(y)
    return dsp.SDE(field, lambda t, y, a: diffusion(y), calculus="ito", **options)


def langevin(grad_f: Callable, x0: np.ndarray, *, t1: float, gamma: float) -> Problem:
    def terms(bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        return dfx.MultiTerm(
            dfx.UnderdampedLangevinDriftTerm(gamma, 1.0, grad_f),
            dfx.UnderdampedLangevinDiffusionTerm(gamma, 1.0, bm),
        )

    y0 = (x0, np.zeros_like(x0))
    return Problem(terms, y0, t1, x0.shape, others=(dsp.ShiftedODE(),), peer=dfx.ShOULD())


OSCILLATOR = Problem(ito(jnp.sin, lambda y: 1.0), y0=1.0)
DOUBLE_WELL = Problem(
    ito(lambda y: y - y**3, lambda y: 0.7), y0=0.1, t1=5.0, others=(dsp.ShiftedRalston(),)
)


def _van_der_pol(y: Array) -> Array:
    return jnp.array([y[1], 8 * (1 - y[0] ** 2) * y[1] - y[0]])


def _kepler(y: Array) -> Array:
    return jnp.concatenate([y[2:], -y[:2] / jnp.sum(y[:2] ** 2) ** 1.5])


def _lorenz(y: Array) -> Array:
    x, v, z = y
    return jnp.array([10 * (v - x), x * (28 - z) - v, x * v - 8 / 3 * z])


def _epidemic() -> dsp.SDE:
    """Infection and recovery among 10,000 people."""
    changes = np.array([[-1.0, 0], [1, -1]])

    def rates(y: Array) -> Array:
        susceptible, infected = jnp.maximum(y, 0)
        return jnp.array([3 * susceptible * infected / 1e4, infected])

    return ito(lambda y: changes @ rates(y), lambda y: changes * jnp.sqrt(rates(y)))


def _local_volatility(y: Array) -> Array:
    levels = np.array([60.0, 90, 100, 110, 150])
    return y * jnp.interp(y, levels, np.array([0.45, 0.26, 0.2, 0.18, 0.22]))


def _stiff() -> dsp.SDE:
    drift = dfx.MultiTerm(
        dsp.linear_drift(np.array([-1.0, -1000])),
        dfx.ODETerm(lambda t, y, a: jnp.array([y[1], 1000 * jnp.sin(y[0])])),
    )
    return ito(drift, lambda y: np.array([1.0, 0]), noise="scalar")


def _funnel(x: Array) -> Array:
    return x[0] ** 2 / 18 + jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


def _neural() -> dsp.SDE:
    drift = eqx.nn.MLP(3, 3, 16, 1, jnp.tanh, key=jr.key(3))
    diffusion = eqx.nn.MLP(3, 6, 16, 1, jnp.tanh, key=jr.key(6))
    return ito(drift, lambda y: diffusion(y).reshape(3, 2))


def suite_problems() -> dict[str, Problem]:
    """Two of these converge so slowly that they have an easier target."""
    ralston = (dsp.ShiftedRalston(),)
    return {
        "double well": DOUBLE_WELL,
        "Van der Pol": Problem(
            ito(_van_der_pol, lambda y: np.array([0, 0.5]), noise="scalar"),
            y0=np.array([2.0, 0]),
            t1=20.0,
            others=ralston,
            reference_tolerance=1e-5,
        ),
        "Kepler orbit": Problem(
            ito(_kepler, lambda y: 1e-3 * np.eye(4, 2, -2)),
            y0=np.array([1.9, 0, 0, (0.1 / 1.9) ** 0.5]),
            t1=2 * np.pi,
            shape=(2,),
            others=ralston,
            reference_tolerance=1e-6,
        ),
        "Lorenz": Problem(
            ito(_lorenz, lambda y: 0.1 * y, noise="diagonal"),
            y0=np.ones(3),
            t1=2.0,
            shape=(3,),
            others=(dsp.HighOrderStrang(), dsp.LevyLeapfrog()),
            peer=dfx.SlowRK(),
        ),
        "FitzHugh–Nagumo": Problem(
            dsp.FitzHughNagumo(0.1, 1.5, 0.8, 0.1, 0.3),
            y0=np.zeros(2),
            t1=5.0,
            shape=(2,),
            others=(dsp.ShiftedODE(), dsp.ShiftedRalston()),
        ),
        "reaction network": Problem(
            _epidemic(),
            y0=np.array([9800.0, 200]),
            t1=4.0,
            shape=(2,),
            others=(dsp.LevyLeapfrog(),),
            peer=dfx.SPaRK(),
        ),
        "local volatility": Problem(
            ito(lambda y: 0.03 * y, _local_volatility),
            y0=100.0,
            peer=dfx.SlowRK(),
            target=1e-3,
        ),
        "CIR near zero": Problem(
            dsp.CIR(1, 1, 1.5),
            y0=1.0,
            others=(dsp.CIRSplitting("cubic"),),
            peer=dfx.SlowRK(),
            reference_tolerance=5e-6,
        ),
        "stiff": Problem(
            _stiff(), y0=np.array([1.0, np.sin(1)]), t1=2.0, others=(dsp.ShiftedODE(),)
        ),
        "Neal's funnel": langevin(
            lambda x, args: jax.grad(_funnel)(x), np.zeros(4), t1=5.0, gamma=1.0
        )._replace(reference_tolerance=1e-6),
        "neural SDE": Problem(
            _neural(),
            y0=np.ones(3),
            shape=(2,),
            others=(dsp.ItoRungeKutta(), dsp.LevyLeapfrog()),
            peer=dfx.SPaRK(),
            target=1e-2,
        ),
    }
