"""SORT: the path SO4 and a third order Runge–Kutta method, for Langevin dynamics."""

from collections.abc import Callable, Sequence, Set
from typing import ClassVar, NamedTuple

import diffrax as dfx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _checks as checks
from .. import paths
from .._pieces.outline import noise_of_pieces
from .._solvers.base import AbstractSplitting, Orders, backsolve_error, wrong_terms_error
from .._special import phi, root
from .._stepping.engine import Clock, Step
from .._stepping.friction import Coefficients, coefficients, unresolved_noise
from .._terms import langevin
from .._terms.equation import Equation, Increments
from .._types import Flag, Tree


def _terms(equation: Equation) -> list:
    """The drift term and the diffusion term, in whichever order they came."""
    parts = [part.term for part in equation.parts]
    return [term for kind in langevin.TERMS for term in parts if isinstance(term, kind)]


def _gradient(equation: Equation, x: Tree) -> Tree:
    gradient = _terms(equation)[0].grad_f(x, equation.args)
    if not checks.same_shapes(gradient, x):
        raise ValueError(
            f"`grad_f` must return the shape of the position, {checks.shapes(x)}; got "
            f"{checks.shapes(gradient)}."
        )
    return jax.tree.map(lambda g, leaf: jnp.asarray(g, leaf.dtype), gradient, x)


class _Leaf(NamedTuple):
    """One array of the state over a step, in the symbols of the paper's Section 5.4."""

    h: Array
    gamma: Array
    u: Array
    x: Array
    v: Array
    noise: list[Array]  # √(2γu) times the pieces H + 6K, W - 12K and 6K - H
    weights: Coefficients

    def midpoint(self, first: Array) -> Array:
        (shift, kick, _), s = self.noise, self.h / 2
        z, force = self.gamma * s, kick / 2 - s * self.u * first
        return self.x + s * (phi(1, z) * (self.v + shift) + phi(2, z) * force)

    def position(self, *gradients: Array) -> Array:
        (shift, kick, _), z = self._damped_noise(), self.gamma * self.h
        free = phi(1, z) * (self.v + shift) + phi(2, z) * kick
        return self.x + self.h * (free - self._pull(self.weights.position, gradients))

    def velocity(self, *gradients: Array) -> Array:
        (shift, kick, last), z = self._damped_noise(), self.gamma * self.h
        free = jnp.exp(-z) * (self.v + shift) + phi(1, z) * kick + last
        return free - self._pull(self.weights.velocity, gradients)

    def position_error(self, first: Array, middle: Array) -> Array:
        return self.h**2 * self.u * self.weights.position[1] * (middle - first)

    def velocity_error(self, first: Array, middle: Array, last: Array) -> Array:
        quadrature = self.h * self.u / 3 * (first - 2 * middle + last)
        return abs(quadrature) + root(self.u) * unresolved_noise(self.gamma * self.h)

    def _damped_noise(self) -> tuple[Array, Array, Array]:
        (shift, kick, last), damping = self.noise, self.weights.damping
        return damping * shift, kick + (1 - damping) * (shift + last), damping * last

    def _pull(self, weights: Sequence[Array], gradients: Sequence[Array]) -> Array:
        terms = zip(weights, gradients, strict=True)
        return self.h * self.u * sum(weight * gradient for weight, gradient in terms)


