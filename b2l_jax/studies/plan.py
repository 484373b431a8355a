"""What a study simulates and fits, checked before anything compiles."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from b2l_jax.analysis.future import Outlook
from b2l_jax.analysis.levels import reads_strength
from b2l_jax.data import Panel
from b2l_jax.data.codes import UNKNOWN
from b2l_jax.data.groups import Panels, each, pooled
from b2l_jax.errors import DataError, ModelError, choices
from b2l_jax.inference.methods import Options, checked_options
from b2l_jax.model.components import coefficients, designs, lags, movable, refuse_varying
from b2l_jax.model.gaps import check_missing
from b2l_jax.model.given_priors import resolve
from b2l_jax.model.model import Model
from b2l_jax.model.priors import FLAT
from b2l_jax.model.strength import of_strength
from b2l_jax.names import CURVED_METHODS, METHODS, VARYING_METHODS
from b2l_jax.runtime.arguments import number, whole
from b2l_jax.runtime.seeds import generator

MLE, FROM_PRIOR, UNNAMED = "mle", "prior", "default"
FIT_KEYS = (
    "model",
    "prior",
    "method",
    "num_chains",
    "num_warmup",
    "num_samples",
    "aux_sweeps",
    "thin",
    "missing",
)


@dataclass(frozen=True, eq=False)
class Estimator:
    """One way to fit a panel. Maximum likelihood has no options."""

    model: Model
    prior: Any
    options: Options | None
    missing: str


@dataclass(frozen=True, eq=False)
class Scenario:
    """One setting of a study: how its panels come about, and how each is fitted."""

    name: str
    seed: int
    model: Model
    coef: Mapping[str, Any] | None  # None draws them from the prior
    prior: Any
    steps: int
    estimators: dict[str, Estimator]
    # Whether the fits' default prior follows numeric covariates. One that gives the truth cannot: it comes
    # before the data.
    scales_prior: bool
    # The shares of the respondents, and of the other dyads, that are missing in each wave.
    silent: float
    unseen: float

    def draw_seed(self, replicate: int, purpose: str) -> int:
        return int(_generator(self.seed, self.name, replicate, purpose).integers(2**63))

    def observed(self, simulated: Panels, replicate: int) -> Panels:
        """The waves that are fitted, with their gaps."""
        rng, count = _generator(self.seed, self.name, replicate, "gaps"), lags(self.model) + self.steps
        return each(simulated, lambda panel: self._with_gaps(panel[-count:], rng))

    def _with_gaps(self, panel: Panel, rng: np.random.Generator) -> Panel:
        """An undirected dyad is lost only if both its ends are silent."""
        if not (self.silent or self.unseen):
            return panel
        codes = panel.codes.copy()
        for wave, (own, present) in enumerate(zip(codes, panel.present, strict=True)):
            nodes, is_silent = np.flatnonzero(present), np.zeros_like(present)
            is_silent[rng.choice(nodes, round(self.silent * len(nodes)), replace=False)] = True
            lost = rng.random(own.shape) < self.unseen
            lost = (
                lost | is_silent[:, None]
                if panel.directed
                else np.triu(lost) | np.triu(lost).T | np.outer(is_silent, is_silent)
            )
            own[lost & movable(panel, wave, np.arange(len(own)))] = UNKNOWN
        levels = None if panel.strength is None else panel.strength * (codes != UNKNOWN)
        return replace(panel, codes=codes, strength=levels)

    def truth(self, start: Panels, replicate: int) -> dict[str, dict[str, float]]:
        """The coefficients and any sds behind one replicate, by component and term."""
        by_name = designs(self.model, pooled(start))
        values: dict[str, Float[np.ndarray, " term"]] = {}
        if self.coef is None:
            rng = _generator(self.seed, self.name, replicate, "coef")
            for prior in resolve(self.prior, by_name):
                drawn = prior.draws(1, rng)[0]
                for name, at in prior.slices.items():
                    sds = [own.quantile(rng.random()) for own in prior.sds]
                    # Under LKJ(2), half of one plus a correlation has the distribution Beta(2, 2).
                    values[name] = np.r_[
                        drawn[at], sds, 2 * rng.beta(2, 2, len(by_name[name].varying.pairs)) - 1
                    ]
        else:
            for name, rows in coefficients(by_name, self.coef).items():
                if len(rows) != 1:
                    raise ModelError(
                        f"coef[{name!r}] has {len(rows)} rows. Give one, and vary it in settings=."
                    )
                values[name] = rows[0]
        return {
            name: dict(zip(by_name[name].reported, values[name].tolist(), strict=True)) for name in by_name
        }


# Each setting, with the panel that each of its replicates starts from.
Starts = dict[Scenario, list[Panels]]


def _generator(seed: int, setting: str, replicate: int, purpose: str) -> np.random.Generator:
    return generator(seed, "study", setting, str(replicate), purpose)


def make_plan(shared: dict[str, Any], settings: Any, fits: Any, num_replicates: int, seed: int) -> Starts:
    """The plan of a study. `shared` holds the arguments that a setting may replace."""
    whole("num_replicates", num_replicates, 1)
    if isinstance(fits, Mapping):
        fits = {name: {"model": entry} if isinstance(entry, Model) else entry for name, entry in fits.items()}
    fits, plan = _entries("fits", fits, FIT_KEYS), {}
    for name, changes in _entries("settings", settings, tuple(shared)).items():
        with _naming("setting", name):
            given = shared | changes
            scenario = _scenario(name, seed, given, fits)
            plan[scenario] = _starts(scenario, given["panel"], num_replicates)
            _check(scenario, plan[scenario][0])
    return plan


@contextmanager
def _naming(kind: str, name: str) -> Iterator[None]:
    try:
        yield
    except (ModelError, DataError) as error:
        if name == UNNAMED:
            raise
        raise type(error)(f"In the {kind} {name!r}: {error}") from None


def _entries(argument: str, given: Any, keys: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    if given is None:
        return {UNNAMED: {}}
    if not isinstance(given, Mapping) or not given:
        raise ModelError(f"{argument}= must be a dict with at least one entry. Give each entry a name.")
    for name, entry in given.items():
        if not isinstance(name, str):
            raise ModelError(f"The names in {argument}= must be strings. Write {str(name)!r}.")
        if not isinstance(entry, Mapping):
            raise ModelError(f"{argument}[{name!r}] must be a dict with some of the keys {', '.join(keys)}.")
        for key in entry:
            if key not in keys:
                raise ModelError(f"{argument}[{name!r}] cannot set {key!r}. {choices(key, keys)}")
    return {name: dict(entry) for name, entry in given.items()}


def _scenario(name: str, seed: int, given: dict[str, Any], fits: dict[str, dict[str, Any]]) -> Scenario:
    model, coef, prior = given["model"], given["coef"], given["prior"]
    if not isinstance(model, Model):
        raise ModelError(f"model= must be a Model, not {type(model).__name__}. Make one with b2l.Model(...).")
    if model.dynamics == "static" and any("timecov(" in str(own) for own in model.formulas.values()):
        raise ModelError(
            "A static model with timecov cannot generate a study, as it would count time from the starting "
            "wave, which is not fitted. Use dynamics='markov' with the same formulas."
        )
    if any(taper.centre is None for taper in model.tapers.values()):
        raise ModelError(
            "A tapered model can generate a study only around a fixed centre. Give it taper_centre=."
        )
    if isinstance(coef, str) and coef == FROM_PRIOR:
        if prior is None:
            raise ModelError(
                "The default prior is so wide that its networks are empty or full. Give a narrower prior=."
            )
        coef = None
    elif not isinstance(coef, Mapping):
        raise ModelError(f"coef= must be a dict by component, or {FROM_PRIOR!r} to draw them, not {coef!r}.")
    estimators = {}
    for label, entry in fits.items():
        with _naming("fit", label):
            estimators[label] = _estimator(model, prior, entry)
    shares = [number(key, given[key]) for key in ("silent", "unseen")]
    if not all(0 <= share < 1 for share in shares):
        raise ModelError("silent= and unseen= are shares. Give each a number from 0 to below 1, such as 0.2.")
    return Scenario(
        name,
        seed,
        model,
        coef,
        prior,
        whole("steps", given["steps"], 1),
        estimators,
        coef is not None,
        *shares,
    )


def _estimator(model: Model, prior: Any, entry: dict[str, Any]) -> Estimator:
    model, method = entry.get("model", model), entry.get("method", "auto")
    if method not in (*METHODS, MLE):
        raise ModelError(f"Unknown method {method!r}. {choices(method, (*METHODS, MLE))}")
    check_missing(missing := entry.get("missing", "integrate"))
    if method != MLE:
        options = {key: value for key, value in entry.items() if key not in ("model", "prior", "missing")}
        return Estimator(model, entry.get("prior", prior), checked_options(**options), missing)
    if unused := [key for key in entry if key not in ("model", "method", "missing")]:
        raise ModelError(f"method={MLE!r} takes no {' or '.join(unused)}. Leave that out.")
    return Estimator(model, FLAT, None, missing)


def _starts(scenario: Scenario, given: Any, count: int) -> list[Panels]:
    def last_waves(panel: Any) -> Panels:
        if not isinstance(pooled(panel), Panel):
            raise ModelError(
                "panel= must be a Panel or a dict of them, or a function that returns one; it gave a "
                f"{type(panel).__name__}. Wrap matrices in b2l.Panel.from_arrays."
            )
        # Earlier transitions did not come from the true coefficients, so they must not be fitted.
        return each(panel, lambda own: own[-max(lags(scenario.model), 1) :])

    if not callable(given):
        return [last_waves(given)] * count
    return [last_waves(given(_generator(scenario.seed, scenario.name, at, "panel"))) for at in range(count)]


def _check(scenario: Scenario, given: Panels) -> None:
    """Raise now what would otherwise fail every replicate."""
    start = pooled(given)
    future = Outlook.at(scenario.model, start, scenario.truth(start, 0), scenario.steps, 0, 1).futures()[0]
    loses_levels = bool(start.cuts) and not future.stepper.of_strength
    num_waves = lags(scenario.model) + scenario.steps
    for label, estimator in scenario.estimators.items():
        with _naming("fit", label):
            by_name = designs(estimator.model, start)
            if loses_levels and (
                of_strength(by_name) or reads_strength(by_name, start, lags(estimator.model))
            ):
                raise ModelError(
                    "The fit needs levels of strength, and model= draws none. Give it strength=."
                )
            priors = resolve(estimator.prior, by_name)
            method = estimator.options.method if estimator.options else MLE
            if method not in CURVED_METHODS and any(prior.is_decay.any() for prior in priors):
                raise ModelError(f"method={method!r} cannot estimate a decay. Fix it, or use 'auto'.")
            if method not in VARYING_METHODS:
                refuse_varying(by_name, f"method={method!r}", "Use the default method")
            if num_waves <= lags(estimator.model):
                raise ModelError(
                    f"The model needs {lags(estimator.model) + 1} waves, and a simulated panel has "
                    f"{num_waves}. Raise steps=."
                )
