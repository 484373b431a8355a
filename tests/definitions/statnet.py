"""The definitions of statnet's further terms and operators, by listing the nodes that each one counts."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import comb

from tests.definitions import core
from tests.definitions.core import each, geometric, two_paths


def seeing(s, mask):
    return replace(s, y=s.y * (mask != 0))


def alike(s, attr):
    return s if attr is None else seeing(s, s.values(attr)[:, None] == s.values(attr))


def in_mode(s, way):
    return s.values("mode") == int(way[1]) if way.startswith("b") else np.ones(len(s.nodes), bool)


def tuples(s, size):
    """For each place, the node there in every ordered choice of distinct nodes."""
    return np.array(list(itertools.permutations(range(len(s.nodes)), size))).T


def cycles(s, kinds):
    """Closed walks through distinct nodes whose ties are of these kinds in turn."""
    nodes = tuples(s, len(kinds))
    steps = zip(kinds, nodes, np.roll(nodes, -1, 0), strict=True)
    return np.prod([s.ties(kind)[..., a, b] for kind, a, b in steps], 0).sum(-1)


def cycle4_signs(s, signs):
    def count(pattern):
        forms = {(way * 2)[at : at + 4] for way in (pattern, pattern[::-1]) for at in range(4)}
        return sum(cycles(s, [{"p": "pos", "n": "neg"}[sign] for sign in form]) for form in forms) / 8

    return list(map(count, each(signs)))


# A directed triad's type shows in its nodes' numbers of ties sent and received, as "sent received" digits.
TRIADS = {
    "003": "00 00 00", "012": "10 01 00", "102": "11 11 00", "021D": "20 01 01",
    "021U": "02 10 10", "021C": "10 11 01", "111D": "11 12 10", "111U": "11 21 01",
    "030T": "20 11 02", "030C": "11 11 11", "201": "22 11 11", "120D": "20 12 12",
    "120U": "02 21 21", "120C": "21 11 12", "210": "22 21 12", "300": "22 22 22",
}  # fmt: skip


def triadcensus(s, levels=None):
    nodes = np.array(list(itertools.combinations(range(len(s.nodes)), 3)))
    triads = s.ties()[..., nodes[:, :, None], nodes[:, None, :]]
    if not s.directed:
        return [(triads.sum((-2, -1)) == 2 * ties).sum(-1) for ties in each(levels or [1, 2, 3])]
    digits = np.sort(10 * triads.sum(-1) + triads.sum(-2), -1)
    wanted = [sorted(map(int, TRIADS[name].split())) for name in each(levels or list(TRIADS)[1:])]
    return [(digits == own).all(-1).sum(-1) for own in wanted]


def degree_terms(way):
    def summed(s, weights, by=None, homophily=False):
        degrees = alike(s, by if homophily else None).ties().sum(-2 if way == "i" else -1)
        groups = [True] if by is None or homophily else [s.values(by) == level for level in s.levels(by)]
        return [(weight(degrees) * group * in_mode(s, way)).sum(-1) for group in groups for weight in weights]

    return {
        f"{way}degree": lambda s, d, **by: summed(s, [partial(np.equal, k) for k in each(d)], **by),
        f"{way}degrange": lambda s, low, to=np.inf, **by: summed(s, [lambda d: (low <= d) & (d < to)], **by),
        f"{way}concurrent": lambda s, **by: summed(s, [lambda d: d >= 2], **by),
        f"{way}concurrentties": lambda s: summed(s, [lambda d: np.maximum(d - 1, 0)]),
        f"{way}degree1_5": lambda s: summed(s, [lambda d: d**1.5]),
        f"{way or 'k'}star": lambda s, k, attr=None: summed(
            alike(s, attr), [partial(comb, k=size) for size in each(k)]
        ),
        f"gw{way}degree": lambda s, decay, fixed=True, attr=None: summed(
            s, [partial(geometric, decay=decay)], attr
        ),
    }


def mode_terms(way):
    def over_pairs(s, weight, where=True):
        return s.total(np.outer(*[in_mode(s, way)] * 2) * where * weight(s.ties() @ s.ties()))

    def ends(s, values):
        return core.at_ends(s, values * in_mode(s, way), "io")

    def twostar(s, attr):
        masks = [s.values(attr) == level for level in s.levels(attr)]
        pairs = [np.outer(a, b) | np.outer(b, a) for j, b in enumerate(masks) for a in masks[: j + 1]]
        through = [s.ties() * (mask & in_mode(s, way)) @ s.ties() for mask in masks]
        return [s.total(pair * count) for pair in pairs for count in through]

    return {
        f"{way}cov": lambda s, attr: [ends(s, s.values(attr))],
        f"{way}factor": lambda s, attr: [ends(s, s.values(attr) == level) for level in s.levels(attr)[1:]],
        f"{way}sociality": lambda s, nodes: [ends(s, s.nodes == node) for node in each(nodes)],
        f"{way}dsp": lambda s, d: [over_pairs(s, partial(np.equal, k)) for k in each(d)],
        f"gw{way}dsp": lambda s, decay: [over_pairs(s, partial(geometric, decay=decay))],
        f"{way}nodematch": lambda s, attr, alpha=1: [
            over_pairs(s, lambda count: count**alpha, s.values(attr)[:, None] == s.values(attr))
        ],
        f"{way}twostar": twostar,
    }


def closed(type, s, attr=None, weight=lambda count: count):
    s = alike(s, attr)
    return [s.weighted(weight(two_paths(s.ties(), s.ties(), type)))]


def mutual(s, same=None, by=None):
    pairs = alike(s, same).ties() * s.ties().mT
    if by is None:
        return [s.total(pairs) / 2]
    return [s.total(pairs * (s.values(by) == level)) for level in s.levels(by)]


def memory(s, type="stability", lag=1):
    was, now = s.was(lag), s.ties() != 0
    counted = {
        "stability": was == now,
        "autoregression": was & now,
        "innovation": ~was & now,
        "loss": was & ~now,
    }
    return [s.total(counted[type])]


def delnodematch(s, attr):
    before = np.array(s.earlier_attrs[attr])[s.nodes]
    return [s.weighted(before[:, None] == before)]


def subgraph(s, formula, attrs):
    """`attrs` is "~name", of an attribute that is true or false."""
    kept = np.flatnonzero(s.values(attrs.removeprefix("~")))
    past = [wave[np.ix_(kept, kept)] for wave in s.past]
    return formula.columns(replace(s, y=s.y[..., kept[:, None], kept], nodes=s.nodes[kept], past=past))


def gaps(s, attr):
    return s.values(attr)[:, None] - s.values(attr)


def absdiffcat(s, attr):
    found = sorted({abs(a - b) for a, b in itertools.combinations(s.levels(attr), 2)})
    return [s.weighted(abs(gaps(s, attr)) == gap) for gap in found]


def altkstar(s, ratio):
    degrees = s.ties().sum(-1)
    return [sum((-1 / ratio) ** (k - 2) * comb(degrees, k).sum(-1) for k in range(2, len(s.nodes)))]


def common(kind, s, base=None):
    return [s.total(s.ties(base) * (s.ties(kind) @ s.ties(kind) > 0))]


DEFINITIONS = {
    **{name: own for way in ["", "i", "o", "b1", "b2"] for name, own in degree_terms(way).items()},
    **mode_terms("b1"),
    **mode_terms("b2"),
    **{own.__name__: own for own in [triadcensus, cycle4_signs, mutual, memory, delnodematch, absdiffcat]},
    "altkstar": altkstar,
    "density": lambda s: [s.weighted(1) / s.total(1)],
    "meandeg": lambda s: [s.ties().sum(-1).mean(-1)],
    "sociality": lambda s, nodes: [core.at_ends(s, s.nodes == node, "io") for node in each(nodes)],
    "mm": core.nodemix,
    "smalldiff": lambda s, attr, cutoff: [s.weighted(abs(gaps(s, attr)) <= cutoff)],
    "diff": lambda s, attr: [s.weighted(gaps(s, attr))],
    "triangle": lambda s, attr=None: core.triangles(alike(s, attr), None, None, None),
    "ttriple": partial(closed, "OTP"),
    "ctriple": lambda s: [cycles(s, [None] * 3) / 3],
    "transitiveties": partial(closed, "OTP", weight=np.sign),
    "cyclicalties": partial(closed, "ITP", weight=np.sign),
    "twopath": lambda s: [s.total(s.ties() @ s.ties())],
    "intransitive": lambda s: [s.total(s.ties() @ s.ties() * (1 - s.ties()))],
    "asymmetric": lambda s: [s.weighted(1 - s.ties().mT)],
    "balance": lambda s: [sum(triadcensus(s, ["102", "300"] if s.directed else [1, 3]))],
    "simmelian": partial(triadcensus, levels="300"),
    "nearsimmelian": partial(triadcensus, levels="210"),
    "opentriad": partial(triadcensus, levels=2),
    "cycle": lambda s, k: [cycles(s, [None] * n) / n / (1 if s.directed else 2) for n in each(k)],
    "cycle4_balanced": lambda s: [sum(cycle4_signs(s, ["pppp", "ppnn", "pnpn", "nnnn"]))],
    "cycle4_unbalanced": lambda s: [sum(cycle4_signs(s, ["pppn", "pnnn"]))],
    "CF": partial(common, "pos"),
    "CE": partial(common, "neg"),
    "F": lambda s, formula, filter: formula.columns(seeing(s, *filter.covariates(s))),
    "NodematchFilter": lambda s, formula, attr: formula.columns(alike(s, attr)),
    "S": subgraph,
    "Diss": lambda s, formula: [-column for column in formula.columns(s)],
    "Sum": lambda s, formulas, label: list(map(sum, zip(*(own.columns(s) for own in formulas), strict=True))),
}
