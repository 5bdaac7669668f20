"""What a solve keeps at its listed times, and the arguments of its fields in each gap."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._backend.loops import zeros_unless
from .._util.trees import as_arrays, rows, stays_finite, where
from .._util.types import Args, Field, Tree
from .schedule import ListedStep, Schedule


class Arguments(NamedTuple):
    args: Args
    inputs: Tree  # with a row for each gap, or `None`

    def in_gap(self, gap: ArrayLike) -> Args:
        return self.with_row(self.rows(gap))

    def rows(self, gaps: ArrayLike) -> Tree:
        # A gather, since XLA adds its transpose in place and that of a slice in full.
        return jax.tree.map(lambda x: jnp.take(x, gaps, axis=0, mode="clip"), self.inputs)

    def with_row(self, row: Tree) -> Args:
        return self.args if self.inputs is None else (self.args, row)


class Saved(NamedTuple):
    value: Tree
    is_finite: Array | None  # of the state, if the value is something else
    statistics: dict[str, Array]

    @property
    def num_times(self) -> int:
        return len(jax.tree.leaves(self)[0])


class Rows(NamedTuple):
    """A row for each of some steps, on a first axis."""

    is_saved: Array
    places: Array  # among the listed times
    values: Saved


def with_rows(saved: Saved, rows: Rows) -> Saved:
    # Rows that are not saved go beyond the end. A gradient is linear only if no two
    # places are alike.
    beyond = saved.num_times + jnp.arange(len(rows.places), dtype=jnp.int32)
    places = jnp.where(rows.is_saved, rows.places, beyond)
    return jax.tree.map(
        lambda x, new: x.at[places].set(new, mode="drop", unique_indices=True),
        saved,
        rows.values,
    )


def void_if(has_failed: Array, rows: Array) -> Array:
    """With NaN at every time after the first."""
    if not jnp.issubdtype(rows.dtype, jnp.inexact):
        return rows
    return jnp.concatenate([rows[:1], jnp.where(has_failed, jnp.nan, rows[1:])])


@dataclasses.dataclass(frozen=True)
class Output:
    """Keeps a `Saved` for each listed time, on a first axis."""

    schedule: Schedule
    arguments: Arguments
    save: Field | None
    may_repeat: bool  # whether a time may be listed twice
    y0: Tree

    def start(self, statistics: dict[str, Array]) -> Saved:
        """As in Diffrax, a time that is never reached stays infinite."""
        is_start = jnp.arange(len(self.schedule.before)) == 0

        def room(x: Array) -> Array:
            blank = jnp.inf if jnp.issubdtype(x.dtype, jnp.inexact) else jnp.zeros_like(x)
            return jax.vmap(jnp.where, (0, None, None))(is_start, x, blank)

        return jax.tree.map(
            room, self._kept(jnp.zeros((), jnp.int32), self.y0, statistics)
        )

    def rows(self, steps: ListedStep, states: Tree, statistics: dict[str, Array]) -> Rows:
        """What is kept of the `states` and `statistics` after these `steps`."""
        is_saved = steps.ends_gap & ~steps.is_spare
        places = steps.gap + 1

        def kept() -> Saved:
            return jax.vmap(self._kept)(places, states, statistics)

        # A branch skips `save` in a block that ends no gap, but makes XLA transpose the
        # states. It pays only if there are no more listed times than blocks.
        num_blocks = self.schedule.bound / len(is_saved)
        if self._is_plain or len(self.schedule.before) > num_blocks:
            return Rows(is_saved, places, kept())
        return Rows(is_saved, places, zeros_unless(is_saved, kept))

    def held(
        self, saved: Saved, is_held: Array, y: Tree, statistics: dict[str, Array]
    ) -> Saved:
        """With the state `y` at each time that `is_held`."""
        places = jnp.arange(len(is_held), dtype=jnp.int32)
        if self._is_plain:
            values = jax.vmap(lambda _: Saved(y, None, statistics))(places)
        else:
            values = lax.map(lambda place: self._kept(place, y, statistics), places)
        return jax.vmap(where)(is_held, values, saved)

    def finished(self, saved: Saved) -> Saved:
        """The values at all the times, and whether all the states there are finite."""
        first = jnp.asarray(self.schedule.first)
        places = jnp.arange(len(first), dtype=jnp.int32)
        if self.may_repeat:
            is_repeat = jnp.append(False, first[1:] == first[:-1])
            saved = rows(saved, lax.cummax(jnp.where(is_repeat, 0, places)))
        if saved.is_finite is not None:
            return saved._replace(is_finite=jnp.all(saved.is_finite))
        is_finite = jnp.all(jax.vmap(stays_finite, (0, None))(saved.value, self.y0))
        if self.save is not None:
            saved = saved._replace(value=jax.vmap(self._applied)(places, saved.value))
        return saved._replace(is_finite=is_finite)

    @property
    def _is_plain(self) -> bool:
        """Whether the states themselves are kept. A repeated time ends no step, yet may
        have an input of its own. In that case `save` is applied at the end."""
        has_inputs = self.arguments.inputs is not None
        return self.save is None or (self.may_repeat and has_inputs)

    def _kept(self, place: Array, y: Tree, statistics: dict[str, Array]) -> Saved:
        if self._is_plain:
            return Saved(y, None, statistics)
        return Saved(self._applied(place, y), stays_finite(y, self.y0), statistics)

    def _applied(self, place: Array, y: Tree) -> Tree:
        assert self.save is not None
        t = jnp.asarray(self.schedule.times.ts)[place]
        value = self.save(t, y, self.arguments.in_gap(jnp.maximum(place - 1, 0)))
        leaves = jax.tree.leaves(value)
        if not leaves or not all(map(eqx.is_array_like, leaves)):
            raise TypeError(
                "`save` must return a number, an array or a PyTree of them; got "
                f"{eqx.tree_pformat(value)}."
            )
        return as_arrays(value)
