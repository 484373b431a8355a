"""Coefficients that vary by node, by group or over time, and where a row of parameters holds them.

A *row* is one draw of all that a component's likelihood or prior depends on. It has the coefficients first,
then the sds and the correlations, and last the effects. All but the effects are *reported*.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from b2l_jax.data.groups import within
from b2l_jax.errors import ModelError
from b2l_jax.names import DRIFT, OF_NODES, OVER_TIME
from b2l_jax.network import is_in
from b2l_jax.terms.setting import Column, Setting, Transition, unscaled

Rows = Float[np.ndarray, "draw parameter"]


class Effect(NamedTuple):
    """One term that varies in one way."""

    by: str
    term: str
    column: int  # Of its coefficient. For an effect of nodes, the ties that it favours.
    sd: int  # This and the next are places in a row.
    at: slice

    @property
    def num_values(self) -> int:
        return self.at.stop - self.at.start

    @property
    def label(self) -> str:
        return f"{DRIFT}({self.term})" if self.by == DRIFT else f"{self.term} | {self.by}"


class Pair(NamedTuple):
    """A node's effects as a sender and as a receiver, which are correlated."""

    sender: Effect
    receiver: Effect
    correlation: int

    @property
    def label(self) -> str:
        return f"{self.sender.term} | sender, receiver"


def spelling(label: Any) -> str:
    """One text for `(1 | node)`, `sd(edges|node)` and the like."""
    bare = re.sub(r"^(sd|cor)?\((.*)\)$", r"\2", "".join(str(label).split()))
    return re.sub(r"^1\|", "edges|", bare).replace(f"{DRIFT}(1)", f"{DRIFT}(edges)")


def _column_of(column: Column, fixed: Sequence[Column], states: tuple[int, ...]) -> int:
    if column.offset is not None:
        raise ModelError(f"{column.name} cannot vary, as an offset is fixed. Take it out of offset().")
    if column.varies in OF_NODES:
        if column.scale is not unscaled or not np.ptp(1 * is_in(np.array(states), column.ties)):
            raise ModelError(f"{column.name} cannot vary by {column.varies}. Write (1 | {column.varies}).")
        return column.ties
    names = [own.name for own in fixed]
    if column.name not in names:
        raise ModelError(
            f"{column.name} varies around a coefficient that the formula lacks. Add it as a term of its own."
        )
    return names.index(column.name)


