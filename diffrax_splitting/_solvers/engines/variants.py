"""Families of splitting paths that differ in what they read of the noise."""

from collections.abc import Mapping

from ... import paths
from ..._sde.noise import Available
from ..._util.types import SplittingPath

Variants = Mapping[str | None, SplittingPath]

HIGH_ORDER_STRANG: Variants = {
    "linear": paths.HS1,
    "swing": paths.HS2,
    "cubic": paths.HS2_cubic,
    "quadratic": paths.HS2_quadratic,
    "smooth": paths.HS1,
}
SHIFTED_ODE: Variants = {
    "linear": paths.SO1,
    "swing": paths.SO2,
    "cubic": paths.SO2_cubic,
    "quadratic": paths.SO2_quadratic,
    "smooth": paths.SO2_smooth,
}


def _most_accurate(available: Available) -> str:
    if available.is_data:
        # The other paths jump with the noise, which would spoil inference of given data.
        return "smooth" if "K" in available.fields else "quadratic"
    if "K" in available.fields:
        return "cubic"
    return "swing" if "n" in available.fields else "quadratic"


def choose(
    variants: Variants, variant: str | None, available: Available
) -> SplittingPath:
    if variant is None and None not in variants:
        variant = _most_accurate(available)
    if variant not in variants:
        raise ValueError(
            f"Unknown variant {variant!r}. Use one of {', '.join(map(repr, variants))}, "
            "or None for the most accurate one that the Brownian path supports."
        )
    return variants[variant]
