"""Labels, attributes and priors as JSON. Reading builds only the types that are named here."""

import datetime
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import numpy as np
import pandas as pd

from b2l_jax.data.labels import plain

# In this order, because each is a subclass of the next.
_TIMES: dict[str, Any] = {"timestamp": pd.Timestamp, "datetime": datetime.datetime, "date": datetime.date}


class Unstorable(Exception):
    """A value that the file format cannot hold."""


@dataclass(frozen=True, repr=False)
class UnsavedPrior:
    """Stands for a prior that a file could not hold, so that it does not pass for the default."""

    reason: str

    def __repr__(self) -> str:
        return f"<a prior that was not saved: {self.reason}>"


def encode_label(label: Any, lost: set[str]) -> Any:
    """A label or an attribute's value. Other types become text, and their names are added to `lost`."""
    label = plain(label)
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [encode_label(part, lost) for part in label]
    for name, kind in _TIMES.items():
        if isinstance(label, kind):
            return {name: label.isoformat()}
    lost.add(type(label).__name__)
    return str(label)


def decode_label(stored: Any) -> Any:
    if isinstance(stored, dict):
        ((name, value),) = stored.items()
        return _TIMES[name].fromisoformat(value)
    return tuple(map(decode_label, stored)) if isinstance(stored, list) else stored


def encode_attribute(value: Any, lost: set[str]) -> Any:
    """What a user put in `attrs`: a label, or a list, dict or array of such."""
    if isinstance(value, Mapping):
        return {"dict": [[encode_label(key, lost), encode_attribute(value[key], lost)] for key in value]}
    if isinstance(value, np.ndarray | jax.Array):
        return {"array": encode_attribute(value.tolist(), lost)}
    if isinstance(value, list):
        return {"list": [encode_attribute(part, lost) for part in value]}
    return encode_label(value, lost)


def decode_attribute(stored: Any) -> Any:
    match stored:
        case {"dict": pairs}:
            return {decode_label(key): decode_attribute(value) for key, value in pairs}
        case {"array": values}:
            return np.array(decode_attribute(values))
        case {"list": parts}:
            return list(map(decode_attribute, parts))
    return decode_label(stored)


def encode_prior(prior: Any) -> Any:
    """A prior, or any part of one. Raises `Unstorable` unless it would come back the same."""
    if prior is None or isinstance(prior, str | int | float):
        return prior
    if isinstance(prior, UnsavedPrior):
        raise Unstorable(prior.reason)
    if isinstance(prior, Mapping):
        return {"by_name": {str(key): encode_prior(value) for key, value in prior.items()}}
    if isinstance(prior, tuple):
        return {"tuple": [encode_prior(part) for part in prior]}
    if isinstance(prior, np.ndarray | np.generic | jax.Array):
        return {"array": prior.tolist(), "dtype": prior.dtype.name}
    return _encode_distribution(prior)


def _encode_distribution(prior: Any) -> Any:
    from numpyro import distributions

    kind = type(prior).__name__
    if getattr(distributions, kind, None) is not type(prior):
        raise Unstorable(f"it holds a {kind}, which is not one of NumPyro's own distributions")
    names = [name for name in inspect.signature(type(prior).__init__).parameters if name != "self"]
    # A multivariate normal keeps only the Cholesky factor, and takes one of the three.
    skipped = ["validate_args"] + ["covariance_matrix", "precision_matrix"] * ("scale_tril" in names)
    try:
        arguments = {name: encode_prior(getattr(prior, name)) for name in names if name not in skipped}
        stored = {"distribution": kind, "arguments": arguments}
        leaves = zip(jax.tree.leaves(prior), jax.tree.leaves(decode_prior(stored)), strict=True)
        if all(np.allclose(old, new, rtol=1e-6, atol=0) for old, new in leaves):
            return stored
    except (AttributeError, TypeError, ValueError, Unstorable):
        pass
    raise Unstorable(f"its {kind} cannot be built again from numbers")


def decode_prior(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "unsaved" in stored:
        return UnsavedPrior(stored["unsaved"])
    if "by_name" in stored:
        return {key: decode_prior(value) for key, value in stored["by_name"].items()}
    if "tuple" in stored:
        return tuple(map(decode_prior, stored["tuple"]))
    if "array" in stored:
        return np.array(stored["array"], stored["dtype"])
    from numpyro import distributions

    kind = getattr(distributions, stored["distribution"], None)
    if not (isinstance(kind, type) and issubclass(kind, distributions.Distribution)):
        raise ValueError(f"NumPyro has no distribution {stored['distribution']!r}")
    return kind(**{name: decode_prior(value) for name, value in stored["arguments"].items()})


def structure_of(part: Any) -> Any:
    """The classes, settings and numbers at every depth of a prior, alike in every process."""
    if isinstance(part, Mapping):
        return {str(key): structure_of(value) for key, value in part.items()}
    if isinstance(part, tuple | list):
        return list(map(structure_of, part))
    if part is None or isinstance(part, str | Number | np.ndarray | jax.Array):
        return str(np.asarray(part).tolist())
    kind = getattr(part, "__qualname__", type(part).__qualname__)
    # By name, as NumPyro flattens a distribution in the order of a set, which differs between processes.
    if hasattr(part, "gather_pytree_data_fields"):
        names = {*part.gather_pytree_data_fields(), *part.gather_pytree_aux_fields()} - {"_validate_args"}
        return [kind, structure_of({name: vars(part).get(name) for name in sorted(names)})]
    return [kind, structure_of(part.tree_flatten())] if hasattr(part, "tree_flatten") else kind
