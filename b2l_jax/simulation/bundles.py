"""One call for several small transitions. On a CPU, a call costs as much as a sweep of a school class.

The members of a bundle are stacked on a leading axis, and its program takes them in turn. Each turn copies
its member's arrays. So the largest tables are not stacked: they lie end to end, and all members share them.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from b2l_jax.network import Network, Tour, stacked, with_fields
from b2l_jax.runtime import devices
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.sizes import padded
from b2l_jax.runtime.threads import num_cores
from b2l_jax.runtime.xla import VECTOR_OPTIONS, inner_routine, one_routine
from b2l_jax.samplers.chains import Recipe
from b2l_jax.samplers.layout import Shape

# The members of a bundle. It is a shape, so that any number of transitions shares one program.
SIZE = 8
# A transition with more cells than these takes so long to sweep that its call hardly counts.
MOST_CELLS = 4096
# The tables of a tour.
STEPS = ("cells", "actions", "draws")

Function = Callable[..., Any]


def pays(shape: Shape, count: int) -> bool:
    """Whether so many transitions are to be bundled. Each core must have a bundle, and two at the least."""
    is_one_cpu = not devices.is_accelerator() and len(devices.current()) == 1
    return is_one_cpu and shape.cells <= MOST_CELLS and count >= SIZE * max(num_cores(), 2)


def _end_to_end(tables: Sequence[Any], axis: int) -> Any:
    filler = [np.zeros_like(tables[0])] * (SIZE - len(tables))
    return devices.put(np.concatenate([*tables, *filler], axis))


def sharing_legs(networks: Sequence[Network]) -> list[Network]:
    """The members of one bundle."""
    if networks[0].legs is None:
        return list(networks)
    legs, size = _end_to_end([own.legs for own in networks], 1), len(networks[0].free)
    return [with_fields(own, legs=legs, first_leg=np.uint32(at * size)) for at, own in enumerate(networks)]


def sharing_steps(tours: Sequence[Tour]) -> list[Tour]:
    """The tours of one bundle."""
    steps = {name: _end_to_end([getattr(own, name) for own in tours], 0) for name in STEPS}
    return [own._replace(**steps, starts=own.starts + at * len(own.cells)) for at, own in enumerate(tours)]


def _with_tables(network: Network, other: Network | None) -> Network:
    """With the shared tables of another, or with none."""
    steps: dict[str, Any] = {name: other and getattr(other.tour, name, None) for name in STEPS}
    tour = network.tour and network.tour._replace(**steps)
    return with_fields(network, legs=other and other.legs, tour=tour)


def _stacked(members: Sequence[Any]) -> Any:
    """A short bundle is filled up with zeros, which have no dyad to visit."""
    whole = stacked(members)
    return (
        whole if len(members) == SIZE else jax.tree.map(lambda own: padded(own, SIZE, *own.shape[1:]), whole)
    )


@cache
def _in_turn(function: Function) -> Function:
    """From a function that is marked as one routine. The loop over the members becomes part of that."""

    @one_routine(1, VECTOR_OPTIONS)
    @wraps(function)
    def mapped(recipe: Recipe, network: Network, own: tuple[Any, ...], *common: Any) -> Any:
        of_member = inner_routine(partial(inspect.unwrap(function), recipe))
        return lax.map(
            lambda each: of_member(_with_tables(each[0], network), *each[1], *common),
            (_with_tables(network, None), own),
        )

    return mapped


class Bundle(NamedTuple):
    """Some transitions, by their places. Either its `network` is a stack of its `members`, or it has none."""

    places: Sequence[int]
    network: Network
    members: Sequence[Network] = ()

    @classmethod
    def of(cls, places: Sequence[int], members: Sequence[Network], earlier: "Bundle | None") -> "Bundle":
        """The members must share their tables. Their fields that an `earlier` bundle has are kept from it."""
        pairs = list(zip(members, earlier.members, strict=True)) if earlier else []
        kept = {
            name: stack
            for name, stack in (vars(earlier.network) if earlier else {}).items()
            if all(vars(new)[name] is vars(old)[name] for new, old in pairs)
        }
        rest = _stacked([with_fields(_with_tables(own, None), **dict.fromkeys(kept)) for own in members])
        return cls(places, _with_tables(with_fields(devices.put(rest), **kept), members[0]), members)

    def start(self, function: Function, recipe: Recipe, own: Sequence[tuple[Any, ...]], *common: Any) -> Any:
        """Calls a function of the recipe, a member's network, its `own` arguments and the `common` ones."""
        if self.members:
            return compiled(_in_turn(function), recipe).start(self.network, _stacked(own), *common)
        return compiled(function, recipe).start(self.network, *own[0], *common)

    def apart(self, results: Any) -> list[Any]:
        """What `start` returned, by member."""
        if not self.members:
            return [results]
        leaves, structure = jax.tree.flatten(results)
        members = list(zip(*map(np.asarray, leaves), strict=True))[: len(self.places)]
        return [jax.tree.unflatten(structure, own) for own in members]
