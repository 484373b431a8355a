"""Small changes to a formula, and to the prior that names its terms."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from b2l_jax.model.design import Design
from b2l_jax.model.priors import normal_parameters
from b2l_jax.names import DRIFT
from b2l_jax.terms.formula import Call, Formula, Varied, as_formula, joined
from b2l_jax.terms.parser import MAKERS

# Operators whose first argument is a formula, and whose terms can be changed one by one.
SIGN_OPERATORS = ("Pos", "Neg", "Any", "Diss")


def terms_of(formula: Formula) -> list[Formula]:
    """The summands, with `Pos(a + b)` as `Pos(a)` and `Pos(b)`."""
    found: list[Formula] = []
    for term in formula._summands():
        if isinstance(term, Call) and term.name in SIGN_OPERATORS:
            found += [MAKERS[term.name](inner) for inner in terms_of(as_formula(_arguments(term)["formula"]))]
        else:
            found.append(term)
    return found


def is_varying(term: Formula) -> bool:
    """Whether one of `terms_of` says only that other terms vary."""
    if not isinstance(term, Call) or term.name == DRIFT:
        return isinstance(term, Varied | Call)
    return term.name in SIGN_OPERATORS and is_varying(as_formula(_arguments(term)["formula"]))


def _arguments(term: Call) -> dict[str, Any]:
    return inspect.signature(MAKERS[term.name]).bind(*term.args, **dict(term.kwargs)).arguments


def with_lower_decay(term: Formula, factor: float) -> Formula:
    """The term with its fixed decay multiplied, if it has one. An offset is the user's choice, and stays."""
    if isinstance(term, Varied):
        return joined(*(with_lower_decay(each, factor) for each in terms_of(term.terms))) | term.by
    if not isinstance(term, Call) or term.name == "offset":
        return term
    arguments = _arguments(term)
    if "formula" in arguments:
        name, value = (
            "formula",
            joined(*(with_lower_decay(each, factor) for each in terms_of(as_formula(arguments["formula"])))),
        )
    elif arguments.get("decay") and arguments.get("fixed", True):
        name, value = "decay", arguments["decay"] * factor
    else:
        return term
    if name in dict(term.kwargs):
        return replace(term, kwargs=tuple((dict(term.kwargs) | {name: value}).items()))
    return replace(term, args=(value, *term.args[1:]))


def carried(
    prior: Any, name: str, old: Design, new: Design, kept: list[int], others: Mapping[str, Design]
) -> Any:
    """A prior that says of component `name`'s changed terms what it said of the old ones.

    `kept` gives each new column's old place. What cannot be carried over is left for `resolve` to refuse.
    """
    if not isinstance(prior, Mapping):
        return prior if others else _part(prior, kept, len(old.names))
    own = prior.get(name)
    by_term = {key: value for key, value in prior.items() if key != name and key not in others}
    moved = _renamed(by_term, old, new, kept, only_changed=True)
    if isinstance(own, Mapping):
        own = moved | _renamed(own, old, new, kept)
    elif own is not None:
        own = _part(own, kept, len(old.names))
    designs = [new, *others.values()]
    result = {
        key: value
        for key, value in prior.items()
        if key in others or any(each.places(key) for each in designs) or not (key == name or old.places(key))
    }
    if own is not None and not isinstance(own, Mapping):
        return moved | result | {name: own}
    return result | ({name: own or moved} if own or moved else {})


def _renamed(
    by_term: Mapping[Any, Any], old: Design, new: Design, kept: list[int], only_changed: bool = False
) -> dict[Any, Any]:
    """Entries for the terms that are left, under their new labels where the old key no longer finds them."""
    found: dict[Any, Any] = {}
    for key, value in by_term.items():
        if new.places(key) or not old.places(key):
            found |= {} if only_changed else {key: value}
        else:
            found |= {new.names[kept.index(at)]: value for at in old.places(key) if at in kept}
    return found


def _part(prior: Any, kept: list[int], size: int) -> Any:
    """A vector of normals for the columns that are kept. Any other prior is returned as it is."""
    from numpyro import distributions

    if len(kept) == size or getattr(prior, "shape", tuple)() != (size,):
        return prior
    if isinstance(prior, distributions.MultivariateNormal):
        return distributions.MultivariateNormal(
            np.asarray(prior.mean)[kept], np.asarray(prior.covariance_matrix)[np.ix_(kept, kept)]
        )
    normal = normal_parameters(prior)
    return distributions.Normal(*(np.broadcast_to(each, size)[kept] for each in normal)) if normal else prior
