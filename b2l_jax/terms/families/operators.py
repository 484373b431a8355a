"""Terms that wrap other terms."""

import math
from dataclasses import replace
from typing import Any as Anything

from b2l_jax.errors import ModelError
from b2l_jax.network import ANY, NEG, POS
from b2l_jax.runtime.arguments import number
from b2l_jax.terms.formula import Formula, as_formula, term
from b2l_jax.terms.setting import Column, Setting, listed


def _on(setting: Setting, name: str, ties: int, formula: Formula | str) -> list[Column]:
    if setting.wrapped:
        raise ModelError("Pos, Neg and Any cannot be nested. Keep one of them.")
    if ties != ANY:
        setting.need_signs()
    columns = as_formula(formula)._columns(replace(setting, ties=ties, wrapped=True))
    return [replace(column, name=f"{name}({column.name})") for column in columns]


@term
def Pos(setting: Setting, formula: Formula | str) -> list[Column]:
    """The terms inside, counted on the positive ties.

    Applies to: sign and joint formulas, where it is the default.
    """
    return _on(setting, "Pos", POS, formula)


@term
def Neg(setting: Setting, formula: Formula | str) -> list[Column]:
    """The terms inside, counted on the negative ties.

    Applies to: sign and joint formulas.
    """
    return _on(setting, "Neg", NEG, formula)


@term
def Any(setting: Setting, formula: Formula | str) -> list[Column]:
    """The terms inside, counted on all ties whatever their sign.

    Applies to: every formula. It is the default in an interaction formula, and constant in a sign formula.
    """
    return _on(setting, "Any", ANY, formula)


@term
def offset(setting: Setting, formula: Formula | str, value: Anything) -> list[Column]:
    """The terms inside, with their coefficients fixed at `value`: one finite number, or one for each.

    An offset shapes the model but is not estimated, and has no place in the results.
    Use 30 or -30 to force or forbid a tie.
    """
    columns = as_formula(formula)._columns(setting)
    if any(isinstance(item, float) and math.isinf(item) for item in listed(value)):
        raise ModelError("the value must be finite. Use 30 to force a tie, or -30 to forbid it.")
    values = [number("the value", item) for item in listed(value)]
    if any(column.decay_slot is not None for column in columns):
        raise ModelError("an offset cannot estimate a decay. Leave out fixed=False.")
    if len(values) not in (1, len(columns)):
        raise ModelError(
            f"it has {len(columns)} coefficients but {len(values)} values. Give one, or one for each."
        )
    return [
        replace(column, name=f"offset({column.name})", offset=values[place % len(values)])
        for place, column in enumerate(columns)
    ]
