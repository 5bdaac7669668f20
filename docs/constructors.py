"""Shows mkdocstrings the constructors that Equinox generates, which the source lacks."""

import dataclasses
import inspect
from typing import Any

import griffe


class GeneratedConstructors(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **kwargs: Any) -> None:
        runtime = griffe.dynamic_import(cls.path)
        if "__init__" in cls.members or not dataclasses.is_dataclass(runtime):
            return

        def described(parameter: inspect.Parameter) -> griffe.Parameter:
            field = cls.all_members.get(parameter.name)
            is_required = parameter.default is parameter.empty
            return griffe.Parameter(
                parameter.name,
                annotation=getattr(field, "annotation", None),
                kind=griffe.ParameterKind[parameter.kind.name.lower()],
                default=None if is_required else repr(parameter.default),
            )

        signature = inspect.signature(runtime.__init__)
        parameters = griffe.Parameters(*map(described, signature.parameters.values()))
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
