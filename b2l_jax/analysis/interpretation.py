"""Coefficients as probabilities: for one dyad described by its change statistics, or over the real dyads."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from b2l_jax.analysis.changes import step_of
from b2l_jax.analysis.imputation import completed, completed_at
from b2l_jax.analysis.posterior import interval, shuffled_draws
from b2l_jax.component.loglik import Dyads
from b2l_jax.data import Panel
from b2l_jax.data.groups import Panels, pooled
from b2l_jax.errors import ModelError, choices
from b2l_jax.model.components import Cut, coefficients, cut, designs, with_new_effects
from b2l_jax.model.model import Model
from b2l_jax.names import parts_of
from b2l_jax.network import NEG, NONE, POS
from b2l_jax.results.fit import Fit, check_fit
from b2l_jax.runtime.arguments import flag, number
from b2l_jax.runtime.seeds import generator
from b2l_jax.simulation.choice import as_sweeper, simulator_for
from b2l_jax.simulation.effects import NUM_STATES

# An average passes over every free dyad for each draw, so it takes no more draws than an interval needs.
AVERAGED_DRAWS = 500
# Where dyads are missing, it passes over so many completed panels.
NUM_COMPLETIONS = 25

Coef = Float[np.ndarray, "draw term"]
Rows = dict[tuple[str, str, str], Float[np.ndarray, " draw"]]


class Chance(NamedTuple):
    value: Float[np.ndarray, " row"]
    slopes: Float[np.ndarray, "row state"]  # in each state's log odds


def effects(
    fit: Fit | Model,
    at: Mapping[str, float] | None = None,
    *,
    average: bool = False,
    panel: Panels | None = None,
    coef: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The probability of a tie, of a positive sign given a tie, and of both, with credible intervals.

    They are conditional on the rest of the network. At `baseline` every change statistic is 0, apart from
    those that no dyad has near 0, such as that of `edges` or of a year of birth, which are at their mean. A
    term's row adds one of what the term counts, in each layer that has the term. Where coefficients vary,
    those rows are for a typical node, group and wave, and an average gives each dyad its own effects.

    Args:
        fit: A fit, or a model together with `panel` and `coef`.
        at: Change statistics by term. The row `at`, which sets them all at once, replaces the terms' rows.
        average: Give average marginal effects instead: over the real free dyads, the mean change in each
            probability as an indicator goes from 0 to 1, and for any other term the mean slope.
        panel: With a model, the data that give the terms their levels.
        coef: With a model, each component's vector, dict by term, or rows of draws.

    Returns:
        The `mean`, `2.5%` and `97.5%`, by process, term and quantity. The quantities are `tie`,
        `positive_given_tie` and `positive`, as far as the model has them. With strength,
        `level_3_given_2` is the chance that a tie of level 2 or more reaches level 3.
    """
    if flag("average", average) and at is not None:
        raise ModelError(
            "An average is taken at the real dyads' change statistics. Give at= or average=, not both."
        )
    if isinstance(fit, Model):
        if panel is None or coef is None:
            raise ModelError(
                "A model needs its data and coefficients: effects(model, panel=panel, coef={...})."
            )
        model, by_name = fit, designs(fit, data := pooled(panel))
        draws = coefficients(by_name, coef)
        if len({len(rows) for rows in draws.values()} - {1}) > 1:
            raise ModelError(
                "The components of coef have unequal numbers of rows. Give each one row for each draw."
            )
        count = max(map(len, draws.values()))
        draws = with_new_effects(by_name, draws, count, generator(0, "effects"))
        panels = completed_at(model, data, draws, NUM_COMPLETIONS if average else 1)
    else:
        check_fit(fit)
        if panel is not None or coef is not None:
            raise ModelError("A fit has its own panel and coefficients. Leave them out, or pass fit.model.")
        model, panels = fit.model, completed(fit, NUM_COMPLETIONS if average else 1, 0)
        draws = shuffled_draws(fit, AVERAGED_DRAWS, 0) if average else fit.draws
    rows = _averages(model, panels, draws) if average else _scenarios(cut(model, panels[0]), draws, at)
    index = pd.MultiIndex.from_tuples(list(rows), names=["process", "term", "quantity"])
    return pd.DataFrame([interval(values) for values in rows.values()], index)


def _process(name: str) -> str:
    return parts_of(name).process or "wave"


class Dyad:
    """One imagined free dyad of a component."""

    def __init__(self, component: Cut, coef: Coef) -> None:
        design = component.design
        self.component, self.sampler = component, simulator_for(component)
        self.coef = dict(zip(design.names, coef.T, strict=False))
        self.coef |= {column.name: np.full(len(coef), column.offset) for column in design.offsets}
        self.columns = {c.name: c for c in design.columns + design.offsets if c.decay_slot is None}
        self.steps = {name: step_of(self.sampler, column) for name, column in self.columns.items()}
        self.varying = [name for name in design.names if name in self.steps and self.steps[name].size]

    @cached_property
    def known(self) -> list[tuple[Dyads, np.ndarray, np.ndarray]]:
        return as_sweeper(self.sampler).known_dyads()

    def one_more(self, name: str) -> dict[str, Float[np.ndarray, " state"]]:
        step = self.steps.get(name)
        return {name: step.baseline + step.size * step.unit} if step else {}

    def given(self, values: Mapping[str, float]) -> dict[str, Float[np.ndarray, " state"]]:
        """With two states, a change statistic is the second's statistic less the first's."""
        own = {name: value for name, value in values.items() if name in self.steps}
        return {name: value * abs(self.steps[name].unit) for name, value in own.items()}

    def quantities(
        self, changes: Mapping[str, Float[np.ndarray, " state"]]
    ) -> dict[str, Float[np.ndarray, " draw"]]:
        log_odds = np.zeros((1, len(self.component.states)))
        for name, step in self.steps.items():
            log_odds = log_odds + np.outer(self.coef[name], changes.get(name, step.baseline))
        return {name: chance.value for name, chance in _quantities(self.component, log_odds).items()}


