"""Reaching for an interface that a later release of its library may move or drop."""

import functools
import importlib
from typing import Any


@functools.cache
def optional(module: str, name: str) -> Any:
    """`from module import name`, or None."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None
