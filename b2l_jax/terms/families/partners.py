"""Shared-partner terms. All are cases of `shared_partners`, under the names of ergm and ergm.sign."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from b2l_jax.errors import ModelError, choices
from b2l_jax.network import ANY, NEG, NONE, PATH_TYPES, POS, Path, is_in
from b2l_jax.runtime.arguments import flag, whole
from b2l_jax.terms.formula import Builder, Formula, also_named, named_term, term
from b2l_jax.terms.setting import TIES_NAMES, Column, Setting, labelled, listed, ties_named
from b2l_jax.terms.weights import AtLeast, Exactly

OVER = ("edges", "dyads", "nonedges")
EVERY_STATE = (NONE, POS, NEG)


def states_in(ties: int) -> tuple[int, ...]:
    return tuple(state for state in (POS, NEG) if is_in(state, ties))


@dataclass(frozen=True)
class Counting:
    """Which dyads a shared-partner term sums over, and which paths it counts."""

    setting: Setting
    name: str
    over: str
    base: Any = None
    legs: tuple[int, int] | None = None
    type: str = "OTP"
    any_order: bool = True

    def _resolved(self) -> tuple[tuple[int, ...], Path, list[str]]:
        """The states of the dyads summed over, the path, and what the label must add."""
        setting, directed = self.setting, self.setting.panel.directed
        if self.type not in PATH_TYPES:
            raise ModelError(f"unknown type {self.type!r}. {choices(self.type, PATH_TYPES)}")
        if self.type != "OTP" or not self.any_order:
            setting.need_directed("Leave out the path's type and order.")
        base = setting.ties if self.base is None else ties_named("base", self.base)
        first, second = self.legs or (setting.ties, setting.ties)
        if first != second and ANY in (first, second):
            raise ModelError("a path's legs must both be 'any', or each be 'pos' or 'neg'.")
        if base != ANY or first != ANY:
            setting.need_signs(base if self.over != "dyads" or not self.legs else first)
        tied = states_in(base)
        states = {"edges": tied, "dyads": EVERY_STATE, "nonedges": tuple({NONE, POS, NEG} - set(tied))}
        path = Path(first, second, self.type, self.any_order and first != second)
        return states[self.over], path, [self.type] if directed and self.type != "OTP" else []

    def geometric(self, decay: float, fixed: bool, *details: str) -> list[Column]:
        base, path, extra = self._resolved()
        return self.setting.geometric(
            self.name,
            [*details, *extra],
            decay,
            fixed,
            lambda weight: self.setting.partners(base, path, weight),
        )

    def exactly(self, d: Any, *details: str) -> list[Column]:
        base, path, extra = self._resolved()
        return [
            Column(
                labelled(self.name, k, *details, *extra),
                ((1.0, self.setting.partners(base, path, Exactly(whole("d", k, 0)))),),
            )
            for k in listed(d)
        ]

    def any(self, *details: str) -> list[Column]:
        base, path, extra = self._resolved()
        statistic = self.setting.partners(base, path, AtLeast(1))
        return [Column(labelled(self.name, *details, *extra), ((1.0, statistic),))]


def _shown(base: Any) -> list[str]:
    return [] if base is None else [TIES_NAMES[ties_named("base", base)]]


@term
def shared_partners(
    setting: Setting,
    decay: float | None = None,
    fixed: bool = True,
    *,
    d: Any = None,
    over: str = "edges",
    base: Any = None,
    path: Any = None,
    type: str = "OTP",
    any_order: bool = True,
) -> list[Column]:
    """The general term. Give `decay` for a geometric weight, or `d` to count dyads with that many partners.

    `over` is `'edges'` for the ties of the sign `base`, `'nonedges'` for all other dyads, or `'dyads'`.
    `path` gives the signs of the two legs, such as `c('pos', 'neg')`. Both default to the ties that an
    ordinary term counts. With directed ties, `any_order=False` wants the legs in the order given.
    """
    if (decay is None) == (d is None):
        raise ModelError("give either a decay or d, the numbers of partners to count.")
    if over not in OVER:
        raise ModelError(f"over cannot be {over!r}. {choices(over, OVER)}")
    if over == "dyads" and base is not None:
        raise ModelError("over='dyads' takes every dyad, whatever its sign. Leave out base.")
    signs = [ties_named("path", sign) for sign in listed(path)] if path is not None else []
    if len(signs) > 2:
        raise ModelError("a path has two legs. Give one sign for both, or two.")
    legs = (signs[0], signs[-1]) if signs else None
    counting = Counting(setting, "shared_partners", over, base, legs, type, flag("any_order", any_order))
    details = [over, *_shown(base)]
    if legs:
        details.append("-".join(TIES_NAMES[sign] for sign in legs))
    if not any_order:
        details.append("in order")
    return counting.exactly(d, *details) if decay is None else counting.geometric(decay, fixed, *details)


# What the parts of a name mean: its first letter after "gw", its last letter, and its suffix.
_DYADS = {"e": "ties", "d": "dyads", "n": "dyads without a tie"}
_SIGNED_DYADS = {
    "e": "ties of the sign `base`",
    "d": "dyads",
    "n": "dyads that are not ties of the sign `base`",
}
_LEGS = {
    "p": (None, "shared partners"),
    "f": ((POS, POS), "shared friends (nodes positive to both ends)"),
    "e": ((NEG, NEG), "shared enemies (nodes negative to both ends)"),
    "m": ((POS, NEG), "mixed partners (nodes positive to one end and negative to the other)"),
}
_TIES_OF_SIGN = {"pos": "positive ties", "neg": "negative ties"}


def _case(name: str) -> Callable[..., Formula]:
    """The term that a name such as `gwesf_pos` spells: weight, dyads summed over, kind of partner, base."""
    stem, _, sign = name.removeprefix("gw").partition("_")
    over = next(over for over in OVER if over[0] == stem[0])
    legs, partners = _LEGS[stem[-1]]

    def counting(setting: Setting, base: Any, type: str) -> Counting:
        return Counting(setting, name, over, sign or base, legs, type)

    # A builder's signature becomes the term's, so each set of arguments needs one.
    def weighted(setting: Setting, decay: float, fixed: bool = True, type: str = "OTP") -> list[Column]:
        return counting(setting, None, type).geometric(decay, fixed)

    def weighted_on(
        setting: Setting, decay: float, fixed: bool = True, base: Any = None, type: str = "OTP"
    ) -> list[Column]:
        return counting(setting, base, type).geometric(decay, fixed, *_shown(base))

    def counted(setting: Setting, d: Any, type: str = "OTP") -> list[Column]:
        return counting(setting, None, type).exactly(d)

    def counted_on(setting: Setting, d: Any, base: Any = None, type: str = "OTP") -> list[Column]:
        return counting(setting, base, type).exactly(d, *_shown(base))

    takes_base = bool(legs) and over != "dyads" and not sign
    is_weighted = name.startswith("gw")
    builders: list[Builder] = [weighted, weighted_on] if is_weighted else [counted, counted_on]
    builder = builders[takes_base]

    dyads = _TIES_OF_SIGN[sign] if sign else (_SIGNED_DYADS if legs else _DYADS)[stem[0]]
    if is_weighted:
        definition = f"The sum over {dyads} of the geometric weight of their {partners}."
    else:
        definition = f"For each number in `d`, the number of {dyads} with that many {partners}."
    return named_term(name, builder, definition, "sign and joint formulas" if legs else "")


esp, dsp, nsp, gwesp, gwdsp, gwnsp = map(_case, ["esp", "dsp", "nsp", "gwesp", "gwdsp", "gwnsp"])
gwesf_pos, gwesf_neg, gwese_pos, gwese_neg = map(_case, ["gwesf_pos", "gwesf_neg", "gwese_pos", "gwese_neg"])
esf, dsf, nsf, gwesf, gwdsf, gwnsf = map(_case, ["esf", "dsf", "nsf", "gwesf", "gwdsf", "gwnsf"])
ese, dse, nse, gwese, gwdse, gwnse = map(_case, ["ese", "dse", "nse", "gwese", "gwdse", "gwnse"])
esm, gwesm = map(_case, ["esm", "gwesm"])
for _maker in (esp, dsp, nsp, gwesp, gwdsp, gwnsp):
    also_named(_maker, f"d{_maker.__name__}")


@term
def CF(setting: Setting, type: str = "OTP", base: Any = None) -> list[Column]:
    """The number of ties of the sign `base` whose ends have at least one friend in common.

    Applies to: sign and joint formulas.
    """
    return Counting(setting, "CF", "edges", base, (POS, POS), type).any(*_shown(base))


@term
def CE(setting: Setting, type: str = "OTP", base: Any = None) -> list[Column]:
    """The number of ties of the sign `base` whose ends have at least one enemy in common.

    Applies to: sign and joint formulas.
    """
    return Counting(setting, "CE", "edges", base, (NEG, NEG), type).any(*_shown(base))
