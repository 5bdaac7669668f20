"""What a user asks `solve` for, apart from the times and the noise."""

from typing import Any

import diffrax as dfx
import equinox as eqx
from jaxtyping import Array

from .._models.base import AbstractModel
from .._sde.sde import SDE
from .._util.types import Field, Tree
from .output import Arguments

KeyOrPath = Array | dfx.AbstractBrownianPath


class Problem(eqx.Module):
    sde: Any  # an `SDE`, a model, or a function from a Brownian path to terms
    y0: Tree
    arguments: Arguments
    shape: Tree
    calculus: str | None
    solver: dfx.AbstractSolver | None
    after_step: Field | None
    until: Field | None
    save: Field | None
    saves_afterwards: bool
    estimate_error: bool
    is_verified: bool  # by `AbstractModel.verify`

    def noise_shape(self, t0: Array) -> Tree:
        if isinstance(self.sde, SDE | AbstractModel):
            return self.sde.noise_shape_at(t0, self.y0, self.arguments.in_gap(0))
        return self.shape

    def terms(self, bm: dfx.AbstractBrownianPath) -> Any:
        if self.is_verified:
            return self.sde.verified_terms(bm)
        if isinstance(self.sde, SDE | AbstractModel):
            return self.sde.terms(bm)
        return self.sde(bm)
