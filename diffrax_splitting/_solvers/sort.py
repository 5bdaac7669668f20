"""SORT: the path SO4 and a third order Runge–Kutta method, for Langevin dynamics."""

from collections.abc import Callable, Sequence, Set
from typing import ClassVar, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import paths
from .._backend.compiler import at_compile_time
from .._protocol.method import AbstractMethod
from .._protocol.refusals import backsolve_error, wrong_terms_error
from .._protocol.stepper import Orders
from .._sde import langevin
from .._sde.equation import Equation, Increments
from .._sde.interval import Interval
from .._sde.noise import Available
from .._sde.step import Staleness, Step, renewed_if
from .._splitting.outline import noise_of_pieces
from .._util import checks
from .._util.special import phi, root
from .._util.types import Tree
from .engines.sort_friction import Coefficients, coefficients, unresolved_noise


def _terms(equation: Equation) -> list:
    """The drift term and the diffusion term, in whichever order they came."""
    originals = [term.original for term in equation.terms]
    return [
        term for kind in langevin.TERMS for term in originals if isinstance(term, kind)
    ]


def is_langevin(equation: Equation) -> bool:
    kinds = tuple(type(term) for term in _terms(equation))
    return len(equation.terms) == 2 and kinds == langevin.TERMS


def _gradient(equation: Equation, x: Tree) -> Tree:
    gradient = _terms(equation)[0].grad_f(x, equation.args)
    if not checks.same_shapes(gradient, x):
        raise ValueError(
            f"`grad_f` must return the shape of the position, {checks.shapes(x)}; got "
            f"{checks.shapes(gradient)}."
        )
    return jax.tree.map(lambda g, leaf: jnp.asarray(g, leaf.dtype), gradient, x)


def _is_valid(
    name: str, drift: dfx.AbstractTerm, diffusion: dfx.AbstractTerm, x: Tree
) -> Array:
    """Whether a parameter is the same in both terms, and not negative."""
    # Plain numbers are compared now, since a check at run time is a host callback.
    with at_compile_time([getattr(term, name) for term in (drift, diffusion)]):
        firsts = langevin.parameter(drift, name, x)
        seconds = langevin.parameter(diffusion, name, x)
        pairs = zip(firsts, seconds, strict=True)
        return jnp.all(jnp.stack([jnp.all((a == b) & (a >= 0)) for a, b in pairs]))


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
        shift, kick, _ = self.noise
        s = self.h / 2
        z = self.gamma * s
        force = kick / 2 - s * self.u * first
        return self.x + s * (phi(1, z) * (self.v + shift) + phi(2, z) * force)

    def position(self, *gradients: Array) -> Array:
        shift, kick, _ = self._damped_noise()
        z = self.gamma * self.h
        free = phi(1, z) * (self.v + shift) + phi(2, z) * kick
        return self.x + self.h * (free - self._pull(self.weights.position, gradients))

    def velocity(self, *gradients: Array) -> Array:
        shift, kick, last = self._damped_noise()
        z = self.gamma * self.h
        free = jnp.exp(-z) * (self.v + shift) + phi(1, z) * kick + last
        return free - self._pull(self.weights.velocity, gradients)

    def position_error(self, first: Array, middle: Array) -> Array:
        return self.h**2 * self.u * self.weights.position[1] * (middle - first)

    def velocity_error(self, first: Array, middle: Array, last: Array) -> Array:
        quadrature = self.h * self.u / 3 * (first - 2 * middle + last)
        return abs(quadrature) + root(self.u) * unresolved_noise(self.gamma * self.h)

    def _damped_noise(self) -> tuple[Array, Array, Array]:
        shift, kick, last = self.noise
        damping = self.weights.damping
        return damping * shift, kick + (1 - damping) * (shift + last), damping * last

    def _pull(self, weights: Sequence[Array], gradients: Sequence[Array]) -> Array:
        terms = zip(weights, gradients, strict=True)
        return self.h * self.u * sum(weight * gradient for weight, gradient in terms)


class SORT(AbstractMethod, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver):
    """Shifted ODE with Runge–Kutta Three, for underdamped Langevin dynamics.

    It solves dx = v dt, dv = -γv dt - u∇f(x) dt + √(2γu) dW, given as Diffrax's
    `UnderdampedLangevinDriftTerm` and `UnderdampedLangevinDiffusionTerm` with
    `y0 = (x, v)`. It has strong order 3. A step evaluates the gradient twice and reads W,
    H and K, and its error estimate is free.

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

    def noise_fields(self, available: Available) -> Set[str]:
        return {"W", "H", "K"}

    def check(self, equation: Equation) -> None:
        if equation.is_adjoint:
            raise backsolve_error(self)
        if not is_langevin(equation):
            expected = "`MultiTerm({}(...), {}(...))`"
            names = (kind.__name__ for kind in langevin.TERMS)
            raise wrong_terms_error(self, expected.format(*names), equation)

    def initial_state(self, equation: Equation, interval: Interval) -> Tree:
        drift, diffusion = _terms(equation)
        x = equation.y[0]
        gradient = _gradient(equation, x)
        for name, label in langevin.PARAMETERS.items():
            got = [checks.describe(getattr(term, name)) for term in (drift, diffusion)]
            gradient = checks.require(
                gradient,
                _is_valid(name, drift, diffusion, x),
                f"{label} must be the same in both Langevin terms, and not negative; "
                f"got {got[0]} and {got[1]}.",
            )
        return gradient

    def renewed_state(
        self, equation: Equation, interval: Interval, start: Step, staleness: Staleness
    ) -> Tree:
        return renewed_if(
            staleness.for_any_reason, lambda: _gradient(equation, start.y[0]), start.state
        )

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        x0, v0 = start.y
        leaves = self._leaves(equation, interval, increments, x0, v0)

        def gradient_at(x: Tree) -> Tree:
            # Or XLA would work out a position again for each pair of particles.
            gradient = _gradient(equation, equation.reused(x, interval))
            return equation.reused(gradient, interval)

        def each(formula: Callable[..., Array], *trees: Tree) -> Tree:
            values = map(formula, leaves, *map(jax.tree.leaves, trees))
            return jax.tree.structure(x0).unflatten(values)

        first = start.state
        middle = gradient_at(each(_Leaf.midpoint, first))
        x1 = each(_Leaf.position, first, middle)
        last = gradient_at(x1)
        v1 = each(_Leaf.velocity, first, middle, last)
        error = (
            each(_Leaf.position_error, first, middle),
            each(_Leaf.velocity_error, first, middle, last),
        )
        return Step((x1, v1), error, last)

    def _leaves(
        self,
        equation: Equation,
        interval: Interval,
        increments: Increments,
        x0: Tree,
        v0: Tree,
    ) -> list[_Leaf]:
        drift, _ = _terms(equation)
        [inc] = increments
        trees = (x0, v0, *noise_of_pieces(paths.SO4, inc))

        def leaf(gamma: Array, u: Array, x: Array, v: Array, *pieces: Array) -> _Leaf:
            noise = [root(2 * gamma * u) * w.astype(x.dtype) for w in pieces]
            h = jnp.asarray(equation.direction * interval.h, x.dtype)
            return _Leaf(h, gamma, u, x, v, noise, coefficients(gamma * h))

        parameters = (langevin.parameter(drift, name, x0) for name in langevin.PARAMETERS)
        return list(map(leaf, *parameters, *map(jax.tree.leaves, trees)))
