"""Cutting a panel into the independent components of a model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.data import Panel
from b2l_jax.data.codes import UNKNOWN
from b2l_jax.errors import DataError, ModelError, choices
from b2l_jax.model.constraints.barred import without_barred
from b2l_jax.model.constraints.degrees import bounds_of, check_degrees
from b2l_jax.model.constraints.dyads import constrained
from b2l_jax.model.design import STATES, Design
from b2l_jax.model.model import Model, on_levels
from b2l_jax.model.strength import in_layer, with_filled_levels
from b2l_jax.model.varying import Rows, spelling
from b2l_jax.names import STRENGTH, parts_of
from b2l_jax.network import ANY, NEG, POS
from b2l_jax.terms.setting import Setting, Transition

# The layers that decide where the ties are. The others are conditional on that.
TIE_LAYERS = ("interaction", "joint")

Signs = Int[np.ndarray, "*lane node node"]
Mask = Bool[np.ndarray, "*lane node node"]


@dataclass(frozen=True, eq=False)
class Cut:
    """One component as it is cut from a panel: its networks, their free dyads, and the terms."""

    name: str
    design: Design
    transitions: tuple[Transition, ...]
    directed: bool
    # A taper's centre, where these networks are not the data that it came from.
    centre: Float[np.ndarray, " term"] | None = None

    @property
    def layer(self) -> str:
        return self.name.partition("_")[0]

    @property
    def states(self) -> tuple[int, ...]:
        return STATES[self.layer]

    @property
    def given(self) -> "Cut | None":
        """The same component given what was observed, so that only its missing dyads are free."""
        if all(each.missing is None for each in self.transitions):
            return None
        own = (replace(each, free=each.free & ~each.known, missing=None) for each in self.transitions)
        return replace(self, transitions=tuple(own))

    @property
    def labels(self) -> list[Hashable]:
        """Each transition's later wave."""
        return [transition.label for transition in self.transitions]


def view(name: str, before: Signs, after: Signs, convention: str = "paper") -> tuple[Signs, Mask]:
    """The network that a component observes in a transition, and the dyads that are free in it."""
    layer, _, process = name.partition("_")
    old, new = before != 0, after != 0
    if layer == "sign" and convention == "bstergm":
        combine = np.logical_or if process == "formation" else np.logical_and
        tied = combine(old, new)
        return (tied * np.where(combine(before > 0, after > 0), 1, -1)).astype(np.int8), tied
    if process == "formation":
        network, free = np.where(old, before, after), ~old
    elif process == "persistence":
        network, free = after * old, old
    else:
        network, free = after, np.ones_like(new)
    free = free & ~np.eye(new.shape[-1], dtype=bool)
    return abs(network) if layer == "interaction" else network, free & new if layer == "sign" else free


def filled(panel: Panel) -> Int[np.ndarray, "wave node node"]:
    """The waves, with each missing entry taken from its latest earlier observation, or else 0."""
    waves = panel.codes.copy()
    for place, wave in enumerate(waves):
        np.copyto(wave, 0 if panel._timeline.is_first(place) else waves[place - 1], where=wave == UNKNOWN)
        if panel.unsigned is not None:  # A tie of unknown sign is at least a tie.
            wave[panel.unsigned[place] & (wave == 0)] = 1
    return waves


def lags(model: Model) -> int:
    return 0 if model.dynamics == "static" else model.order


def _seen_by(name: str, panel: Panel) -> Panel:
    """A tie of unknown sign is known to the interaction layer, and missing to the others."""
    if panel.unsigned is None or not name.startswith(TIE_LAYERS):
        return panel
    if name.startswith("joint"):
        raise ModelError(
            "joint= cannot take a tie whose sign is not known. Model the layers apart, with interaction= "
            "and sign=."
        )
    return replace(panel, codes=np.where(panel.unsigned, np.int8(1), panel.codes))