class SORT(AbstractSplitting, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver):
    """Shifted ODE with Runge–Kutta Three, for underdamped Langevin dynamics.

    It solves dx = v dt, dv = -γv dt - u∇f(x) dt + √(2γu) dW, given as Diffrax's
    `UnderdampedLangevinDriftTerm` and `UnderdampedLangevinDiffusionTerm` with
    `y0 = (x, v)`. Strong order 3 from two gradient evaluations a step, adaptive or not;
    it reads W, H and K.

    For γh ≤ 1 it is the method of Foster, dos Reis and Strange (arXiv:2210.17543),
    Section 5.4. Longer steps use coefficients fitted to the friction, which keep the law
    right for any γh. The position then tends to strong order 1, and the velocity is
    right in law but not path by path. Adaptive steps shrink until both are resolved.

    Example:
        ```python
        bm = dsp.LevyGrid(0, 1, 0.1, (), key)
        terms = dfx.MultiTerm(
            dfx.UnderdampedLangevinDriftTerm(2.0, 1.0, lambda x, args: x),
            dfx.UnderdampedLangevinDiffusionTerm(2.0, 1.0, bm),
        )
        dfx.diffeqsolve(terms, dsp.SORT(), 0, 1, 0.1, (1.0, 0.0))
        ```
    """

    orders: ClassVar = Orders(ode=3, strong=3.0, error=2.5, ode_error=2.5)

    def _reads(self, available: Set[str]) -> Set[str]:
        return {"W", "H", "K"}

    def _check(self, equation: Equation) -> None:
        if equation.is_adjoint:
            raise backsolve_error(self)
        kinds = tuple(type(term) for term in _terms(equation))
        if len(equation.parts) != 2 or kinds != langevin.TERMS:
            expected = "`MultiTerm({}(...), {}(...))`"
            names = (kind.__name__ for kind in langevin.TERMS)
            raise wrong_terms_error(self, expected.format(*names), equation)

    def _init(self, equation: Equation) -> Tree:
        drift, diffusion = _terms(equation)
        x = equation.y[0]
        gradient = _gradient(equation, x)
        for name, label in langevin.PARAMETERS.items():
            pairs = (langevin.parameter(term, name, x) for term in (drift, diffusion))
            valid = [jnp.all((a == b) & (a >= 0)) for a, b in zip(*pairs, strict=True)]
            got = [checks.describe(getattr(term, name)) for term in (drift, diffusion)]
            gradient = checks.require(
                gradient,
                jnp.all(jnp.stack(valid)),
                f"{label} must be the same in both Langevin terms, and not negative; "
                f"got {got[0]} and {got[1]}.",
            )
        return gradient

    def _step(
        self,
        equation: Equation,
        increments: Increments,
        clock: Clock,
        y0: Tree,
        state: Tree,
        made_jump: Flag,
    ) -> Step:
        x0, v0 = y0
        leaves = self._leaves(equation, increments, clock, x0, v0)

        def each(formula: Callable[..., Array], *trees: Tree) -> Tree:
            values = map(formula, leaves, *map(jax.tree.leaves, trees))
            return jax.tree.structure(x0).unflatten(values)

        first = state
        if made_jump is not False:
            stale = eqxi.unvmap_any(made_jump)
            first = lax.cond(stale, lambda: _gradient(equation, x0), lambda: state)
        middle = _gradient(equation, each(_Leaf.midpoint, first))
        x1 = each(_Leaf.position, first, middle)
        last = _gradient(equation, x1)
        v1 = each(_Leaf.velocity, first, middle, last)
        error = (
            each(_Leaf.position_error, first, middle),
            each(_Leaf.velocity_error, first, middle, last),
        )
        return Step((x1, v1), error, last)

    def _leaves(
        self, equation: Equation, increments: Increments, clock: Clock, x0: Tree, v0: Tree
    ) -> list[_Leaf]:
        drift, _ = _terms(equation)
        [inc] = increments.values()
        trees = (x0, v0, *noise_of_pieces(paths.SO4, inc))

        def leaf(gamma: Array, u: Array, x: Array, v: Array, *pieces: Array) -> _Leaf:
            noise = [root(2 * gamma * u) * w.astype(x.dtype) for w in pieces]
            h = jnp.asarray(equation.direction * clock.h, x.dtype)
            return _Leaf(h, gamma, u, x, v, noise, coefficients(gamma * h))

        parameters = (langevin.parameter(drift, name, x0) for name in langevin.PARAMETERS)
        return list(map(leaf, *parameters, *map(jax.tree.leaves, trees)))
