"""Operators that count terms on a part of the network."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from b2l_jax.errors import ModelError
from b2l_jax.runtime.arguments import number
from b2l_jax.terms.formula import Formula, as_formula, covariates_of, term
from b2l_jax.terms.language.expressions import evaluate
from b2l_jax.terms.language.levels import matched, node_set
from b2l_jax.terms.language.syntax import Apply, Tree, as_tree, read, sides, untilded
from b2l_jax.terms.parser import formula_of
from b2l_jax.terms.setting import Column, Covariate, Nodes, NodeSet, Setting, Transition, at_ends
from b2l_jax.terms.statistics import Dyadic

_COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_LOGIC: dict[str, Callable[..., Any]] = {"!": np.logical_not, "&": np.logical_and, "|": np.logical_or}


def _renamed(name: str, setting: Setting, formula: Formula | str, detail: object) -> list[Column]:
    columns = as_formula(formula)._columns(setting)
    return [replace(column, name=f"{name}({column.name}, {detail})") for column in columns]


def _condition(setting: Setting, tree: Tree) -> Covariate:
    """Each dyad's value of a filter."""
    match tree := untilded(tree):
        case Apply(function, args) if function in _LOGIC:
            parts = [_condition(setting, arg) for arg in args]
            return lambda *dyads: _LOGIC[function](*(part(*dyads) for part in parts))
        case Apply(function, (left, right)) if function in _COMPARISONS:
            values, limits = _condition(setting, left), evaluate(right)
            limit = number("what a filter is compared with", limits[0] if len(limits) == 1 else limits)
            return lambda *dyads: _COMPARISONS[function](values(*dyads), limit)
    found = covariates_of(tree if isinstance(tree, Formula) else formula_of(tree), setting)
    if len(found) != 1:
        raise ModelError(f"a filter has one statistic, and {tree} has {len(found)}. Choose one with levels=.")
    if found[0].ties != setting.ties:
        raise ModelError("a filter cannot read present signs. Put Pos or Neg around the terms.")
    return found[0].covariate


@term
def F(setting: Setting, formula: Formula | str, filter: Any) -> list[Column]:
    """The terms inside, counted on the ties for which `filter` is not 0.

    The filter is one term that sums over ties, or a condition on such terms: `~!nodematch('sex')`,
    `~absdiff('age') < 5`.
    """
    tree = read(filter) if isinstance(filter, str) else filter
    return _renamed("F", setting.seeing(_condition(setting, tree)), formula, untilded(tree))


@term
def NodematchFilter(setting: Setting, formula: Formula | str, attrname: Any) -> list[Column]:
    """The terms inside, counted on the ties whose ends match on `attrname`."""
    ((inner, details),) = matched(setting, attrname)
    return _renamed("NodematchFilter", inner, formula, ", ".join(details))


def _between(setting: Setting, first: NodeSet, second: NodeSet) -> Covariate:
    def covariate(transition: Transition, tails: Nodes, heads: Nodes) -> np.ndarray:
        a, b = (nodes[transition.known_wave, transition.nodes] for nodes in (first, second))
        return a[tails] & b[heads] if setting.panel.directed else a[tails] & b[heads] | b[tails] & a[heads]

    return covariate


@term
def S(setting: Setting, formula: Formula | str, attrs: Any) -> list[Column]:
    """The terms inside, counted on the subgraph of the nodes that meet a condition, such as `~age >= 18`.

    Two conditions, as in `(sex == 'F') ~ (sex == 'M')`, give the two-mode network of the ties from the
    first set to the second. Of a directed network, that takes only terms that sum over ties.
    """
    tree = untilded(as_tree(attrs))
    first, second = (node_set(setting, side) for side in sides(tree) or (tree, tree))
    if (modes := setting.first_mode) is not None and not setting.panel.directed and sides(tree):
        first, second = first & modes, second & ~modes
    nodes = first | second
    if not nodes.any():
        raise ModelError(f"no node meets {tree}. Check the condition against the attribute's values.")
    inner = replace(setting, subgraph=nodes).counting(nodes)
    if np.array_equal(first, second):
        return _renamed("S", inner.seeing(at_ends(nodes, np.logical_and)), formula, tree)
    if (first & second).any():
        raise ModelError("its two sets of nodes overlap. Make them the same, or let them share no node.")
    inner = replace(inner, first_side=first).seeing(_between(setting, first, second))
    columns = _renamed("S", inner, formula, tree)
    if setting.panel.directed and not all(
        isinstance(part, Dyadic) for own in columns for _, part in own.parts
    ):
        raise ModelError(
            "between two sets of a directed network it takes only terms that sum over ties. For others, use "
            "F(terms, nodeofactor(...):nodeifactor(...))."
        )
    return columns
