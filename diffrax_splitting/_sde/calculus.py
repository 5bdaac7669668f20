"""In which sense the terms of an equation are meant: Itô's or Stratonovich's."""

from typing import NamedTuple

import diffrax as dfx

from .._diffrax.terms import wrap
from .equation import Equation, Term
from .fields import ItoDiffusion, StratonovichDiffusion
from .ito import is_correction, to_stratonovich


class Calculus(NamedTuple):
    """Counts of the noises that read the state. For any others the two senses agree."""

    total: int
    ito: int  # those marked as Itô's
    stratonovich: int  # those marked as Stratonovich's, or converted to it
    is_converted: bool  # whether the terms came from `to_stratonovich`

    def rules_out(self, *, ito: bool) -> bool:
        """Whether the terms' own marks forbid reading them in this sense."""
        return bool(self.stratonovich if ito else self.ito)

    def is_ito(self, stated: str | None, presumed: str | None = None) -> bool:
        """The verdict, which must be beyond doubt.

        Args:
            stated: What the user said.
            presumed: The sense of a solver that the user named, for terms with no mark.
        """
        if self.stratonovich >= self.total:
            meant = "stratonovich"
        elif self.ito == self.total:
            meant = stated or "ito"
        elif presumed is not None and self.is_converted:
            meant = "stratonovich"  # What was stated is the sense before the conversion.
        else:
            meant = stated or presumed
        if meant is not None and not self.rules_out(ito=meant == "ito"):
            return meant == "ito"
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


def converted(equation: Equation, *, assume_smooth: bool = False) -> Equation:
    """An Itô equation, in Stratonovich's form."""
    terms = dfx.MultiTerm(*(term.original for term in equation.terms))
    terms = to_stratonovich(terms, assume_smooth=assume_smooth)
    wrapped = wrap(terms, equation.direction)
    return Equation(wrapped, equation.t, equation.y, equation.args)
