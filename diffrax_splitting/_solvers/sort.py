"""SORT: the path SO4 and a third order Runge–Kutta method, for Langevin dynamics."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax as dfx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .. import paths
from .._paths.outline import noise_of_pieces
from .._special import phi, root
from .._terms.equation import Equation
from .._terms.noise import zero_noise
from .._types import Flag, Scalar, Tree
from .base import AbstractSplitting, backsolve_error, wrong_terms_error

_TERMS = (dfx.UnderdampedLangevinDriftTerm, dfx.UnderdampedLangevinDiffusionTerm)
_LABELS = {"gamma": "The friction `gamma`", "u": "The inverse mass `u`"}


def _terms(equation: Equation) -> list:
    """The drift term and the diffusion term, in whichever order they came."""
    parts = [part.term for part in equation.parts]
    return [term for kind in _TERMS for term in parts if isinstance(term, kind)]


def _parameter(term: dfx.AbstractTerm, name: str, x: Tree) -> list[Array]:
    """`gamma` or `u` for each leaf of `x`. A scalar stays one, to keep it cheap."""

    def fit(entries: ArrayLike, leaf: Array) -> Array:
        jnp.broadcast_to(entries, leaf.shape)  # Refuses a dense matrix.
        return lax.broadcast_to_rank(jnp.asarray(entries, leaf.dtype), leaf.ndim)

    value = jax.tree.broadcast(getattr(term, name), x)
    return jax.tree.leaves(jax.tree.map(fit, value, x))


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
    v: Array  # after the first shift
    kick: Array  # √(2γu) (W - 12K)
    shift: Array  # the last one

    def position(self, share: float, gradient: Array) -> Array:
        s, z = share * self.h, share * self.h * self.gamma
        force = share * self.kick - s * self.u * gradient
        return self.x + s * (phi(1, z) * self.v + phi(2, z) * force)

    def velocity(self, first: Array, middle: Array, last: Array) -> Array:
        z = self.gamma * self.h
        simpson = (jnp.exp(-z) * first + 4 * jnp.exp(-z / 2) * middle + last) / 6
        moved = jnp.exp(-z) * self.v - self.h * self.u * simpson
        return moved + phi(1, z) * self.kick + self.shift

    def position_error(self, first: Array, middle: Array) -> Array:
        weight = 2 / 3 * self.h**2 * phi(2, self.gamma * self.h)
        return weight * self.u * (middle - first)

    def velocity_error(self, first: Array, middle: Array, last: Array) -> Array:
        return self.h * self.u / 3 * (first - 2 * middle + last)


class SORT(AbstractSplitting, dfx.AbstractStratonovichSolver, dfx.AbstractAdaptiveSolver):
    """Shifted ODE with Runge–Kutta Three, for underdamped Langevin dynamics.

    It solves dx = v dt, dv = -γv dt - u∇f(x) dt + √(2γu) dW, given as Diffrax's
    `UnderdampedLangevinDriftTerm` and `UnderdampedLangevinDiffusionTerm` with
    `y0 = (x, v)`. Strong order 3 from two gradient evaluations a step, adaptive or not;
    it reads W, H and K. Its coefficients are accurate for any γh, but the method itself
    needs γh below about 1: beyond that the velocity's variance comes out too large.
    See Foster, dos Reis and Strange (arXiv:2210.17543), Section 5.4.
    """

    def order(self, terms: dfx.AbstractTerm) -> int:
        return 3

    def strong_order(self, terms: dfx.AbstractTerm) -> float:
        return 3.0

    def error_order(self, terms: dfx.AbstractTerm) -> float:
        return 2.5

    def _check(self, equation: Equation) -> None:
        if equation.is_adjoint:
            raise backsolve_error(self)
        kinds = tuple(type(term) for term in _terms(equation))
        if len(equation.parts) != 2 or kinds != _TERMS:
            expected = "`MultiTerm({}(...), {}(...))`"
            names = (kind.__name__ for kind in _TERMS)
            raise wrong_terms_error(self, expected.format(*names), equation)

    def _init(self, equation: Equation, t0: Scalar, t1: Scalar, y0: Tree) -> Tree:
        drift, diffusion = _terms(equation)
        noise = zero_noise(diffusion)
        is_pair = isinstance(y0, tuple) and len(y0) == 2
        if not (is_pair and all(checks.same_shapes(half, noise) for half in y0)):
            raise ValueError(
                "`SORT` needs `y0 = (x, v)`, a tuple with both in the shape of the "
                f"noise; got y0 of shape {checks.shapes(y0)} and noise of shape "
                f"{checks.shapes(noise)}."
            )
        x = y0[0]
        gradient = _gradient(equation, x)
        for name, label in _LABELS.items():
            pairs = (_parameter(term, name, x) for term in (drift, diffusion))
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
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        state: Tree,
        made_jump: Flag,
    ) -> tuple[Tree, Tree, Tree, None]:
        x0, v0 = y0
        leaves = self._leaves(equation, t0, t1, x0, v0)

        def each(formula: Callable[..., Array], *trees: Tree) -> Tree:
            values = map(formula, leaves, *map(jax.tree.leaves, trees))
            return jax.tree.structure(x0).unflatten(values)

        first = state
        if made_jump is not False:
            stale = eqxi.unvmap_any(made_jump)
            first = lax.cond(stale, lambda: _gradient(equation, x0), lambda: state)
        middle = _gradient(equation, each(lambda y, g: y.position(0.5, g), first))
        x1 = each(lambda y, g, m: y.position(1.0, (g + 2 * m) / 3), first, middle)
        last = _gradient(equation, x1)
        v1 = each(_Leaf.velocity, first, middle, last)
        error = (
            each(_Leaf.position_error, first, middle),
            each(_Leaf.velocity_error, first, middle, last),
        )
        return (x1, v1), error, last, None

    def _leaves(
        self, equation: Equation, t0: Scalar, t1: Scalar, x0: Tree, v0: Tree
    ) -> list[_Leaf]:
        drift, _ = _terms(equation)
        [inc] = self._increments(equation, paths.SO4, t0, t1).values()
        trees = (x0, v0, *noise_of_pieces(paths.SO4, inc))

        def leaf(gamma: Array, u: Array, x: Array, v: Array, *pieces: Array) -> _Leaf:
            first, kick, last = (root(2 * gamma * u) * w.astype(x.dtype) for w in pieces)
            h = jnp.asarray(equation.direction * (t1 - t0), x.dtype)
            return _Leaf(h, gamma, u, x, v + first, kick, last)

        parameters = (_parameter(drift, name, x0) for name in _LABELS)
        return list(map(leaf, *parameters, *map(jax.tree.leaves, trees)))