def _covered(model: Model, panel: Panel, wave: int) -> tuple[Int[np.ndarray, " node"], Mask]:
    """The nodes of the transition into `wave`, and the dyads among them that both its ends observe."""
    nodes = nodes_of(panel, wave, lags(model))
    ends = panel.codes[wave - min(lags(model), 1) : wave + 1]
    return nodes, (ends[:, nodes[:, None], nodes] != UNKNOWN).all(0)


def movable(panel: Panel, wave: int, nodes: Int[np.ndarray, " node"]) -> Mask:
    """The dyads among `nodes` that are not structural in a wave."""
    return ~(panel._fixed_in(wave)[np.ix_(nodes, nodes)] | np.eye(len(nodes), dtype=bool))


def designs(model: Model, panel: Panel) -> dict[str, Design]:
    for given, kind, hint in [
        (model, Model, "b2l.Model(...)"),
        (panel, Panel, "b2l.read_panel or Panel.from_arrays"),
    ]:
        if not isinstance(given, kind):
            raise ModelError(f"Expected a {kind.__name__}, not {type(given).__name__}. Make one with {hint}.")
    model, found = on_levels(model, panel), {}
    for name, formula in model.formulas.items():
        layer, level, _ = parts_of(name)
        try:
            setting = Setting(panel, layer, lags(model), POS if NEG in STATES[layer] else ANY, level=level)
            constraints = model.constraints if layer in TIE_LAYERS else None
            found[name] = Design(formula, setting, model.tapers.get(name), constraints)
        except ModelError as error:
            raise ModelError(f"In {name}, {error}") from None
    return found


def under_constraints(model: Model, panel: Panel) -> Panel:
    """The panel, checked against the model's constraints, and with the dyads that they hold as structural."""
    panel = constrained(panel, model.constraints)
    check_degrees(panel, bounds_of(model.constraints), lags(model))
    return panel


def nodes_of(panel: Panel, wave: int, order: int) -> Int[np.ndarray, " node"]:
    """Those of the transition into a wave, which are present in all its waves."""
    return np.flatnonzero(panel.present[wave - order : wave + 1].all(0))


def whole_transition(
    panel: Panel, waves: Int[np.ndarray, "lane wave node node"], wave: int, order: int
) -> Transition:
    """The transition into a wave, before it is cut into components. `waves` has each sign times its level."""
    nodes = nodes_of(panel, wave, order)
    weights = waves[:, wave - order : wave + 1, nodes[:, None], nodes].swapaxes(0, 1)[::-1]
    recent = np.sign(weights) if panel.cuts else weights
    moving = movable(panel, wave, nodes)[None]
    return Transition(panel, wave, nodes, recent[1:], recent[0], moving).with_weights(weights)


def seen_in(name: str, whole: Transition, convention: str = "paper") -> Transition:
    """What one component observes of a whole transition, with the dyads that are free in it."""
    if name.startswith(STRENGTH):
        return in_layer(name, whole)
    network, free = view(
        name, whole.past[0] if len(whole.past) else whole.observed, whole.observed, convention
    )
    return replace(whole, observed=network, free=free & whole.free)


def cut(
    model: Model, panel: Panel, integrate: bool = False, completed: Signs | None = None
) -> dict[str, Cut]:
    """Each component. Missing dyads are held as in `completed`, which has any levels, or else as filled.

    With `integrate`, those of a transition's later wave are free, and marked, wherever dyads are dependent.
    """
    by_name, order = designs(model, panel), lags(model)
    if not (later := panel._timeline.later_waves(order)):
        had = "no group has so many in a row" if panel._timeline.groups else f"the panel has {len(panel)}"
        raise DataError(
            f"This model needs at least {order + 1} waves, and {had}. "
            f"Add waves, or use {'a lower order' if order > 1 else 'dynamics=' + repr('static')}."
        )
    panel = under_constraints(model, panel)
    waves = with_filled_levels(panel, filled(panel)) if completed is None else completed
    seen = {name: _seen_by(name, panel) for name in by_name}
    transitions: dict[str, list[Transition]] = {name: [] for name in by_name}
    for wave in later:
        whole = whole_transition(panel, waves[None], wave, order)
        nodes, (moving,) = whole.nodes, whole.free
        for name, found in transitions.items():
            known = moving & _covered(model, seen[name], wave)[1]
            gaps = moving & (seen[name].codes[wave, nodes[:, None], nodes] == UNKNOWN)
            own = seen_in(name, whole, model.convention)
            transition, free = replace(own, free=own.free & known), own.free
            if integrate and not by_name[name].is_dyad_independent and (free & gaps).any():
                transition = replace(transition, free=free & (known | gaps), missing=free & gaps)
            found.append(without_barred(name, by_name[name], STATES[name.partition("_")[0]], transition))
    return {name: Cut(name, by_name[name], tuple(transitions[name]), panel.directed) for name in by_name}


