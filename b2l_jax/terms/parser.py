"""Reading a formula from text, in Python's spelling or R's. The text is parsed, never evaluated."""

import ast
import re
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

from b2l_jax.errors import ModelError, choices

# The names that a formula may use, and what makes each term. The terms enter themselves here.
MAKERS: dict[str, Callable[..., Any]] = {}

_CONSTANTS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None, "Inf": float("inf")}
_QUOTES = str.maketrans("‘’“”−", "''\"\"-")
# Outside quoted text: R's ranges, its integer suffix, comments, tildes and line breaks.
_R_ONLY = re.compile(
    r"""
      ("(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*')  # quoted text, which is kept
    | \b(\d{1,4}) \s*:\s* (\d{1,4})\b          # 1:3, of four digits at most, as it is written out
    | \b(\d+)L\b                               # 2L
    | \#.* | [~\s]
    """,
    re.VERBOSE,
)


def _as_python(match: re.Match[str]) -> str:
    quoted, start, stop, integer = match.groups()
    if start:
        step = 1 if int(stop) >= int(start) else -1
        return str(list(range(int(start), int(stop) + step, step)))
    return quoted or integer or " "


def parse(text: str) -> Any:
    """The formula that the text spells."""
    # Word processors curl the quotes; where straight ones are used, curled ones are part of a label.
    plain = text if re.search("['\"]", text) else text.translate(_QUOTES)
    try:
        tree = ast.parse(_R_ONLY.sub(_as_python, plain).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError) as error:
        reason = getattr(error, "msg", error) if text.strip(" ~") else "it is empty"
        raise ModelError(
            f"Cannot read the formula {text!r}: {reason}. "
            "Join terms with +, as in \"edges + nodematch('Party')\"."
        ) from None
    return _formula(tree.body)


def _formula(node: ast.expr) -> Any:
    """A term or a sum of terms."""
    # A loop, so that a long sum does not reach the limit on recursion.
    summands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        summands.append(_formula(node.right))
        node = node.left
    if summands:
        return reduce(add, reversed(summands), _formula(node))
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name):
        raise ModelError(f"{ast.unparse(node)!r} is not a term. A formula only adds terms, with +.")
    if call.func.id not in MAKERS:
        raise ModelError(f"Unknown term {call.func.id!r}. {choices(call.func.id, MAKERS)}")
    kwargs = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    if len(kwargs) < len(call.keywords):
        raise ModelError(f"{ast.unparse(call)} gives an argument twice. Keep one.")
    return MAKERS[call.func.id](*map(_value, call.args), **kwargs)


def _value(node: ast.expr) -> Any:
    """An argument: a constant, a flat list, a signed number or list of numbers, or else a formula."""
    match node:
        case ast.Constant(value=value):
            return value
        case ast.Name(id=name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.Name(id=name) if name not in MAKERS:
            hint = choices(name, MAKERS) if choices(name, MAKERS).startswith("Did") else ""
            raise ModelError(
                f"Unknown name {name!r}. If it is text, put it in quotes: '{name}'. {hint}".strip()
            )
        case ast.Call(func=ast.Name(id="c"), keywords=[_, *_]):
            raise ModelError(f"{ast.unparse(node)} names its values. Leave out the names.")
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(func=ast.Name(id="c"), args=items):
            return [item for element in items for item in _as_list(_value(element))]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            value, factor = _value(operand), -1 if isinstance(sign, ast.USub) else 1
            if all(isinstance(item, int | float) for item in _as_list(value)):
                return [factor * item for item in value] if isinstance(value, list) else factor * value
    return _formula(node)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
