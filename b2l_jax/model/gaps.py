"""How each component of a model treats a panel's missing dyads."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from b2l_jax.data import Panel
from b2l_jax.data.codes import UNKNOWN
from b2l_jax.errors import B2LWarning, DataError, ModelError, choices
from b2l_jax.model.components import Cut, cut, designs, filled, lags, under_constraints
from b2l_jax.model.constraints.degrees import bounds_of, check_degrees
from b2l_jax.model.model import Model
from b2l_jax.names import MISSING


def gaps_of(panel: Panel) -> Bool[np.ndarray, "wave node node"]:
    """The missing dyads among the nodes that are present."""
    return (panel.codes == UNKNOWN) & panel.present[:, :, None] & panel.present[:, None]


def _covariates(component: Cut) -> list[np.ndarray]:
    """On the dyads that count: the free ones, and for dependent terms the ties too."""
    found = []
    for each in component.transitions:
        counted = each.free[0] | (each.observed[0] != 0) & (not component.design.is_dyad_independent)
        found += [covariate(each, *np.nonzero(counted)) for covariate in component.design.covariates]
    return found


def _fingerprint(component: Cut) -> list[np.ndarray]:
    """All that a component's likelihood rests on."""
    design, parts = component.design, _covariates(component)
    for each in component.transitions:
        parts.append(each.free)
        if design.taper and design.taper.centre is None:
            parts.append(each.observed)
        elif not design.is_dyad_independent:
            parts.append(each.observed * (each.known | ~each.free))
    return parts


def needing_imputation(model: Model, panel: Panel) -> list[str]:
    """The components whose likelihood changes with gaps that it does not sum over.

    Those are gaps of an earlier wave, missing ties under a layer of signs, and any under a taper's centre.
    """
    panel = under_constraints(model, panel)
    gaps, waves = gaps_of(panel), filled(panel)
    if not gaps.any():
        return []
    tied = panel._unsigned_mask()
    first, *others = (
        {
            name: _fingerprint(own)
            for name, own in cut(
                model, panel, True, np.where(gaps, np.where(tied, sign or 1, sign), waves)
            ).items()
            if own.design.names
        }
        for sign in np.array([0, 1, -1], np.int8)
    )
    return [
        name
        for name, parts in first.items()
        if not all(all(map(np.array_equal, parts, other[name])) for other in others)
    ]


def _check_filled(model: Model, panel: Panel) -> None:
    panel = under_constraints(model, panel)
    try:
        check_degrees(replace(panel, codes=filled(panel)), bounds_of(model.constraints), lags(model))
    except DataError as error:
        raise DataError(f"With its missing dyads filled, the panel breaks a bound. {error}") from None


def _check_at_gaps(component: Cut, order: int) -> None:
    """Raises a covariate's own error, if it lacks a value on a dyad that a completion could make free."""
    for each in component.transitions:
        waves = each.panel.codes[each.wave - order : each.wave + 1, each.nodes[:, None], each.nodes]
        for covariate in component.design.covariates:
            covariate(each, *np.nonzero((waves == UNKNOWN).any(0)))


def integrates(model: Model, panel: Panel, missing: Any) -> bool:
    """Whether there are gaps to integrate out, given a user's `missing=`."""
    if not isinstance(missing, str) or missing not in MISSING:
        raise ModelError(f"missing cannot be {missing!r}. {choices(missing, MISSING)}")
    designs(model, panel)
    if not gaps_of(panel).any():
        return False
    # Bstergm's two networks give a missing dyad no one distribution.
    if missing == "fill" or model.convention == "bstergm":
        _check_filled(model, panel)
        return False
    components = cut(model, panel).values()
    for component in components:
        _covariates(component)  # An error here is one for either way.
    try:
        for component in components:
            _check_at_gaps(component, lags(model))
        needing_imputation(model, panel)
    except DataError as error:
        _check_filled(model, panel)
        if not all(component.design.is_dyad_independent for component in components):
            seen = "Missing dyads are filled, and not integrated out, as a term has no value there."
            warnings.warn(f"{seen} {error}", B2LWarning, stacklevel=3)
        return False
    return True


def warn_of_filling(model: Model, panel: Panel, what: str) -> None:
    """For a result that cannot be pooled over imputations."""
    if names := needing_imputation(model, panel):
        warnings.warn(
            f"{what} integrates out what it can, but for {', '.join(names)} it is conditional on filled "
            "values of other missing dyads, which b2l.fit imputes.",
            B2LWarning,
            stacklevel=3,
        )
