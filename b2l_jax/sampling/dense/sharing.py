"""One shape, and so one compilation, for components with the same terms: formation and persistence."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from b2l_jax.model.components import Cut
from b2l_jax.network import leg_names
from b2l_jax.sampling.dense.layout import Cells, Shape, narrow_width, shape_of
from b2l_jax.sampling.dense.sampler import COUNTING_WORK

# The work that padding may add to the components' sweeps. Over a slow fit's sweeps, that costs about as
# much as the compilation that it saves.
MOST_PADDING = 10**5


def _padded_work(cut: Cut, all_cells: list[Cells], shape: Shape) -> int:
    """The part of a sweep's work that depends on the shape."""
    needs = np.concatenate([cells.partners for cells in all_cells])
    widths = np.where(needs <= shape.narrow, shape.narrow or shape.partners, shape.partners)
    counting = len(all_cells) * shape.cells * len(cut.design.statistics) * COUNTING_WORK
    return int(widths.sum()) * len(leg_names(cut.directed)) + counting


def _common_shape(cuts: list[Cut]) -> Shape | None:
    cells = [[Cells.of(cut, transition) for transition in cut.transitions] for cut in cuts]
    shapes = list(map(shape_of, cuts, cells))
    common, every = Shape.covering(shapes), [each for own in cells for each in own]
    needs = np.concatenate([each.partners for each in every])
    common = common._replace(narrow=narrow_width(needs, common.partners, len(every)))
    added = [
        _padded_work(cut, own, common) - _padded_work(cut, own, shape)
        for cut, own, shape in zip(cuts, cells, shapes, strict=True)
    ]
    return common if sum(added) <= MOST_PADDING else None


def shared_shapes(cuts: Mapping[str, Cut]) -> dict[str, Shape]:
    """For those of the components that gain by it. A user's term sees no padding, so its programs differ."""
    groups = defaultdict(list)
    for name, cut in cuts.items():
        if not cut.design.has_custom:
            groups[cut.design.statistics, cut.states, cut.design.taper is None].append(name)
    found = [
        (names, _common_shape([cuts[name] for name in names])) for names in groups.values() if len(names) > 1
    ]
    return {name: shape for names, shape in found if shape for name in names}
