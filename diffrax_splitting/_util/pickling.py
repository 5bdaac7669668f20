"""Opens a pickle that was written before its class gained a field."""

import dataclasses
from typing import Any

import equinox as eqx


def with_defaults(module: eqx.Module, stored: dict[str, Any]) -> None:
    """A `__setstate__` that gives each missing field its default."""
    for field in dataclasses.fields(module):  # pyright: ignore[reportArgumentType]
        object.__setattr__(module, field.name, stored.get(field.name, field.default))
