"""A table of `inputs`, whose rows are read by the names of its columns alone."""

from collections.abc import Hashable
from typing import Any, NoReturn

import equinox as eqx
from jaxtyping import ArrayLike

_AS_VECTOR = "To read a row as a vector, pass `inputs=table.to_numpy()`."


class Columns(eqx.Module):
    """The columns of a pandas `DataFrame`, or their values in one row."""

    names: tuple[Hashable, ...] = eqx.field(static=True)
    values: list[ArrayLike]

    @classmethod
    def of(cls, table: Any) -> "Columns":
        names = tuple(table.columns)
        if len(set(names)) < len(names):
            raise ValueError(
                f"The columns of `inputs` must have different names; got {names}. "
                f"Rename them. {_AS_VECTOR}"
            )
        return cls(names, [column.to_numpy() for _, column in table.items()])

    def __getitem__(self, name: Hashable) -> ArrayLike:
        if name not in self.names:
            raise KeyError(
                f"A row of `inputs` is read by the names of its columns, {self.names}; "
                f"got {name!r}. {_AS_VECTOR}"
            )
        return self.values[self.names.index(name)]

    def _refuse(self, *others: object) -> NoReturn:
        raise TypeError(
            f"A row of `inputs` is read by the names of its columns, {self.names}; got "
            f"one that is used as an array. {_AS_VECTOR}"
        )

    __iter__ = __jax_array__ = __add__ = __mul__ = __matmul__ = _refuse
    __radd__ = __rmul__ = __rmatmul__ = _refuse
