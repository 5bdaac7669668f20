"""The correction that turns an Itô SDE into a Stratonovich one."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._analysis.smoothness import Fault
from .._brownian import coordinates
from .._diffrax.terms import SumOfDrifts, field_of
from .._util import checks
from .._util.trees import add, matrix_times, scaled
from .._util.types import Args, Flag, Scalar, Tree
from .brackets import Product, along, along_each_pair, product_of, sum_over, trace
from .controls import hides_noise, paths_in
from .correlation import check_size, checked_correlation
from .equation import Equation, Term, Terms, check_is_term, equation_at
from .fields import ItoDiffusion, StratonovichDiffusion
from .sharing import share_noise
from .structure import commutes, structure_of, without_correlation


def _padded(product: Product, zero: Array) -> Product:
    """`product` on the first few of its coordinates."""
    return lambda y, first: product(y, jnp.concatenate([first, zero[first.size :]]))


class ItoCorrection(eqx.Module):
    """-½ Σᵢ gᵢ′ gᵢ, where gᵢ sums the terms that noise coordinate i drives."""

    noises: tuple[dfx.AbstractTerm, ...]
    correlation: Array | None
    assume_smooth: bool = eqx.field(static=True)

    def __call__(self, t: Scalar, y: Tree, args: Args) -> Tree:
        t, y = jax.tree.map(jnp.asarray, (t, y))
        correction, rough = _correction(self, t, y, args)
        _warn_if(rough)
        return correction


def _roughness(equation: Equation) -> str | None:
    roughness = structure_of(equation).roughness
    if roughness is not None and roughness.fault is Fault.OWN_REVERSE_RULE:
        raise TypeError(
            "The Itô correction takes a forward derivative of the diffusion, which its "
            "`custom_vjp` does not allow. Give the Itô terms to `ItoRungeKutta`, which "
            "takes none."
        )
    return None if roughness is None else str(roughness)


def _warn_if(rough: str | None) -> None:
    if rough is not None:
        warnings.warn(
            f"`to_stratonovich` may give the wrong law, or NaN: the diffusion depends on "
            f"the state through {rough}, which a derivative can get wrong. Give the Itô "
            "terms to `ItoRungeKutta`, which takes none. If the diffusion is continuous "
            "and no root or divisor reaches zero, pass `assume_smooth=True`.",
            UserWarning,
            stacklevel=1,
        )


@eqx.filter_jit  # Traced once, and not at each stage.
@jax.numpy_dtype_promotion("standard")
def _correction(
    of: ItoCorrection, t: Scalar, y: Tree, args: Args
) -> tuple[Tree, str | None]:
    equation = equation_at(dfx.MultiTerm(*of.noises), t, y, args)
    rough = None if of.assume_smooth else _roughness(equation)
    if of.correlation is not None:
        return _correlated(equation, of.correlation), rough
    if len(equation.terms) == 1 and commutes(equation):
        # Each entry then meets one motion alone, so correlations between them drop out.
        equation = without_correlation(equation)
    total = jax.tree.map(jnp.zeros_like, equation.y)
    for outer, inner in itertools.product(equation.terms, repeat=2):
        shared = outer == inner or share_noise(outer.original, inner.original)
        if shared is not False:
            total = add(total, -1 / 2, _cross_term(equation, outer, inner, shared))
    return total, rough


def _cross_term(equation: Equation, outer: Term, inner: Term, shared: Flag) -> Tree:
    """Σᵢ outerᵢ′ innerᵢ over the coordinates that both have, or zero if not `shared`."""
    first, first_zero = product_of(equation, [outer], equation.t)
    if outer == inner:
        return trace(first, first, equation.y, first_zero)
    second, second_zero = product_of(equation, [inner], equation.t)
    common = min(first_zero, second_zero, key=jnp.size)
    value = trace(
        _padded(first, first_zero), _padded(second, second_zero), equation.y, common
    )
    return jax.tree.map(lambda x: jnp.where(shared, x, 0), value)


def _correlated(equation: Equation, correlation: Array) -> Tree:
    """-½ Σᵢⱼ ρᵢⱼ gᵢ′ gⱼ."""
    product, zero = product_of(equation, equation.terms, equation.t)
    check_size(correlation, zero.size)

    def row(i: Array) -> Tree:
        unit = (jnp.arange(zero.size) == i).astype(zero.dtype)
        return along(
            product,
            product,
            equation.y,
            -unit / 2,
            matrix_times(correlation.astype(zero.dtype), unit),
        )

    return sum_over(row, zero.size, equation.y)


class _RealisedCorrection(dfx.AbstractTerm):
    """-½ Σᵢⱼ gᵢ′ gⱼ dXᵢ dXⱼ, where only the increments tell the covariation."""

    noises: tuple[dfx.AbstractTerm, ...]
    assume_smooth: bool = eqx.field(static=True)

    @jax.numpy_dtype_promotion("standard")
    def vf(self, t: Scalar, y: Tree, args: Args) -> Tree:
        equation = equation_at(dfx.MultiTerm(*self.noises), t, y, args)
        _warn_if(None if self.assume_smooth else _roughness(equation))
        product, zero = product_of(equation, equation.terms, t)
        return along_each_pair(product, equation.y, zero)

    def contr(self, t0: Scalar, t1: Scalar, **kwargs: object) -> Array:
        flat = coordinates.flatten([term.contr(t0, t1) for term in self.noises])
        # The sign of time that Diffrax puts on a backward control is wanted here too.
        return -jnp.outer(flat, flat) / 2

    def prod(self, vf: Tree, control: Array) -> Tree:
        return jax.tree.map(
            lambda x: jnp.tensordot(control.astype(x.dtype), x, 2, precision="highest"),
            vf,
        )


def _unmarked(term: dfx.AbstractTerm) -> dfx.AbstractTerm:
    field = field_of(term)
    if not isinstance(field, ItoDiffusion):
        return term
    return eqx.tree_at(lambda term: term.vector_field, term, field.field)


def _closed_form(drifts: Sequence, noises: Sequence) -> dfx.ODETerm | None:
    """A model's own Stratonovich drift, if these are exactly its two terms."""
    if len(drifts) != 1 or len(noises) != 1:
        return None
    marked = field_of(noises[0])
    if not isinstance(marked, ItoDiffusion) or marked.correct is None:
        return None
    field = marked.correct(field_of(drifts[0]), marked.field)
    return None if field is None else dfx.ODETerm(field)


