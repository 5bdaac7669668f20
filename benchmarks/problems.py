"""The SDEs of the benchmarks, and batched solves of them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

import diffrax_splitting as dsp

Noise = Callable[["Problem", float, Array], dfx.AbstractBrownianPath]


@dataclasses.dataclass(frozen=True)
class Problem:
    terms: Callable[[dfx.AbstractBrownianPath], dfx.AbstractTerm]
    y0: Any = 1.0
    t1: float = 1.0
    shape: tuple[int, ...] = ()

    def solve(
        self,
        solver: dfx.AbstractSolver,
        bm: dfx.AbstractBrownianPath,
        dt: Any,
        **options: Any,
    ) -> dfx.Solution:
        if isinstance(bm, dfx.UnsafeBrownianPath):
            options["adjoint"] = dfx.ForwardMode()
        terms = self.terms(bm)
        return dfx.diffeqsolve(terms, solver, 0.0, self.t1, dt, self.y0, **options)

    def adapt(
        self,
        solver: dfx.AbstractSolver,
        bm: dfx.AbstractBrownianPath,
        controller: dfx.AbstractStepSizeController,
    ) -> dfx.Solution:
        return self.solve(
            solver, bm, None, stepsize_controller=controller, max_steps=None
        )

    def starting(self, y0: Any) -> "Problem":
        return dataclasses.replace(self, y0=y0)

    def scheme(self, solver: dfx.AbstractSolver) -> Callable:
        """`solver` on these terms, for a study whose own terms are others."""

        def final_state(bm: dsp.LevyGrid, dt: Array) -> Any:
            solution = self.solve(solver, bm, dt, max_steps=None)
            return jax.tree.map(lambda y: y[0], solution.ys)

        return final_state

    def single(self, solver: dfx.AbstractSolver, noise: Noise, steps: int) -> Callable:
        """A key to a final state, with Diffrax's default arguments."""
        dt, limit = self.t1 / steps, max(4096, steps + 1)
        return lambda key: (
            self.solve(solver, noise(self, dt, key), dt, max_steps=limit).ys
        )

    def batch(self, solver: dfx.AbstractSolver, noise: Noise, steps: int) -> Callable:
        return jax.vmap(self.single(solver, noise, steps))

    def study(self, solvers: dict, **options: Any) -> dsp.ConvergenceStudy:
        return dsp.convergence_study(
            self.terms,
            solvers,
            0.0,
            self.t1,
            self.y0,
            key=jr.key(0),
            shape=self.shape,
            **options,
        )


def our_grid(problem: Problem, dt: float, key: Array) -> dsp.LevyGrid:
    return dsp.LevyGrid(0.0, problem.t1, dt, problem.shape, key)


def our_tree(
    key: Array, t1: float = 1.0, levy_area: type = dsp.LevyAreaWithSwing
) -> dsp.LevyTree:
    return dsp.LevyTree(0.0, t1, None, (), key, levy_area)


def lean_grid(problem: Problem, dt: float, key: Array) -> dsp.LevyGrid:
    """Our grid with only what Diffrax's order 1.5 solvers read."""
    return dsp.LevyGrid(0.0, problem.t1, dt, problem.shape, key, dfx.SpaceTimeLevyArea)


def diffrax_tree(levy_area: type = dfx.SpaceTimeLevyArea) -> Noise:
    return lambda problem, dt, key: dfx.VirtualBrownianTree(
        0.0, problem.t1, dt / 2, problem.shape, key, levy_area
    )


def unsafe_path(levy_area: type = dfx.SpaceTimeLevyArea) -> Noise:
    return lambda problem, dt, key: dfx.UnsafeBrownianPath(problem.shape, key, levy_area)


def sde(drift: Callable, diffusion: Callable) -> Callable:
    return lambda bm: dfx.MultiTerm(dfx.ODETerm(drift), dfx.ControlTerm(diffusion, bm))


OSCILLATOR = Problem(sde(lambda t, y, args: jnp.sin(y), lambda t, y, args: 1.0))
NONLINEAR = Problem(
    sde(lambda t, y, args: jnp.sin(y) - y / 2, lambda t, y, args: 1 + jnp.cos(y) / 2)
)


def cir(sigma: float = 1.0) -> Problem:
    return Problem(lambda bm: dsp.CIR(1.0, 1.0, sigma).terms(bm))


def stratonovich(problem: Problem) -> Problem:
    return dataclasses.replace(
        problem, terms=lambda bm: dsp.to_stratonovich(problem.terms(bm))
    )


def langevin(grad_f: Callable, x0: Any, t1: float, gamma: float = 2.0) -> Problem:
    def terms(bm: dfx.AbstractBrownianPath) -> dfx.MultiTerm:
        return dfx.MultiTerm(
            dfx.UnderdampedLangevinDriftTerm(gamma, 1.0, grad_f),
            dfx.UnderdampedLangevinDiffusionTerm(gamma, 1.0, bm),
        )

    return Problem(terms, (x0, np.zeros_like(x0)), t1, x0.shape)


def setting_for(target: float, settings: Any, errors: Any) -> float:
    """The setting at which the error is `target`, by a line through the nearest three."""
    settings, errors = np.asarray(settings), np.asarray(errors)
    near = np.argsort(abs(np.log(errors / target)))[:3]
    line = np.polyfit(np.log(errors[near]), np.log(settings[near]), 1)
    return float(np.exp(np.polyval(line, np.log(target))))


def steps_for(target: float, steps: Any, errors: Any) -> int:
    return int(np.ceil(setting_for(target, steps, errors)))


def keys(num_paths: int) -> Array:
    return jr.split(jr.key(0), num_paths)


def synthetic_rows() -> np.ndarray:
    """A logistic regression the size of German credit: 1000 rows times their labels."""
    rng = np.random.default_rng(0)
    features = np.c_[np.ones(1000), rng.normal(size=(1000, 48))]
    logits = features @ rng.normal(scale=0.3, size=49)
    return np.sign(logits + rng.logistic(size=1000))[:, None] * features
