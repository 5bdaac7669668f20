"""Families of splitting paths that differ in what they read of the noise."""

from collections.abc import Mapping, Set

from .. import paths
from .._types import SplittingPath

Variants = Mapping[str | None, SplittingPath]

HIGH_ORDER_STRANG: Variants = {
    "linear": paths.HS1,
    "swing": paths.HS2,
    "cubic": paths.HS2_cubic,
    "quadratic": paths.HS2_quadratic,
}
SHIFTED_ODE: Variants = {
    "linear": paths.SO1,
    "swing": paths.SO2,
    "cubic": paths.SO2_cubic,
    "quadratic": paths.SO2_quadratic,
}


def choose(variants: Variants, variant: str | None, available: Set[str]) -> SplittingPath:
    if variant is None and None not in variants:
        variant = (
            "cubic" if "K" in available else "swing" if "n" in available else "quadratic"
        )
    if variant not in variants:
        raise ValueError(
            f"Unknown variant {variant!r}. Use one of {', '.join(map(repr, variants))}, "
            "or None for the most accurate one that the Brownian path supports."
        )
    return variants[variant]
