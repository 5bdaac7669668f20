"""Controllers whose steps are known beforehand."""

from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from .._brownian.times import Steps
from .._types import Scalar


class ListedSteps(dfx.AbstractStepSizeController):
    """Fixed steps between times that may repeat, which `diffrax.StepTo` refuses."""

    steps: Steps

    def wrap(self, direction: Any) -> "ListedSteps":
        return self

    def init(self, *_: Any) -> tuple[Array, Array]:  # pyright: ignore[reportIncompatibleMethodOverride]
        first = jnp.zeros((), jnp.int32)
        return self.steps.at(first).end, first

    def adapt_step_size(self, t0: Scalar, t1: Scalar, *rest: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        number = rest[-1] + 1
        return True, t1, self.steps.at(number).end, False, number, dfx.RESULTS.successful


class Record(NamedTuple):
    """The accepted steps of a solve, and the start of the one that would follow."""

    starts: Array
    ends: Array
    jumps: Array


class Replay(dfx.AbstractStepSizeController):
    """Takes the first `count` steps of a record, and accepts them all."""

    record: Record
    count: Array

    def wrap(self, direction: Any) -> "Replay":
        return self

    def init(self, *_: Any) -> tuple[Array, Array]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.record.ends[0], jnp.zeros_like(self.count)

    def adapt_step_size(self, *arguments: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        i = arguments[-1] + 1
        result = dfx.RESULTS.where(
            i < self.count, dfx.RESULTS.successful, dfx.RESULTS.max_steps_reached
        )
        return True, *(x[i] for x in self.record), i, result
