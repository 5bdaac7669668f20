"""Keeps pickles opening as classes gain fields and move between modules."""

import dataclasses
from typing import Any

import equinox as eqx


def with_defaults(module: eqx.Module, stored: dict[str, Any]) -> None:
    """A `__setstate__` that gives each missing field its default."""
    for field in dataclasses.fields(module):  # pyright: ignore[reportArgumentType]
        object.__setattr__(module, field.name, stored.get(field.name, field.default))


class _ModuleName(str):
    """The true name of a private module, for which a pickle writes the package's."""

    def __reduce__(self) -> tuple:
        return str, (self.partition(".")[0],)


def pickle_by_public_name(cls: type) -> None:
    """The public name will not move. `inspect` still finds the class's own file."""
    # Python 3.13 forgets the line of a class whose module is set.
    line = vars(cls).get("__firstlineno__")
    cls.__module__ = _ModuleName(cls.__module__)
    if line is not None:
        cls.__firstlineno__ = line  # pyright: ignore[reportAttributeAccessIssue]
