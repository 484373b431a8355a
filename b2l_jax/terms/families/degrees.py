"""Terms of the nodes' degrees."""

from typing import Any

from b2l_jax.network import Star
from b2l_jax.runtime.arguments import whole
from b2l_jax.terms.formula import term
from b2l_jax.terms.setting import Column, Setting, listed
from b2l_jax.terms.statistics import Degrees
from b2l_jax.terms.weights import Choose, Exactly


def _star(setting: Setting, pattern: str, way: str) -> Star:
    """The degree that a term counts. `way` is ergm's letter: "i", "o", or none for undirected ties."""
    plain = pattern.format("k" if pattern == "{}star" else "")
    if way:
        setting.need_directed(f"Use {plain}.")
    else:
        setting.need_undirected(f"{pattern.format('i')} or {pattern.format('o')}")
    return Star(setting.ties, sent=way != "i", received=way != "o")


def _exactly(setting: Setting, way: str, d: Any) -> list[Column]:
    star = _star(setting, "{}degree", way)
    return [
        Column(f"{way}degree({k})", ((1.0, Degrees(star, Exactly(whole("d", k, 0)))),)) for k in listed(d)
    ]


def _stars(setting: Setting, way: str, sizes: Any) -> list[Column]:
    star = _star(setting, "{}star", way)
    return [
        Column(f"{way or 'k'}star({k})", ((1.0, Degrees(star, Choose(whole("k", k, 1)))),))
        for k in listed(sizes)
    ]


def _geometric(setting: Setting, way: str, decay: float, fixed: bool) -> list[Column]:
    star = _star(setting, "gw{}degree", way)
    return setting.geometric(f"gw{way}degree", [], decay, fixed, lambda weight: Degrees(star, weight))


@term
def degree(setting: Setting, d: Any) -> list[Column]:
    """For each number in `d`, the number of nodes with that many ties.

    Applies to: undirected ties.
    """
    return _exactly(setting, "", d)


@term
def idegree(setting: Setting, d: Any) -> list[Column]:
    """For each number in `d`, the number of nodes that receive that many ties.

    Applies to: directed ties.
    """
    return _exactly(setting, "i", d)


@term
def odegree(setting: Setting, d: Any) -> list[Column]:
    """For each number in `d`, the number of nodes that send that many ties.

    Applies to: directed ties.
    """
    return _exactly(setting, "o", d)


@term
def isolates(setting: Setting) -> list[Column]:
    """The number of nodes with no tie."""
    return [Column("isolates", ((1.0, Degrees(Star(setting.ties), Exactly(0))),))]


@term
def kstar(setting: Setting, k: Any) -> list[Column]:
    """For each number in `k`, the number of sets of that many ties that meet in one node.

    Applies to: undirected ties.
    """
    return _stars(setting, "", k)


@term
def istar(setting: Setting, k: Any) -> list[Column]:
    """As `kstar`, for ties that one node receives.

    Applies to: directed ties.
    """
    return _stars(setting, "i", k)


@term
def ostar(setting: Setting, k: Any) -> list[Column]:
    """As `kstar`, for ties that one node sends.

    Applies to: directed ties.
    """
    return _stars(setting, "o", k)


@term
def gwdegree(setting: Setting, decay: float, fixed: bool = True) -> list[Column]:
    """The sum over nodes of the geometric weight of the degree.

    Applies to: undirected ties.
    """
    return _geometric(setting, "", decay, fixed)


@term
def gwidegree(setting: Setting, decay: float, fixed: bool = True) -> list[Column]:
    """The sum over nodes of the geometric weight of the number of ties received.

    Applies to: directed ties.
    """
    return _geometric(setting, "i", decay, fixed)


@term
def gwodegree(setting: Setting, decay: float, fixed: bool = True) -> list[Column]:
    """The sum over nodes of the geometric weight of the number of ties sent.

    Applies to: directed ties.
    """
    return _geometric(setting, "o", decay, fixed)
