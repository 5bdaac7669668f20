"""Libraries that only some features need."""

import importlib
from types import ModuleType


def import_optional(name: str, feature: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}, which is not installed. Run "
            f"`pip install {package}`."
        ) from error
