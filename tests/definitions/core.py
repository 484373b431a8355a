"""The definitions of terms for `tests/exact.py`, in plain NumPy. They share no code with the library."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

KINDS = {"pos": lambda y: y > 0, "neg": lambda y: y < 0, "any": lambda y: y != 0}


@dataclass(frozen=True)
class Scene:
    """What a term reads. `y` may have leading axes."""

    y: np.ndarray
    kind: str  # the ties that an ordinary term counts
    directed: bool
    past: list  # the latest wave first
    wave: int
    nodes: np.ndarray
    node_attrs: dict  # over all the panel's nodes
    dyad_attrs: dict
    earlier_attrs: dict  # the nodes' attributes in the wave before

    def ties(self, kind=None):
        return KINDS[kind or self.kind](self.y).astype(float)

    def total(self, values):
        """The sum over dyads, each counted once."""
        return (values * (1 - np.eye(len(self.nodes)))).sum((-2, -1)) / (1 if self.directed else 2)

    def weighted(self, weights):
        return self.total(self.ties() * weights)

    def values(self, attr):
        return np.array(self.node_attrs[attr])[self.nodes]

    def levels(self, attr):
        return sorted(set(self.node_attrs[attr]) - {None})

    def was(self, lag, kind=None):
        return KINDS[kind or self.kind](self.past[lag - 1])


class Offset(NamedTuple):
    log_weight: np.ndarray


class Terms:
    """A function from a scene to a list of columns. Calling it gives it arguments."""

    def __init__(self, columns):
        self.columns = columns

    def __call__(self, *args, **kwargs):
        return Terms(lambda s: self.columns(s, *args, **kwargs))

    def __add__(self, other):
        return Terms(lambda s: self.columns(s) + other.columns(s))

    def __mul__(self, other):
        def products(s):
            return [s.weighted(a * b) for b in other.covariates(s) for a in self.covariates(s)]

        return self + other + Terms(products)

    def covariates(self, s):
        """For terms that sum over ties: what each column counts on the networks of a single tie."""
        size = len(s.nodes)
        single = np.eye(size**2).reshape(size, size, size, size) * (-1 if s.kind == "neg" else 1)
        return self.columns(replace(s, y=single if s.directed else single + single.mT))


def each(value):
    return list(value) if isinstance(value, list | tuple) else [value]


def geometric(count, decay):
    return np.exp(decay) * (1 - (1 - np.exp(-decay)) ** count)


def tallies(count, decay, d):
    return [geometric(count, decay)] if d is None else [count == k for k in each(d)]


def two_paths(first, second, type):
    """How many nodes k join i to j, by ergm's five types: OTP is i->k->j, OSP is i->k<-j, and so on."""
    if type == "RTP":
        return (first * first.mT) @ (second * second.mT)
    if type == "ITP":
        return (second @ first).mT
    return {"OTP": first, "OSP": first, "ISP": first.mT}[type] @ (second.mT if type == "OSP" else second)


def shared_partners(
    s, decay=None, fixed=True, *, d=None, over="edges", base=None, path=None, type="OTP", any_order=True
):
    legs = each(path or s.kind)
    first, second = s.ties(legs[0]), s.ties(legs[-1])
    count = two_paths(first, second, type)
    if any_order and legs[0] != legs[-1]:
        count = count + two_paths(second, first, type)
    where = {"edges": s.ties(base), "nonedges": 1 - s.ties(base), "dyads": 1}[over]
    return [s.total(where * tally) for tally in tallies(count, decay, d)]


def triangles(s, *sides):
    """Triangles whose sides are of these kinds, in any order. Directed: transitive plus cyclic triples."""
    found = 0
    for order in set(itertools.permutations(sides)):
        ij, jk, ik = map(s.ties, order)
        transitive, cyclic = ((ij @ jk * last).sum((-2, -1)) for last in (ik, ik.mT))
        found = found + (transitive + cyclic / 3 if s.directed else transitive / 6)
    return [found]


def nodematch(s, attr, diff=False, levels=None):
    masks = [s.values(attr) == level for level in each(levels or s.levels(attr))]
    counts = [s.weighted(np.outer(mask, mask)) for mask in masks]
    return counts if diff else [sum(counts)]


