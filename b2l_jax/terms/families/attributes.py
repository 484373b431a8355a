"""Terms that count ties, weighted by attributes of the nodes or the dyad."""

from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from b2l_jax.data.labels import text
from b2l_jax.errors import DataError, ModelError, choices
from b2l_jax.runtime.arguments import flag, number
from b2l_jax.terms.formula import term
from b2l_jax.terms.setting import Column, Nodes, Setting, Transition, labelled, listed

Table = Float[np.ndarray, "wave node"]
Combine = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _attribute(setting: Setting, attr: Any) -> np.ndarray:
    known = setting.panel.node_attrs
    if not isinstance(attr, str) or attr not in known:
        hint = choices(attr, known) if known else "The panel has none: give it a node table."
        raise ModelError(f"unknown node attribute {attr!r}. {hint}")
    return known[attr]


def _choose(found: Sequence[Hashable], levels: Any, what: str) -> list[int]:
    """The places of the chosen levels: by value, or as in R all but those at negative positions."""
    if levels is None or (levels is True and text(True) not in map(text, found)):
        return list(range(len(found)))
    place = {text(level): at for at, level in enumerate(found)}
    wanted = listed(levels)
    if all(
        isinstance(level, int) and -len(found) <= level < 0 and text(level) not in place for level in wanted
    ):
        if kept := [at for at in range(len(found)) if -(at + 1) not in wanted]:
            return kept
        raise ModelError(f"nothing is left of {what} to count. Leave out less, or leave out the term.")
    for level in wanted:
        if text(level) not in place:
            raise ModelError(f"{what} has no level {level!r}. {choices(level, found)}")
    return [place[text(level)] for level in wanted]


def _levels(setting: Setting, attr: Any) -> tuple[list[Hashable], Int[np.ndarray, "wave node"]]:
    """An attribute's sorted levels, and each node's place among them; -1 where it is missing."""
    values = _attribute(setting, attr)
    found = {value for value in values[setting.panel.present] if value is not None}
    ordered = sorted(
        found, key=lambda value: (0, value, "") if isinstance(value, Real) else (1, 0, text(value))
    )
    place = {level: at for at, level in enumerate(ordered)}
    return ordered, np.array([[place.get(value, -1) for value in wave] for wave in values])


def _numbers(setting: Setting, attr: Any) -> Table:
    values = _attribute(setting, attr)
    for value in values.flat:
        if value is not None and not isinstance(value, Real | np.bool_):
            raise ModelError(f"it needs numbers, and {attr!r} holds {value!r}. Use nodefactor or nodematch.")
    return np.array([[np.nan if value is None else value for value in wave] for wave in values], float)


def _from_nodes(setting: Setting, name: str, table: np.ndarray, combine: Combine) -> Column:
    """A column whose covariate combines the table's values at the two ends of a dyad."""

    def covariate(transition: Transition, tails: Nodes, heads: Nodes) -> np.ndarray:
        values = table[transition.known_wave, transition.nodes]
        for node in transition.nodes[~np.isfinite(values)]:
            raise DataError(
                f"{name} needs a number for node {transition.panel.nodes[node]!r} in wave "
                f"{transition.label!r}. Fill it in, or leave the node out with panel.select(nodes=...)."
            )
        return combine(values[tails], values[heads])

    return setting.dyadic(name, covariate)