def _scenarios(components: Mapping[str, Cut], draws: Mapping[str, Coef], at: Any) -> Rows:
    dyads = [Dyad(component, draws[name]) for name, component in components.items()]
    given = None if at is None else _checked(at, dyads)
    rows: Rows = {}
    for process in dict.fromkeys(map(_process, components)):
        layers = [dyad for dyad in dyads if _process(dyad.component.name) == process]
        terms = dict.fromkeys(term for dyad in layers for term in dyad.varying) if given is None else ["at"]
        for label in ["baseline", *terms]:
            found: dict[str, Float[np.ndarray, " draw"]] = {}
            for dyad in layers:
                found |= dyad.quantities(dyad.given(given or {}) if label == "at" else dyad.one_more(label))
            if {"interaction", "sign"} <= {dyad.component.layer for dyad in layers}:
                found["positive"] = found["tie"] * found["positive_given_tie"]
            rows |= {(process, label, name): chance for name, chance in found.items()}
    return rows


def _checked(at: Any, dyads: list[Dyad]) -> dict[str, float]:
    """`at` by the terms' labels. A term may also go by its text in the formula, or by its bare name."""
    if not isinstance(at, Mapping):
        raise ModelError(
            f"at must be a dict of change statistics by term, such as {{'edges': 1}}, not {at!r}."
        )
    columns = [column for dyad in dyads for column in dyad.columns.values()]
    labels, checked = dict.fromkeys(column.name for column in columns), {}
    for key, value in at.items():
        found = {key} if key in labels else {column.name for column in columns if key in column.aliases}
        if len(found) != 1:
            problem = "several terms" if found else "no term of the model"
            raise ModelError(f"at names {key!r}, which is {problem}. {choices(key, sorted(found) or labels)}")
        checked[found.pop()] = number(f"at[{key!r}]", value)
    return checked


def _quantities(component: Cut, log_odds: Float[np.ndarray, "row state"]) -> dict[str, Chance]:
    """Each probability that a component gives."""
    states = np.array(component.states)

    def chance(event: np.ndarray, given: np.ndarray) -> Chance:
        kept = np.where(given, log_odds, -np.inf)
        weights = np.exp(kept - kept.max(1, keepdims=True))
        shares = weights / weights.sum(1, keepdims=True)
        value = shares @ event
        return Chance(value, shares * (event - value[:, None]))

    tied, positive, always = states != NONE, states == POS, np.ones(len(states), bool)
    if level := parts_of(component.name).level:
        return {f"level_{level}_given_{level - 1}": chance(tied, always)}
    found = {"tie": chance(tied, always)} if NONE in states else {}
    found |= {"positive_given_tie": chance(positive, tied)} if NEG in states else {}
    return found | ({"positive": chance(positive, always)} if len(states) == 3 else {})


def _averaged(dyad: Dyad, coef: Float[np.ndarray, " term"]) -> dict[tuple[str, str], float]:
    """Each term's effect on each probability, at one draw."""
    sampler, found = dyad.sampler, dict[tuple[str, str], float]()
    if sampler.design.varying:
        changes, counts, own, log_odds = _with_effects(dyad, coef)
    else:
        changes, counts = sampler.dyads_at(coef) if sampler.design.is_curved else sampler.dyads
        own, log_odds = coef[None], changes @ np.r_[coef, 1, 1]
    observed = _quantities(dyad.component, log_odds)
    for term in dyad.varying:
        place, step = sampler.design.names.index(term), dyad.steps[term]
        slope = own[:, place, None]
        if step.is_indicator:
            without = log_odds - slope * changes[..., place]
            off, on = (_quantities(dyad.component, without + slope * step.unit * count) for count in (0, 1))
            gains = {name: on[name].value - off[name].value for name in on}
        else:
            gains = {name: slope * chance.slopes @ step.unit for name, chance in observed.items()}
        found |= {(term, name): float(np.average(gain, weights=counts)) for name, gain in gains.items()}
    return found


def _with_effects(dyad: Dyad, row: Float[np.ndarray, " parameter"]) -> tuple[np.ndarray, ...]:
    """Each dyad's changes, its count, its own coefficients and its log odds."""
    sampler = as_sweeper(dyad.sampler)
    assert sampler.effects
    natural, parts = sampler.effects.natural(row[None]), []
    for place, ((changes, counts), cells, _) in enumerate(dyad.known):
        own = natural[sampler.effects.of_terms[place], 0]
        log_odds = changes @ np.r_[own, 1, 1]
        if sampler.effects.incidences:
            field = sampler.effects.incidences[place] @ natural[sampler.effects.of_nodes(place), 0]
            log_odds += field.reshape(-1, NUM_STATES)[cells][:, sampler.recipe.states]
        parts.append((changes, counts, np.tile(own, (len(cells), 1)), log_odds))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _averages(model: Model, panels: Sequence[Panel], draws: Mapping[str, Coef]) -> Rows:
    """The draws take the completed panels in turn. A single row of coefficients takes them all."""
    values = defaultdict(list)
    for place, panel in enumerate(panels):
        components = cut(model, panel)
        for name in sorted(components, key=_process):
            own = draws[name][place % len(draws[name]) :: len(panels)]
            if (dyad := Dyad(components[name], own)).sampler.num_free:
                for key, value in (item for coef in own for item in _averaged(dyad, coef).items()):
                    values[_process(name), *key].append(value)
    return {key: np.array(own) for key, own in values.items()}
