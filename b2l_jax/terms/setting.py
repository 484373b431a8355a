"""What a term is told about its place in a model, and what it gives back."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.data import Panel
from b2l_jax.errors import ModelError, choices
from b2l_jax.network import ANY, MAX_DECAY, NEG, POS
from b2l_jax.runtime.arguments import flag, whole
from b2l_jax.terms.statistics import Dyadic, Statistic
from b2l_jax.terms.weights import Geometric

Nodes = Int[np.ndarray, " dyad"]
TIES_NAMES = {POS: "pos", NEG: "neg", ANY: "any"}
_TIES = {
    "pos": POS,
    "positive": POS,
    "+": POS,
    "1": POS,
    "neg": NEG,
    "negative": NEG,
    "-": NEG,
    "-1": NEG,
    "any": ANY,
}


@dataclass(frozen=True, eq=False)
class Transition:
    """One network of a component, over the nodes that it covers.

    The `lane` axis has length one, except in a forecast, where each draw has its own past.
    """

    panel: Panel
    wave: int  # the later wave's place; past the panel's end in a forecast
    nodes: Int[np.ndarray, " node"]
    past: Int[np.ndarray, "lag lane node node"]
    observed: Int[np.ndarray, "lane node node"]
    free: Bool[np.ndarray, "lane node node"]

    @property
    def known_wave(self) -> int:
        """The wave that gives the attributes: a forecast keeps the last one's."""
        return min(self.wave, len(self.panel) - 1)

    @property
    def label(self) -> Hashable:
        return self.panel.waves[self.known_wave]


Covariate = Callable[[Transition, Nodes, Nodes], Float[np.ndarray, "*lane dyad"]]


@dataclass(frozen=True)
class Column:
    """One coefficient: its statistic is `scale * (constant + the weighted sum of parts)`."""

    name: str
    parts: tuple[tuple[float, Statistic], ...] = ()
    constant: Callable[[Transition], Any] = lambda transition: 0.0  # one number, or one for each lane
    scale: Callable[[Transition], float] = lambda transition: 1.0
    offset: float | None = None  # the coefficient, where it is fixed
    decay_slot: int | None = None  # set where the "coefficient" is an estimated decay
    aliases: tuple[str, ...] = ()  # other names that a prior may use


@dataclass(frozen=True)
class Setting:
    """Where a term stands. The two lists collect the data that the sweep will take as arguments."""

    panel: Panel
    layer: str
    order: int  # how many earlier waves can be read
    ties: int  # the ties that an ordinary term counts
    wrapped: bool = False
    covariates: list[Covariate] = field(default_factory=list)
    decays: list[tuple[float, bool]] = field(default_factory=list)

    def dyadic(self, name: str, covariate: Covariate) -> Column:
        """A column that sums a covariate over the ties."""
        self.covariates.append(covariate)
        return Column(name, ((1.0, Dyadic(self.ties, len(self.covariates) - 1)),))

    def geometric(
        self,
        name: str,
        details: list[str],
        decay: Any,
        fixed: Any,
        statistic: Callable[[Geometric], Statistic],
    ) -> list[Column]:
        """A geometrically weighted column, and one for its decay if that is estimated."""
        if isinstance(decay, bool) or not isinstance(decay, Real) or not 0 <= float(decay) <= MAX_DECAY:
            raise ModelError(f"the decay must be a number from 0 to {MAX_DECAY}, such as 0.6, not {decay!r}.")
        fixed = flag("fixed", fixed)
        if not fixed and decay == 0:
            raise ModelError("an estimated decay must start above 0. Try 0.5.")
        slot = self.decay_slot(float(decay), fixed)
        label = labelled(name, f"{float(decay):g}", *details) if fixed else labelled(name, *details)
        column = Column(label, ((1.0, statistic(Geometric(slot))),))
        return [column] if fixed else [column, Column(f"decay({label})", decay_slot=slot)]

    def decay_slot(self, decay: float, fixed: bool) -> int:
        # Equal fixed decays share a slot, so that their powers are worked out once.
        if fixed and (decay, fixed) in self.decays:
            return self.decays.index((decay, fixed))
        self.decays.append((decay, fixed))
        return len(self.decays) - 1

    def need_directed(self, instead: str = "") -> None:
        if not self.panel.directed:
            raise ModelError(
                f"it needs directed ties, and this panel's are undirected. {instead or 'Leave it out.'}"
            )

    def need_undirected(self, instead: str) -> None:
        if self.panel.directed:
            raise ModelError(f"it needs undirected ties, and this panel's are directed. Use {instead}.")

    def need_signs(self, implied: int | None = None) -> None:
        """Check a term that names signs itself; `implied` is the one wrapper that agrees with it."""
        if self.layer == "interaction":
            raise ModelError(
                "it reads present signs, and an interaction formula may see past signs only. "
                "Move it to the sign formula, or use lagged('pos') or lagged('neg')."
            )
        if self.wrapped and self.ties != implied:
            raise ModelError(
                "it names its own signs, which contradict the Pos, Neg or Any around it. Unwrap it."
            )

    def need_past(self, lag: Any) -> int:
        """Check a lag, and return its position in `Transition.past`."""
        if self.order == 0:
            raise ModelError("it reads an earlier wave, and a static model has none. Use dynamics='markov'.")
        if whole("lag", lag, 1) > self.order:
            raise ModelError(
                f"it looks {lag} waves back, and the model {self.order}. Give Model order={lag}."
            )
        return int(lag) - 1


def labelled(name: str, *details: object) -> str:
    return f"{name}({', '.join(map(str, details))})" if details else name


def ties_named(argument: str, value: Any) -> int:
    if str(value).lower() not in _TIES:
        raise ModelError(f"{argument} cannot be {value!r}. {choices(value, TIES_NAMES.values())}")
    return _TIES[str(value).lower()]


def listed(value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values:
        raise ModelError("an empty list selects nothing. Give at least one value.")
    return values