def _both(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    return 1.0 * tail + head  # As floats, since the sum of two truth values is their "or".


def _tail(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    return tail


def _head(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    return head


def _by_level(setting: Setting, name: str, attr: str, levels: Any, combine: Combine) -> list[Column]:
    found, codes = _levels(setting, attr)
    chosen = range(1, len(found)) if levels is None else _choose(found, levels, repr(attr))
    if not chosen:
        raise ModelError(f"no level of {attr!r} is left to count. Name one with levels=.")
    return [_from_nodes(setting, f"{name}({attr}={found[at]})", codes == at, combine) for at in chosen]


def _by_node(setting: Setting, name: str, nodes: Any, combine: Combine) -> list[Column]:
    setting.need_directed()
    labels = setting.panel.nodes
    places = np.broadcast_to(np.arange(len(labels)), setting.panel.present.shape)
    chosen = range(1, len(labels)) if nodes is None else _choose(labels, nodes, "the list of nodes")
    return [_from_nodes(setting, f"{name}({labels[at]})", places == at, combine) for at in chosen]


@term
def edges(setting: Setting) -> list[Column]:
    """The number of ties."""
    return [setting.dyadic("edges", lambda transition, tails, heads: np.ones(len(tails)))]


@term
def nodematch(setting: Setting, attr: str, diff: bool = False, levels: Any = None) -> list[Column]:
    """The number of ties whose ends have the same value of `attr`. A missing value matches nothing.

    `levels` keeps some values only, and `diff=True` counts each value apart.
    """
    found, codes = _levels(setting, attr)
    chosen = _choose(found, levels, repr(attr))
    columns = []
    groups = [[at] for at in chosen] if flag("diff", diff) else [chosen]
    for group in groups:
        which = "=" + "|".join(str(found[at]) for at in group) if diff or levels is not None else ""
        kept = np.where(np.isin(codes, group), codes, -1)
        columns.append(
            _from_nodes(setting, f"nodematch({attr}{which})", kept, lambda a, b: (a == b) & (a >= 0))
        )
    return columns


@term
def nodemix(setting: Setting, attr: str, levels: Any = None, levels2: Any = -1) -> list[Column]:
    """For each pair of values of `attr`, the number of ties between them.

    `levels` keeps some values only. `levels2` picks pairs by position, as in ergm: by default all but
    the first, and `True` for all.
    """
    found, codes = _levels(setting, attr)
    chosen, directed = _choose(found, levels, repr(attr)), setting.panel.directed
    pairs = [(a, b) for end, b in enumerate(chosen) for a in (chosen if directed else chosen[: end + 1])]

    def column(a: int, b: int) -> Column:
        name = f"nodemix({attr}={found[a]}{'->' if directed else '--'}{found[b]})"

        def joins(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
            forward = (tail == a) & (head == b)
            return forward if directed else forward | ((tail == b) & (head == a))

        return _from_nodes(setting, name, codes, joins)

    return [column(*pairs[at]) for at in _choose(range(1, len(pairs) + 1), levels2, "levels2")]


@term
def nodefactor(setting: Setting, attr: str, levels: Any = None) -> list[Column]:
    """For each value of `attr`, the number of ends of ties that have it. By default the first is left out."""
    return _by_level(setting, "nodefactor", attr, levels, _both)


@term
def nodeofactor(setting: Setting, attr: str, levels: Any = None) -> list[Column]:
    """As `nodefactor`, for senders.

    Applies to: directed ties.
    """
    setting.need_directed("Use nodefactor.")
    return _by_level(setting, "nodeofactor", attr, levels, _tail)


@term
def nodeifactor(setting: Setting, attr: str, levels: Any = None) -> list[Column]:
    """As `nodefactor`, for receivers.

    Applies to: directed ties.
    """
    setting.need_directed("Use nodefactor.")
    return _by_level(setting, "nodeifactor", attr, levels, _head)


@term
def nodecov(setting: Setting, attr: str) -> list[Column]:
    """The sum over ties of the numeric `attr` at both ends."""
    return [_from_nodes(setting, f"nodecov({attr})", _numbers(setting, attr), _both)]


@term
def nodeocov(setting: Setting, attr: str) -> list[Column]:
    """The sum over ties of the sender's numeric `attr`.

    Applies to: directed ties.
    """
    setting.need_directed("Use nodecov.")
    return [_from_nodes(setting, f"nodeocov({attr})", _numbers(setting, attr), _tail)]


@term
def nodeicov(setting: Setting, attr: str) -> list[Column]:
    """The sum over ties of the receiver's numeric `attr`.

    Applies to: directed ties.
    """
    setting.need_directed("Use nodecov.")
    return [_from_nodes(setting, f"nodeicov({attr})", _numbers(setting, attr), _head)]


@term
def sender(setting: Setting, nodes: Any = None) -> list[Column]:
    """For each of `nodes`, the number of ties it sends. By default all nodes but the first.

    Applies to: directed ties.
    """
    return _by_node(setting, "sender", nodes, _tail)


@term
def receiver(setting: Setting, nodes: Any = None) -> list[Column]:
    """For each of `nodes`, the number of ties it receives. By default all nodes but the first.

    Applies to: directed ties.
    """
    return _by_node(setting, "receiver", nodes, _head)


@term
def absdiff(setting: Setting, attr: str, pow: float = 1) -> list[Column]:
    """The sum over ties of the absolute difference in the numeric `attr`, to the power `pow`."""
    if number("pow", pow) <= 0:
        raise ModelError(f"pow must be above 0, not {pow!r}.")
    name = labelled("absdiff", attr) if pow == 1 else labelled("absdiff", attr, pow)
    return [_from_nodes(setting, name, _numbers(setting, attr), lambda a, b: abs(a - b) ** pow)]


@term
def edgecov(setting: Setting, attr: str) -> list[Column]:
    """The sum over ties of the panel's dyadic attribute `attr`."""
    known = setting.panel.dyad_attrs
    if not isinstance(attr, str) or attr not in known:
        hint = choices(attr, known) if known else "The panel has none: give it dyad_attrs."
        raise ModelError(f"unknown dyadic attribute {attr!r}. {hint}")

    def covariate(transition: Transition, tails: Nodes, heads: Nodes) -> np.ndarray:
        matrix = known[attr][transition.known_wave]
        tails, heads = transition.nodes[tails], transition.nodes[heads]
        values = matrix[tails, heads]
        uneven = ~np.isclose(values, matrix[heads, tails]) & (not setting.panel.directed)
        for at in np.flatnonzero(~np.isfinite(values) | uneven):
            labels = setting.panel.nodes
            raise DataError(
                f"edgecov({attr}) needs one finite number for {labels[tails[at]]!r} and "
                f"{labels[heads[at]]!r} in wave {transition.label!r}. "
                "Fill it in; for undirected ties the matrix must be symmetric."
            )
        return values

    return [setting.dyadic(f"edgecov({attr})", covariate)]
