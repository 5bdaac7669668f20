"""Fixed steps between times that may repeat, which `diffrax.StepTo` refuses."""

from typing import Any

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from .._brownian.times import Steps
from .._types import Scalar


class ListedSteps(dfx.AbstractStepSizeController):
    steps: Steps

    def wrap(self, direction: Any) -> "ListedSteps":
        return self

    def init(self, *_: Any) -> tuple[Array, Array]:  # pyright: ignore[reportIncompatibleMethodOverride]
        first = jnp.zeros((), jnp.int32)
        return self.steps.at(first).end, first

    def adapt_step_size(self, t0: Scalar, t1: Scalar, *rest: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        number = rest[-1] + 1
        return True, t1, self.steps.at(number).end, False, number, dfx.RESULTS.successful
