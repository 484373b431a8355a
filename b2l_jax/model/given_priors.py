"""From what a user gives as `prior=` to one prior for each block of components that it ties together."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from b2l_jax.errors import ModelError, choices
from b2l_jax.model.design import Design
from b2l_jax.model.priors import (
    DECAY_PRIOR,
    DEFAULT_EDGES,
    DEFAULT_SD,
    Density,
    Prior,
    normal_parameters,
    vector_length,
)
from b2l_jax.model.sd_priors import split_sds
from b2l_jax.model.standard import Standard, joined

Place = tuple[str, int]  # a component, and a column of it


def _assignments(prior: Any, designs: Mapping[str, Design]) -> list[tuple[str, Any, list[Place]]]:
    """Each part of a user's prior with the places it covers, the most general first."""

    def whole(given: Any, names: list[str]) -> list[tuple[str, Any, list[Place]]]:
        if vector_length(given) is not None:
            return [
                (
                    " and ".join(names),
                    given,
                    [(name, at) for name in names for at in range(len(designs[name].names))],
                )
            ]
        return [
            (name, given, [(name, int(at)) for at in np.flatnonzero(~designs[name].is_decay)])
            for name in names
        ]

    def by_term(given: Mapping[Any, Any], names: list[str]) -> list[tuple[str, Any, list[Place]]]:
        found = []
        for key, value in given.items():
            places = [at for name in names if (at := [(name, place) for place in designs[name].places(key)])]
            if not places:
                valid = [*designs, *(term for name in names for term in designs[name].reported)]
                raise ModelError(
                    f"The prior names {key!r}, which is no component or term. {choices(key, valid)}"
                )
            found += [(f"{key} in {at[0][0]}", value, at) for at in places]
        return sorted(found, key=lambda part: -len(part[2]))

    if prior is None:
        return []
    if not isinstance(prior, Mapping):
        return whole(prior, list(designs))
    own = {name: prior[name] for name in designs if name in prior}
    return [
        *(
            part
            for name, given in own.items()
            if not isinstance(given, Mapping)
            for part in whole(given, [name])
        ),
        *by_term({key: given for key, given in prior.items() if key not in own}, list(designs)),
        *(
            part
            for name, given in own.items()
            if isinstance(given, Mapping)
            for part in by_term(given, [name])
        ),
    ]


def resolve(
    prior: Any,
    designs: Mapping[str, Design],
    standards: Mapping[str, Standard] | None = None,
    scales: bool = True,
) -> list[Prior]:
    """The prior of each block, in the order of the components. The default `scales` by any `standards`."""
    plain = {name: Standard.plain(len(design.names)) for name, design in designs.items()}
    by_name = plain | dict(standards or {})
    places = [(name, at) for name, design in designs.items() for at in range(len(design.names))]
    default = {
        (name, at): DEFAULT_EDGES * (designs[name].names[at] in ("edges", "Pos(edges)"))
        for name, at in places
    }
    normals = {place: (default[place], DEFAULT_SD**-2) for place in places}
    prior, sds = split_sds(prior, designs)
    parts = _assignments(prior, designs)
    if decays := [(name, at) for name, at in places if designs[name].is_decay[at]]:
        from numpyro import distributions

        parts = [("the decay", distributions.Gamma(*DECAY_PRIOR), [place]) for place in decays] + parts
    owner = {place: number for number, (_, _, covered) in enumerate(parts) for place in covered}
    others, block_of = [], {name: [name] for name in designs}
    for number, (what, given, covered) in enumerate(parts):
        size, kept = vector_length(given), [place for place in covered if owner[place] == number]
        if size not in (None, len(covered)):
            raise ModelError(
                f"The prior of {what} has length {size}, but there are {len(covered)} coefficients."
            )
        if not isinstance(given, str) and (normal := normal_parameters(given)):
            for place, loc, scale in zip(
                covered, *(np.broadcast_to(part, len(covered)) for part in normal), strict=True
            ):
                normals[place] = (loc, scale**-2)
            continue
        normals |= dict.fromkeys(kept, (0.0, 0.0))
        if size is not None and kept != covered:
            raise ModelError(
                f"The prior of {what} is a joint one, so no term in it can have its own. Keep one of them."
            )
        if kept and not isinstance(given, str):
            others.append((given, kept))
            tied = [name for name in designs if any(name in block_of[other] for other, _ in kept)]
            block_of |= dict.fromkeys(tied, tied)

    def block(names: tuple[str, ...]) -> Prior:
        if len(names) > 1 and (varying := [name for name in names if sds[name]]):
            raise ModelError(
                f"{varying[0]} has varying coefficients, so no joint prior can tie it to another component. "
                "Give each component its own."
            )
        own = [place for place in places if place[0] in names]
        ends = np.cumsum([0] + [len(designs[name].names) for name in names]).tolist()
        mine = [(given, kept) for given, kept in others if kept[0][0] in names]
        loc, precision = np.reshape([normals[place] for place in own], (-1, 2)).T
        standard = joined([by_name[name] for name in names])
        is_open = np.array(
            [place not in owner or isinstance(parts[owner[place]][1], str) for place in own], bool
        )
        is_scaled = scales & is_open & (standard.is_numeric | standard.centres.any(1))
        centres = standard.centres * is_scaled[:, None]
        return Prior(
            {name: slice(*ends[at : at + 2]) for at, name in enumerate(names)},
            Density(
                loc,
                precision * np.where(is_scaled, standard.spreads, 1) ** 2,
                tuple(_unvalidated(given) for given, _ in mine),
                centres if centres.any() else None,
                tuple(tuple(map(own.index, kept)) for _, kept in mine),
            ),
            np.array([default[place] for place in own]),
            np.concatenate([designs[name].is_decay for name in names]),
            standard,
            is_scaled,
            sds[names[0]],
        )

    return [block(names) for names in dict.fromkeys(map(tuple, block_of.values()))]


def _unvalidated(distribution: Any) -> Any:
    """A copy that does not warn outside its support, where samplers must be free to propose."""
    copy = jax.tree.map(lambda leaf: leaf, distribution)
    copy._validate_args = False
    return copy
