"""In which sense the terms of an equation are meant: Itô's or Stratonovich's."""

from typing import NamedTuple

import diffrax as dfx

from .equation import Equation, Term
from .fields import ItoDiffusion, StratonovichDiffusion
from .ito import is_correction


class Calculus(NamedTuple):
    """Counts of the noises that read the state. For any others the two senses agree."""

    total: int
    ito: int  # those marked as Itô's
    stratonovich: int  # those marked as Stratonovich's, or converted to it
    is_converted: bool  # whether the terms came from `to_stratonovich`

    def is_ito(self, stated: str | None) -> bool:
        """The verdict for a default solver, for which it must be beyond doubt."""
        is_stratonovich = self.stratonovich >= self.total or stated == "stratonovich"
        if is_stratonovich and not self.ito:
            return False
        is_ito = stated == "ito" or (stated is None and self.ito == self.total)
        if is_ito and not self.stratonovich:
            return True
        if self.ito or self.stratonovich:
            raise ValueError(
                f"The terms must all be in one calculus; got {self.ito} in Itô's sense "
                f"and {self.stratonovich} in Stratonovich's or converted, of "
                f"{self.total} that read the state, with `calculus={stated!r}`. Apply "
                "`to_stratonovich` once, to all the Itô terms together."
            )
        raise ValueError(
            "The diffusion depends on the state, so it matters which calculus is meant. "
            "For an Itô SDE pass `calculus='ito'`, or the terms of `to_stratonovich`. "
            "For a Stratonovich one pass `calculus='stratonovich'`."
        )


def calculus_of(equation: Equation) -> Calculus:
    return equation.once(_count)


def _count(equation: Equation) -> Calculus:
    varying = set(equation.noises + equation.hidden_noises) - equation.additive
    corrections = [term for term in equation.terms if is_correction(term.original)]
    converted = sum(_count_corrected(equation, term) for term in corrections)
    return Calculus(
        total=len(varying),
        ito=len(varying & equation.marked(ItoDiffusion)),
        stratonovich=len(varying & equation.marked(StratonovichDiffusion)) + converted,
        is_converted=bool(corrections),
    )


def _count_corrected(equation: Equation, correction: Term) -> int:
    holder = correction.original if correction.field is None else correction.field
    noises = getattr(holder, "noises", None)
    if not noises:  # A model's own Stratonovich drift.
        return 1
    if equation.is_adjoint:
        return len(noises)
    corrected = Equation(dfx.MultiTerm(*noises), equation.t, equation.y, equation.args)
    return len(corrected.terms) - len(corrected.additive)
