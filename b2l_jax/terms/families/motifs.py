"""Triangles and mutual pairs."""

from b2l_jax.network import NEG, POS, Path
from b2l_jax.terms.families.partners import states_in
from b2l_jax.terms.formula import term
from b2l_jax.terms.setting import Column, Setting
from b2l_jax.terms.statistics import Partners, Reciprocity
from b2l_jax.terms.weights import Choose


def _triangles(setting: Setting, name: str, odd: int, pair: int) -> list[Column]:
    """Triangles with one side in `odd` and two in `pair`."""

    def closing(base: int, path: Path) -> Partners:
        return Partners(states_in(base), path, Choose(1))

    # Three like sides can each be the base of a triangle or a cycle; a transitive triple has one base.
    share = 1 / 3 if odd == pair else 1.0
    if not setting.panel.directed:
        return [Column(name, ((share, closing(odd, Path(pair, pair))),))]
    parts = [(1.0, closing(odd, Path(pair, pair))), (share, closing(odd, Path(pair, pair, "ITP")))]
    if odd != pair:
        parts.append((1.0, closing(pair, Path(POS, NEG, any_order=True))))
    return [Column(name, tuple(parts))]


def _signed(setting: Setting, name: str, odd: int, pair: int) -> list[Column]:
    setting.need_signs(odd if odd == pair else None)
    return _triangles(setting, name, odd, pair)


@term
def triangle(setting: Setting) -> list[Column]:
    """The number of triangles. With directed ties, the transitive triples plus the cyclic ones."""
    return _triangles(setting, "triangle", setting.ties, setting.ties)


@term
def triangle_ppp(setting: Setting) -> list[Column]:
    """The number of triangles of three positive ties.

    Applies to: sign and joint formulas.
    """
    return _signed(setting, "triangle_ppp", POS, POS)


@term
def triangle_ppn(setting: Setting) -> list[Column]:
    """The number of triangles of two positive ties and a negative one.

    Applies to: sign and joint formulas.
    """
    return _signed(setting, "triangle_ppn", NEG, POS)


@term
def triangle_pnn(setting: Setting) -> list[Column]:
    """The number of triangles of a positive tie and two negative ones.

    Applies to: sign and joint formulas.
    """
    return _signed(setting, "triangle_pnn", POS, NEG)


@term
def triangle_nnn(setting: Setting) -> list[Column]:
    """The number of triangles of three negative ties.

    Applies to: sign and joint formulas.
    """
    return _signed(setting, "triangle_nnn", NEG, NEG)


@term
def mutual(setting: Setting) -> list[Column]:
    """The number of pairs with a tie each way. `Pos(mutual)` and `Neg(mutual)` count them by sign.

    Applies to: directed ties.
    """
    setting.need_directed()
    # Each pair is counted from both of its ties.
    return [Column("mutual", ((0.5, Reciprocity(setting.ties, setting.ties)),))]


@term
def mutual_mixed(setting: Setting) -> list[Column]:
    """The number of pairs with a positive tie one way and a negative tie the other.

    Applies to: sign and joint formulas, with directed ties.
    """
    setting.need_directed()
    setting.need_signs()
    return [Column("mutual_mixed", ((1.0, Reciprocity(POS, NEG)),))]
