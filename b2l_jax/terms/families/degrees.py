"""Terms of the nodes' degrees."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from b2l_jax.errors import ModelError
from b2l_jax.network import MAX_DECAY
from b2l_jax.runtime.arguments import flag, number, whole
from b2l_jax.terms.formula import Formula, also_named, named_term, term
from b2l_jax.terms.language.levels import Factor, matched
from b2l_jax.terms.setting import Column, Setting, labelled, listed
from b2l_jax.terms.statistics import Degrees
from b2l_jax.terms.weights import AtLeast, Choose, Exactly, Geometric, Power, Weight

Weights = list[tuple[float, Weight]]
Maker = Callable[..., Formula]


def _split(setting: Setting, by: Any, homophily: Any, levels: Any) -> list[tuple[Setting, list[str]]]:
    """The settings that `by` asks for, each with what its label adds."""
    if flag("homophily", homophily):
        if by is None or levels is not None:
            raise ModelError(
                "homophily takes by=, and no levels. For some levels, use F(term, nodematch(by, levels=...))."
            )
        return [(own, [f"same {label}"]) for own, (label,) in matched(setting, by)]
    if by is None:
        return matched(setting, None, levels=levels)
    factor = Factor.of(setting, by)
    return [
        (setting.counting(factor.codes == at), [factor.label(at)]) for at in factor.choose(setting, levels)
    ]


def _ranges(from_: Any, to: Any) -> dict[str, Weights]:
    lows, highs = listed(from_), listed(to)
    size = max(len(lows), len(highs))
    if {len(lows), len(highs)} - {1, size}:
        raise ModelError("from and to differ in length. Give one number for either, or as many for both.")
    found: dict[str, Weights] = {}
    for low, high in zip(lows * (size // len(lows)), highs * (size // len(highs)), strict=True):
        weights: Weights = [(1.0, AtLeast(whole("from", low, 0)))]
        if high == math.inf:
            found[f"{low}+"] = weights
        else:
            found[f"{low} to {high}"] = [*weights, (-1.0, AtLeast(whole("to", high, low + 1)))]
    return found


@dataclass(frozen=True)
class Way:
    """A kind of degree, and its terms."""

    prefix: str  # as in ergm's names
    nodes: str
    ties: str
    place: str

    def _checked(self, setting: Setting, pattern: str) -> Setting:
        plain = pattern.format("k" if pattern == "{}star" else "")
        if self.prefix in ("i", "o"):
            setting.need_directed(f"Use {plain}.")
        else:
            setting.need_undirected(f"{pattern.format('i')} or {pattern.format('o')}")
        return setting.mode(int(self.prefix[1])) if self.prefix.startswith("b") else setting

    def _statistic(self, setting: Setting, weight: Weight) -> Degrees:
        return setting.degrees(weight, sent=self.prefix != "i", received=self.prefix != "o")

    def columns(
        self, name: str, settings: list[tuple[Setting, list[str]]], weights: dict[str, Weights]
    ) -> list[Column]:
        return [
            Column(
                labelled(name, *filter(None, [label, *details])),
                tuple((factor, self._statistic(own, weight)) for factor, weight in parts),
            )
            for own, details in settings
            for label, parts in weights.items()
        ]

    def _split(
        self, setting: Setting, pattern: str, by: Any, homophily: Any, levels: Any
    ) -> list[tuple[Setting, list[str]]]:
        # Like nodes may be of different modes, so they are matched before a mode is taken.
        if homophily is True:
            return [(self._checked(own, pattern), more) for own, more in _split(setting, by, True, levels)]
        return _split(self._checked(setting, pattern), by, homophily, levels)

    def degree(self) -> Maker:
        name = f"{self.prefix}degree"

        def build(
            setting: Setting, d: Any, by: Any = None, homophily: bool = False, levels: Any = None
        ) -> list[Column]:
            weights: dict[str, Weights] = {str(k): [(1.0, Exactly(whole("d", k, 0)))] for k in listed(d)}
            return self.columns(name, self._split(setting, "{}degree", by, homophily, levels), weights)

        return named_term(
            name,
            build,
            f"For each number in `d`, the number of {self.nodes} with that many {self.ties}.",
            self.place,
        )

    def degrange(self) -> Maker:
        name = f"{self.prefix}degrange"

        def build(
            setting: Setting,
            from_: Any,
            to: Any = math.inf,
            by: Any = None,
            homophily: bool = False,
            levels: Any = None,
        ) -> list[Column]:
            return self.columns(
                name, self._split(setting, "{}degrange", by, homophily, levels), _ranges(from_, to)
            )

        definition = f"The number of {self.nodes} with at least `from` {self.ties}, and fewer than `to`."
        return named_term(name, build, definition, self.place)

    def concurrent(self) -> Maker:
        name = f"{self.prefix}concurrent"

        def build(setting: Setting, by: Any = None, levels: Any = None) -> list[Column]:
            settings = self._split(setting, "{}degrange(2)", by, False, levels)
            return self.columns(name, settings, {"": [(1.0, AtLeast(2))]})

        return named_term(name, build, f"The number of {self.nodes} with two or more ties.", self.place)

    def star(self) -> Maker:
        name = f"{self.prefix or 'k'}star"

        def build(setting: Setting, k: Any, attr: Any = None) -> list[Column]:
            settings = [(self._checked(own, "{}star"), more) for own, more in matched(setting, attr)]
            return self.columns(
                name, settings, {str(n): [(1.0, Choose(whole("k", n, 1)))] for n in listed(k)}
            )

        definition = (
            f"For each number in `k`, the sum over {self.nodes} of the ways to pick that many {self.ties}."
        )
        return named_term(name, build, definition, self.place)

    def power(self) -> Maker:
        def build(setting: Setting) -> list[Column]:
            settings = [(self._checked(setting, "{}degree1.5"), list[str]())]
            return self.columns(f"{self.prefix}degree1.5", settings, {"": [(1.0, Power(1.5))]})

        definition = f"The sum over nodes of the number of {self.ties}, to the power 1.5."
        return named_term(f"{self.prefix}degree1_5", build, definition, self.place)

    def geometric(self) -> Maker:
        name = f"gw{self.prefix}degree"

        def build(
            setting: Setting, decay: float, fixed: bool = True, attr: Any = None, *, levels: Any = None
        ) -> list[Column]:
            return [
                column
                for own, details in self._split(setting, "gw{}degree", attr, False, levels)
                for column in own.geometric(name, details, decay, fixed, partial(self._statistic, own))
            ]

        definition = f"The sum over {self.nodes} of the geometric weight of the number of {self.ties}."
        return named_term(name, build, definition, self.place)


_UNDIRECTED = Way("", "nodes", "ties", "undirected ties")
_ONE_MODE = [
    _UNDIRECTED,
    Way("i", "nodes", "ties received", "directed ties"),
    Way("o", "nodes", "ties sent", "directed ties"),
]
_TWO_MODES = [
    Way("b1", "nodes of the first mode", "ties", "two modes"),
    Way("b2", "nodes of the second mode", "ties", "two modes"),
]
_WAYS = _ONE_MODE + _TWO_MODES

degree, idegree, odegree, b1degree, b2degree = map(Way.degree, _WAYS)
degrange, idegrange, odegrange, b1degrange, b2degrange = map(Way.degrange, _WAYS)
concurrent, b1concurrent, b2concurrent = map(Way.concurrent, [_UNDIRECTED, *_TWO_MODES])
kstar, istar, ostar, b1star, b2star = map(Way.star, _WAYS)
degree1_5, idegree1_5, odegree1_5 = map(Way.power, _ONE_MODE)
gwdegree, gwidegree, gwodegree, gwb1degree, gwb2degree = map(Way.geometric, _WAYS)
also_named(b1degrange, "b1mindegree")
also_named(b2degrange, "b2mindegree")


@term
def isolates(setting: Setting) -> list[Column]:
    """The number of nodes with no tie."""
    return [Column("isolates", ((1.0, setting.degrees(Exactly(0))),))]


@term
def concurrentties(setting: Setting, by: Any = None, levels: Any = None) -> list[Column]:
    """The sum over nodes of their ties beyond the first.

    Applies to: undirected ties.
    """
    setting.need_undirected("idegrange or odegrange")
    weights: Weights = [(1.0, Choose(1)), (-1.0, AtLeast(1))]
    return _UNDIRECTED.columns("concurrentties", _split(setting, by, False, levels), {"": weights})


@term
def altkstar(setting: Setting, lambda_: float, fixed: bool = True) -> list[Column]:
    """The alternating k-stars of Snijders et al. (2006), for a fixed `lambda` of 1 or more.

    Beside `edges` it gives the same model as `gwdegree(log(lambda))`.

    Applies to: undirected ties.
    """
    setting.need_undirected("gwidegree or gwodegree")
    if not flag("fixed", fixed):
        raise ModelError("lambda cannot be estimated. Write fixed=TRUE, or use gwdegree(0.5, fixed=FALSE).")
    if not 1 <= number("lambda", lambda_) <= math.exp(MAX_DECAY):
        raise ModelError(f"lambda must be from 1 to exp({MAX_DECAY}), such as 2, not {lambda_!r}.")
    geometric = Geometric(setting.decay_slot(math.log(lambda_), fixed=True))
    weights: Weights = [(lambda_, Choose(1)), (-lambda_, geometric)]
    return _UNDIRECTED.columns("altkstar", [(setting, [])], {f"{lambda_:g}": weights})