def is_correction(term: dfx.AbstractTerm) -> bool:
    field = field_of(term)
    return (
        isinstance(term, _RealisedCorrection)
        or isinstance(field, ItoCorrection)
        or getattr(field, "is_stratonovich_drift", False)
    )


def to_stratonovich(
    terms: dfx.AbstractTerm, *, correlation: Any = None, assume_smooth: bool = False
) -> dfx.AbstractTerm:
    """Rewrites an Itô SDE in Stratonovich form, by taking ½ Σᵢ gᵢ′gᵢ from its drift.

    With `HighOrderStrang`, this gives strong order 1.5 for Itô SDEs whose noise
    commutes (Foster, dos Reis and Strange, arXiv:2210.17543). The result suits
    Diffrax's Stratonovich solvers too, and it keeps any flows. Terms driven by neither
    time nor Brownian motion, such as jumps or recorded data, are passed on unchanged.

    Each drift evaluation gains one JVP of the diffusion for each of the d noise
    coordinates. Coordinates that provably do not meet share a JVP: diagonal noise takes
    one if entry i depends on yᵢ alone, and a few if on its neighbours too. The new drift
    holds a copy of the diffusion, so call this inside the function that you
    differentiate.

    Args:
        terms: Drift and noise terms, read in Itô's sense.
        correlation: The correlations of the noise coordinates, through all terms in
            order, if the paths give correlated increments. Otherwise those are taken as
            independent.
        assume_smooth: Silences the warning, at the first evaluation, that the diffusion
            holds an operation that is not known to be continuous and honestly
            differentiated. Even for a smooth one, the steps must resolve the diffusion.

    Returns:
        `MultiTerm(drift, *others)`, with the same solution.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        terms = sde.terms(dsp.LevyGrid(0, 1, 0.1, (), key))
        dfx.diffeqsolve(dsp.to_stratonovich(terms), dsp.HighOrderStrang(), 0, 1, 0.1, 1.0)
        ```
    """
    check_is_term(terms)
    kinds = Terms(terms)
    if any(is_correction(term.original) for term in kinds.terms):
        raise ValueError(
            "`to_stratonovich` takes Itô terms, but these came from `to_stratonovich` "
            "already. Apply it once."
        )
    if kinds.marked(StratonovichDiffusion):
        raise ValueError(
            "`to_stratonovich` takes Itô terms; got those of an SDE with "
            "`calculus='stratonovich'`. Use them as they are."
        )
    if correlation is not None:
        correlation = checked_correlation(correlation)
    drifts, noises, signals = (
        [term.original for term in group]
        for group in (kinds.drifts, kinds.noises, kinds.signals)
    )
    drift = _closed_form(drifts, noises)
    noises = tuple(map(_unmarked, noises))
    hidden = tuple(filter(hides_noise, signals))
    is_unclear = len(noises) > 1 and any(len(paths_in(x)) != 1 for x in noises)
    if hidden or (is_unclear and correlation is None):
        correction = _RealisedCorrection(noises + hidden, assume_smooth)
        return dfx.MultiTerm(*drifts, *noises, *signals, correction)
    if not noises:
        return terms
    if drift is None:
        correction = dfx.ODETerm(ItoCorrection(noises, correlation, assume_smooth))
        drift = dfx.ODETerm(SumOfDrifts(dfx.MultiTerm(*drifts, correction)))
    return dfx.MultiTerm(drift, *noises, *signals)


def undoing_drift(
    equation: Equation, correction: ItoCorrection, h: Scalar, t: Scalar, y: Tree
) -> Tree:
    """What a step in Itô's form must add to undo a forward solve: h Σᵢ gᵢ′gᵢ if time runs
    backwards. Forwards it is zero, and the derivative is never taken."""

    def backwards() -> Tree:
        rate = correction(t * equation.direction, y, equation.args)
        return checks.like_state(scaled(-2 * h, rate), y, "The diffusion")

    def forwards() -> Tree:
        return jax.tree.map(jnp.zeros_like, y)

    if isinstance(equation.direction, int):
        return forwards() if equation.direction > 0 else backwards()
    return lax.cond(equation.direction > 0, forwards, backwards)


def correction_of(equation: Equation, *, assume_smooth: bool = True) -> ItoCorrection:
    noises = tuple(_unmarked(term.original) for term in equation.noises)
    return ItoCorrection(noises, correlation=None, assume_smooth=assume_smooth)
