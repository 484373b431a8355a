"""Checks of the plain arguments that users pass."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from b2l_jax.errors import ModelError


def flag(argument: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def whole(argument: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{argument} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def number(argument: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ModelError(f"{argument} must be a finite number, not {value!r}.")
    return float(value)
