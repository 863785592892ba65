"""Import an optional dependency at the moment it is needed."""

import importlib
from typing import Any


def require(module: str, feature: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}. Install it with: pip install {package}"
        ) from error