def left_out(model: Model, panel: Panel, integrate: bool) -> dict[str, int]:
    """How many nodes (absent from part of a transition) and dyads (missing) go unmodelled, in all."""
    counts = {"nodes": 0, "dyads": 0}
    for wave in panel._timeline.later_waves(lags(model)):
        nodes, known = _covered(model, panel, wave)
        counts["nodes"] += int(panel.present[wave - lags(model) : wave + 1].any(0).sum()) - len(nodes)
        if integrate:  # A dyad counts even if it was missing before.
            known = panel.codes[wave, nodes[:, None], nodes] != UNKNOWN
        counts["dyads"] += int((~known).sum()) // (1 if panel.directed else 2)
    return counts


def coefficients(by_name: Mapping[str, Design], coef: Any) -> dict[str, Float[np.ndarray, "draw term"]]:
    """A user's coefficients, checked, and after them any sds and correlations.

    Each component has a vector, a dict by term, or a row for each draw.
    """
    if not isinstance(coef, Mapping):
        raise ModelError(
            f"coef must be a dict of vectors with the keys {list(by_name)}, not {type(coef).__name__}."
        )
    for name in coef:
        if name not in by_name:
            raise ModelError(f"coef names {name!r}, which is not in the model. {choices(name, by_name)}")
    checked = {}
    for name, design in by_name.items():
        given = coef.get(name, None if design.names else [])
        if hasattr(given, "keys"):
            spelled = {spelling(label): label for label in design.varying.names}
            labels = {spelled.get(spelling(key), key): key for key in given.keys()}  # noqa: SIM118 (a Series)
            if set(labels) == set(design.reported):
                given = np.transpose([given[labels[term]] for term in design.reported])
        try:
            values = np.atleast_2d(np.asarray(given, float))
        except (TypeError, ValueError):
            values = np.full((1, 1), np.nan)
        if values.ndim != 2 or values.shape[1] != len(design.reported) or not np.isfinite(values).all():
            raise ModelError(
                f"coef[{name!r}] must hold {len(design.reported)} finite numbers, "
                f"for {', '.join(design.reported)}; it is {given!r}."
            )
        if (values[:, np.flatnonzero(design.is_decay)] < 0).any():
            raise ModelError(f"coef[{name!r}] has a negative decay. Decays are 0 or more.")
        design.varying.check_reported(values)
        checked[name] = values
    return checked


def with_new_effects(
    by_name: Mapping[str, Design], coef: Mapping[str, Rows], count: int, rng: np.random.Generator
) -> dict[str, Rows]:
    """Whole rows from `coefficients`. Where those vary, each of so many draws has effects of its own."""

    def whole(design: Design, rows: Rows) -> Rows:
        own = np.broadcast_to(rows, (count if len(rows) == 1 else len(rows), rows.shape[1]))
        return design.varying.with_new_effects(own, rng) if design.varying else rows

    return {name: whole(design, coef[name]) for name, design in by_name.items()}


def refuse_varying(
    by_name: Mapping[str, Design], what: str, instead: str = "Use b2l.fit with its default method"
) -> None:
    for name, design in by_name.items():
        if design.varying:
            raise ModelError(
                f"{name} has varying coefficients ({design.varying.effects[0].label}), which {what} cannot "
                f"take. {instead}, or leave those terms out."
            )
