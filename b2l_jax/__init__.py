"""Bayesian inference for dynamic signed networks, in JAX.

`__init__.pyi` lists the public names. Each is imported on first use, so a program loads only what it needs.
"""

from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import lazy_loader

__version__ = version("b2l-jax")
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    is_module = name not in __all__ and name.isidentifier() and find_spec(f"{__name__}.{name}")
    return import_module(f"{__name__}.{name}") if is_module else _public(name)
