"""A controller that takes recorded steps again."""

from typing import NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from .._util.trees import rows
from .._util.types import Args, Scalar, Tree


class StepTimes(NamedTuple):
    """The accepted steps of a solve, and the start of the one that would follow."""

    starts: Array
    ends: Array
    jumps: Array


class RecordedSteps(dfx.AbstractStepSizeController):
    """Takes the first `count` steps of a record, and accepts them all."""

    record: StepTimes
    count: Array

    def wrap(self, direction: Scalar) -> "RecordedSteps":
        return self

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, *unused: object
    ) -> tuple[Array, Array]:
        """The end of the first step, and the controller's state: that step's number."""
        return self.record.ends[0], jnp.zeros_like(self.count)

    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Tree,
        y1_candidate: Tree,
        args: Args,
        y_error: Tree,
        error_order: Scalar | None,
        controller_state: Array,
    ) -> tuple[bool, Array, Array, Array, Array, dfx.RESULTS]:
        number = controller_state + 1
        result = dfx.RESULTS.where(
            number < self.count, dfx.RESULTS.successful, dfx.RESULTS.max_steps_reached
        )
        step = rows(self.record, number)
        return True, step.starts, step.ends, step.jumps, number, result
