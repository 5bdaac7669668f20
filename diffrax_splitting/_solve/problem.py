"""What a user asks `solve` for, apart from the times and the noise."""

import dataclasses
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._analysis.dependence import reads
from .._brownian.base import AbstractLevyPath
from .._brownian.motion import uneven_grid
from .._brownian.uneven import ScheduledGrid
from .._diffrax.terms import wrap
from .._jumps.jumps import Jumps, hooks_of
from .._models.base import AbstractModel
from .._sde.equation import Equation, check_is_term
from .._sde.sde import SDE
from .._sde.structure import is_scheduled
from .._solvers.wrappers.after_step import hooks_within
from .._stepping.output import Arguments
from .._stepping.schedule import Resolution, Schedule
from .._util.types import Field, Tree
from .given_noise import Normals, as_scheduled, path_of, shape_of_row

NoiseSource = Array | Normals | dfx.AbstractBrownianPath


class Problem(eqx.Module):
    sde: Any  # an `SDE`, a model, or a function from a Brownian path to terms
    y0: Tree
    arguments: Arguments
    shape: Tree
    calculus: str | None
    solver: dfx.AbstractSolver | None
    after_step: Field | None
    until: Field | None
    survival: Field | None
    jumps: tuple[Jumps, ...]
    save: Field | None
    may_repeat: bool  # whether a time may be listed twice
    estimate_error: bool
    is_verified: bool  # by `AbstractModel.verify`
    has_steps_as_cells: bool  # on a path of given increments

    @property
    def hooks(self) -> tuple[Field, ...]:
        """The user's functions that a step calls, besides the fields."""
        of_solver = hooks_within(self.solver)
        given = (self.after_step, self.until, self.survival)
        of_jumps = [hook for kind in self.jumps for hook in hooks_of(kind)]
        return *of_solver, *(x for x in given if x is not None), *of_jumps

    def equation(self, source: NoiseSource, schedule: Schedule) -> Equation:
        """At the start."""
        terms = self._terms(self._path(source, schedule))
        check_is_term(terms)
        equation = Equation(
            wrap(terms, schedule.times.direction),
            schedule.solver_times[0],
            self.y0,
            self.arguments.in_gap(0),
            is_verified=self.is_verified,
        )
        equation.check_shapes()
        return equation

    def on_a_fine_clock(self, source: NoiseSource, schedule: Schedule) -> Schedule:
        """Coarse times, such as timestamps, are counted from zero if none is read."""
        if schedule.resolution is Resolution.FINE:
            return schedule
        if not self._reads_time(self.equation(source, schedule)):
            return schedule.from_zero()
        if schedule.resolution is Resolution.TOO_COARSE:
            raise ValueError(
                f"These times are too large for {schedule.times.ts.dtype} to tell them "
                "apart, and the SDE or its Brownian path reads the time. Subtract the "
                "start, as in `ts - ts[0]`, or turn on `jax_enable_x64`."
            )
        return schedule

    def _reads_time(self, equation: Equation) -> bool:
        if any(map(equation.changes_in_time, equation.terms)):
            return True
        return not is_scheduled(equation) or any(
            reads(lambda t, hook=hook: hook(t, equation.y, equation.args), equation.t)
            for hook in self.hooks
        )

    def _path(self, source: NoiseSource, schedule: Schedule) -> dfx.AbstractBrownianPath:
        """Wherever it can be, one whose cells are those of the schedule."""
        if isinstance(source, AbstractLevyPath) and self.has_steps_as_cells:
            return as_scheduled(source, schedule)
        if isinstance(source, dfx.AbstractBrownianPath):
            return source
        t0 = jnp.asarray(schedule.times.ts)[0]
        shape = self._noise_shape(t0)
        if isinstance(source, Normals):
            shape = shape_of_row(source) if shape is None else shape
            return path_of(source, shape, schedule)
        grid = uneven_grid(
            schedule.times, schedule.before, shape, source, kind=ScheduledGrid
        )
        if not isinstance(self.sde, SDE):
            return grid
        silent = self.sde.silent_noise_at(t0, self.y0, self.arguments.in_gap(0))
        return dataclasses.replace(grid, silent=silent)

    def _noise_shape(self, t0: Array) -> Tree:
        if isinstance(self.sde, SDE | AbstractModel):
            return self.sde.noise_shape_at(t0, self.y0, self.arguments.in_gap(0))
        return self.shape

    def _terms(self, bm: dfx.AbstractBrownianPath) -> Tree:
        if self.is_verified:
            return self.sde.verified_terms(bm)
        if isinstance(self.sde, SDE | AbstractModel):
            return self.sde.terms(bm)
        return self.sde(bm)