class Varying:
    """It is false if nothing varies. A drift's effects are its steps, each for a time of average length."""

    def __init__(
        self, fixed: Sequence[Column], columns: Sequence[Column], setting: Setting, states: tuple[int, ...]
    ) -> None:
        self.timeline, self.num_terms, self.states = setting.panel._timeline, len(fixed), states
        later = self.timeline.later_waves(setting.order) if columns else []
        self.stages = np.unique(self.timeline.stage_of[later])  # Those that have a transition into them.
        self.first_nodes = np.cumsum([0, *map(len, self.timeline.nodes)])
        if columns and any(column.decay_slot is not None for column in fixed):
            raise ModelError("an estimated decay cannot stand beside varying terms. Leave out fixed=False.")
        if not self.timeline.groups and any(column.varies == "group" for column in columns):
            raise ModelError("a term varies by group, and the data are one panel. Give a dict of panels.")
        ways = {(column.name, column.varies) for column in columns}
        paired = [own.name for own in columns if own.varies == "sender" and (own.name, "receiver") in ways]
        self.num_reported = self.size = len(fixed) + len(columns) + len(paired)
        self.effects: list[Effect] = []
        for sd, column in enumerate(columns, len(fixed)):
            count = max(self.num_levels(column.varies) - (column.varies == DRIFT), 0)
            at = slice(self.size, self.size + count)
            self.effects.append(Effect(column.varies, column.name, _column_of(column, fixed, states), sd, at))
            self.size = at.stop
        found = {(effect.term, effect.by): effect for effect in self.effects}
        if len(found) < len(columns):
            raise ModelError("a term varies twice in the same way. Keep one.")
        self.pairs = [
            Pair(found[term, "sender"], found[term, "receiver"], place)
            for place, term in enumerate(paired, len(fixed) + len(columns))
        ]
        self.names = [f"sd({own.label})" for own in self.effects] + [
            f"cor({own.label})" for own in self.pairs
        ]

    def __bool__(self) -> bool:
        return bool(self.effects)

    def of(self, *ways: str) -> list[Effect]:
        return [effect for effect in self.effects if effect.by in ways]

    def num_levels(self, by: str) -> int:
        if by in OF_NODES:
            return int(self.first_nodes[-1])
        return len(self.stages) if by in OVER_TIME else len(self.timeline.groups)

    def levels(self, by: str) -> Sequence[Hashable]:
        """The labels of the nodes, groups or waves."""
        line = self.timeline
        if by in OVER_TIME:
            return [line.stages[at] for at in self.stages]
        if by not in OF_NODES or not line.groups:
            return line.nodes[0] if by in OF_NODES else line.groups
        return [
            within(group, node) for group, own in zip(line.groups, line.nodes, strict=True) for node in own
        ]

    def groups_of(self, effect: Effect) -> Int[np.ndarray, " level"]:
        """The group that each of an effect's values belongs to; or -1, where all groups share it."""
        if effect.by in OVER_TIME:
            return np.full(effect.num_values, -1)
        counts = np.diff(self.first_nodes) if effect.by in OF_NODES else 1
        return np.repeat(np.arange(len(self.timeline.nodes)), counts)

    def basis(self, effect: Effect) -> Float[np.ndarray, "stage value"]:
        """From the values of an effect over time, to how far its coefficient is from the average at each."""
        if effect.by != DRIFT or not len(self.stages):
            return np.eye(len(self.stages))
        intervals = np.diff(self.timeline.stage_times[self.stages])
        walks = np.tri(len(self.stages), len(intervals), -1) * np.sqrt(
            intervals * len(intervals) / intervals.sum()
        )
        return walks - walks.mean(0)

    def deviations(self, effect: Effect, rows: Rows) -> Float[np.ndarray, "draw level"]:
        return rows[:, effect.at] @ self.basis(effect).T if effect.by in OVER_TIME else rows[:, effect.at]

    def expansion(self, transition: Transition) -> Any:
        """A sparse matrix from a row to a transition's coefficients, and then to each effect of its nodes.

        A wave that is yet to come has no effect of time in a row.
        """
        from scipy import sparse

        size, group = self.num_terms, int(self.timeline.group_of[transition.known_wave])
        entries = [(np.arange(size), np.arange(size), np.ones(size))]
        for effect in self.effects:
            if effect.by in OF_NODES:
                count = len(transition.nodes)
                places = effect.at.start + self.first_nodes[group] + transition.nodes
                entries.append((size + np.arange(count), places, np.ones(count)))
                size += count
            elif effect.by not in OVER_TIME:
                entries.append((np.array([effect.column]), np.array([effect.at.start + group]), np.ones(1)))
            elif transition.wave == transition.known_wave:
                weights = self.basis(effect)[np.searchsorted(self.stages, transition.stage)]
                (places,) = np.nonzero(weights)
                entries.append(
                    (np.full(len(places), effect.column), effect.at.start + places, weights[places])
                )
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (size, self.size))

    def check_estimable(self, name: str) -> None:
        """Refuse an effect that a fit could not tell from the coefficient itself."""
        for effect in self.effects:
            if not self.num_terms:
                raise ModelError(
                    f"In {name}, {effect.label} stands beside offsets alone. Estimate edges too."
                )
            if self.num_levels(effect.by) < 2:
                what = "transitions" if effect.by in OVER_TIME else "groups"
                raise ModelError(f"In {name}, {effect.label} needs at least two {what}. Leave it out.")

    def check_reported(self, rows: Rows) -> None:
        sds, correlations = np.split(rows[:, self.num_terms : self.num_reported], [len(self.effects)], 1)
        if (sds < 0).any() or (abs(correlations) > 1).any():
            raise ModelError("An sd must be 0 or more, and a correlation must lie between -1 and 1.")

    def with_new_effects(self, reported: Rows, rng: np.random.Generator) -> Rows:
        """Whole rows, with effects that are drawn from their distribution given the sds."""
        rows = np.c_[
            reported[:, : self.num_reported],
            rng.standard_normal((len(reported), self.size - self.num_reported)),
        ]
        for sender, receiver, place in self.pairs:
            correlation = rows[:, [place]]
            rows[:, receiver.at] *= np.sqrt(1 - correlation**2)
            rows[:, receiver.at] += correlation * rows[:, sender.at]
        for effect in self.effects:
            rows[:, effect.at] *= rows[:, [effect.sd]]
        return rows

    def log_prob(self, rows: Rows) -> Float[np.ndarray, " draw"]:
        """Of the effects given their sds and correlations, up to a constant. Those must be possible."""
        standard, total = rows.copy(), np.zeros(len(rows))
        for effect in self.effects:
            standard[:, effect.at] /= rows[:, [effect.sd]]
            total -= effect.num_values * np.log(rows[:, effect.sd])
        for sender, receiver, place in self.pairs:
            rest = np.sqrt(1 - rows[:, [place]] ** 2)
            standard[:, receiver.at] -= rows[:, [place]] * standard[:, sender.at]
            standard[:, receiver.at] /= rest
            total -= receiver.num_values * np.log(rest[:, 0])
        return total - (standard[:, self.num_reported :] ** 2).sum(1) / 2

    def ahead(
        self, rows: Rows, stages: Int[np.ndarray, " stage"], is_fitted: bool, rng: np.random.Generator
    ) -> dict[int, Rows]:
        """What the effects of time add to a row's coefficients in new waves at these stages, in rising order.

        A fitted drift goes on from where it ended. Any other is centred, as the coefficient is its average.
        """
        shifts = np.zeros((len(rows), len(stages), self.num_terms))
        is_known = np.isin(stages, self.stages) & is_fitted
        for effect in self.of(*OVER_TIME):
            new = rows[:, [effect.sd]] * rng.standard_normal(shifts.shape[:2]) * ~is_known
            if effect.by == DRIFT:
                new = new.cumsum(1) - (0 if is_fitted else new.cumsum(1).mean(1, keepdims=True))
            if is_fitted:
                nearest = self.deviations(effect, rows)[
                    :, np.searchsorted(self.stages, stages).clip(max=len(self.stages) - 1)
                ]
                new = np.where(is_known, nearest, new + nearest * (effect.by == DRIFT))
            shifts[..., effect.column] += new
        return dict(zip(stages.tolist(), shifts.swapaxes(0, 1), strict=True))