def nodemix(s, attr):
    """The mixing matrix, column by column, without its first cell."""
    masks = [s.values(attr) == level for level in s.levels(attr)]
    cells = [np.outer(a, b) for j, b in enumerate(masks) for i, a in enumerate(masks) if s.directed or i <= j]
    return [s.weighted(cell if s.directed else cell | cell.T) for cell in cells[1:]]


def at_ends(s, values, ends):
    return s.weighted(("o" in ends) * 1.0 * values[:, None] + ("i" in ends) * 1.0 * values)


def factor(ends, s, attr, levels=None):
    return [at_ends(s, s.values(attr) == level, ends) for level in each(levels or s.levels(attr)[1:])]


def timecov(s, formula=None, values=None, start=None):
    place = s.wave - len(s.past)
    scale = values[place] if values else place if start is None else s.wave >= start
    return [scale * column for column in (formula or Terms(DEFINITIONS["edges"])).columns(s)]


def offset(s, formula, value):
    columns = formula.columns(s)
    return [Offset(v * c) for v, c in zip(np.broadcast_to(value, len(columns)), columns, strict=True)]


def end_terms(way):
    return {
        f"node{way}factor": partial(factor, way or "io"),
        f"node{way}cov": lambda s, attr: [at_ends(s, s.values(attr), way or "io")],
    }


def partner_terms():
    """ergm.sign's names: edgewise, dyadwise or non-edgewise shared partners, friends, enemies or mixed."""

    def counted(s, d, **kwargs):
        return shared_partners(s, d=d, **kwargs)

    found = {}
    paths = {"p": None, "f": "pos", "e": "neg", "m": ("pos", "neg")}
    for over, (letter, path) in itertools.product(["edges", "dyads", "nonedges"], paths.items()):
        found[f"{over[0]}s{letter}"] = partial(counted, over=over, path=path)
        found[f"gw{over[0]}s{letter}"] = partial(shared_partners, over=over, path=path)
    for name, base in itertools.product(["gwesf", "gwese"], ["pos", "neg"]):
        found[f"{name}_{base}"] = partial(found[name], base=base)
    return found


DEFINITIONS = {
    **end_terms(""),
    **end_terms("i"),
    **end_terms("o"),
    **partner_terms(),
    **{term.__name__: term for term in [shared_partners, nodematch, nodemix, timecov, offset]},
    "edges": lambda s: [s.weighted(1)],
    "absdiff": lambda s, attr, pow=1: [s.weighted(abs(s.values(attr)[:, None] - s.values(attr)) ** pow)],
    "edgecov": lambda s, attr: [s.weighted(s.dyad_attrs[attr][np.ix_(s.nodes, s.nodes)])],
    "sender": lambda s, nodes: [at_ends(s, s.nodes == node, "o") for node in each(nodes)],
    "receiver": lambda s, nodes: [at_ends(s, s.nodes == node, "i") for node in each(nodes)],
    "isolates": lambda s: [(s.ties().sum(-1) + s.ties().sum(-2) == 0).sum(-1)],
    "mutual_mixed": lambda s: [s.total(s.ties("pos") * s.ties("neg").mT)],
    "triangle_ppp": lambda s: triangles(s, "pos", "pos", "pos"),
    "triangle_ppn": lambda s: triangles(s, "pos", "pos", "neg"),
    "triangle_pnn": lambda s: triangles(s, "pos", "neg", "neg"),
    "triangle_nnn": lambda s: triangles(s, "neg", "neg", "neg"),
    "lagged": lambda s, sign, lag=1: [s.weighted(s.was(lag, sign))],
    "stability": lambda s, lag=1: [s.total(s.ties() == s.was(lag))],
    "change": lambda s, lag=1: [s.total(s.ties() != s.was(lag))],
    "delrecip": lambda s, sign=None, lag=1: [s.weighted(s.was(lag, sign).T)],
    "Pos": lambda s, formula: formula.columns(replace(s, kind="pos")),
    "Neg": lambda s, formula: formula.columns(replace(s, kind="neg")),
    "Any": lambda s, formula: formula.columns(replace(s, kind="any")),
}
