"""The models that stand in where the user's says nothing, so that every missing dyad has a distribution.

One is for the dyads that no transition covers: those of the first wave, and of a node that has just joined.
The others are for a layer or a process that was left out. Their coefficients are drawn with the user's.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from b2l_jax.data import Panel
from b2l_jax.model.components import TIE_LAYERS, designs, lags, movable
from b2l_jax.model.design import Design
from b2l_jax.model.gaps import gaps_of
from b2l_jax.model.given_priors import resolve
from b2l_jax.model.model import Model, changed
from b2l_jax.model.priors import Prior
from b2l_jax.model.strength import num_levels
from b2l_jax.names import PROCESSES, STRENGTH, parts_of
from b2l_jax.terms.formula import as_formula

# The sd of each coefficient's normal prior. It spans the usual log odds, and keeps a small panel's in range.
PRIOR_SD = 2.0
# At so low a decay, shared partners seldom make a model degenerate.
DECAY = 0.25
# In a large network a stand-in is fitted to a random share of the known dyads, given all the others. That
# share holds at least so many dyads, and so many ties.
LEAST_DYADS, LEAST_TIES = 4000, 300
FIRST = "first wave's "

Mask = Bool[np.ndarray, "node node"]


class Piece(NamedTuple):
    """One component of the whole panel's model."""

    name: str  # It says how the networks are cut, and can be that of another piece too.
    design: Design
    order: int
    moving: dict[int, Mask]  # by wave, the dyads that it may model, over all of the panel's nodes


def is_signed(model: Model, panel: Panel) -> bool:
    """Whether a gap can be negative."""
    has_signs = any(name.startswith(("sign", "joint")) for name in model.formulas)
    return bool(has_signs or panel.unsigned is not None or (panel.codes == -1).any())


def _layers(model: Model, panel: Panel) -> list[str]:
    levels = [f"{STRENGTH}_{level}" for level in range(2, num_levels(panel) + 1)]
    return ["interaction", *["sign"] * is_signed(model, panel), *levels]


def _of_a_first_wave(layer: str, directed: bool) -> str:
    if layer == "interaction":
        return "edges" + " + mutual" * directed + f" + gwesp({DECAY})"
    if layer == "sign":
        return (
            "edges"
            + " + Pos(mutual) + Neg(mutual)" * directed
            + f" + gwesf_pos({DECAY}) + gwese_pos({DECAY})"
        )
    return "edges"


def _of_what_is_left_out(name: str, model: Model, directed: bool) -> str:
    layer, _, process = parts_of(name)
    terms = ["Pos(edges)", "Neg(edges)"] if layer == "joint" else ["edges"]
    terms += ["mutual"] * (directed and layer == "interaction")
    if lags(model) and process != "formation":
        remembered = {"interaction": ["lagged('any')"] * (not process), STRENGTH: ["lagged_strength"]}
        terms += remembered.get(layer, ["lagged('pos')"])
    return " + ".join(terms)


def _left_out(model: Model, panel: Panel) -> list[str]:
    layers = _layers(model, panel)
    if any(name.startswith("joint") for name in model.formulas):
        layers = ["joint", *layers[2:]]
    processes = [f"_{process}" for process in PROCESSES] if model.dynamics == "separable" else [""]
    return [name for name in map("".join, product(layers, processes)) if name not in model.formulas]


def _among(panel: Panel, wave: int, order: int) -> Mask:
    """The dyads that can vary in a wave, among the nodes that are present in it and in so many before."""
    is_later = wave >= order and panel._timeline.follows[wave - order + 1 : wave + 1].all()
    present = panel.present[wave - order : wave + 1].all(0) & is_later
    return movable(panel, wave, np.arange(len(panel.nodes))) & np.outer(present, present)


def _sampled(panel: Panel, moving: dict[int, Mask], order: int) -> dict[int, Mask]:
    """The choice must not depend on a dyad's own value. Both ties of a pair are chosen together."""
    rng, gaps, sampled = np.random.default_rng(0), gaps_of(panel), {}
    for wave, mask in moving.items():
        num_ties = np.count_nonzero(mask & (abs(panel.codes[wave]) == 1))
        share = max(LEAST_DYADS / (int(mask.sum()) + 1), LEAST_TIES / (int(num_ties) + 1))
        chosen = np.triu(rng.random(mask.shape) < share)
        sampled[wave] = mask & (chosen | chosen.T | gaps[wave - order : wave + 1].any(0))
    return sampled


def pieces_of(model: Model, panel: Panel) -> dict[str, Piece]:
    """The model's components, and then the stand-ins. The panel must be under the model's constraints."""
    order = lags(model)
    covered = {wave: _among(panel, wave, order) for wave in range(len(panel))}
    later = {wave: covered[wave] for wave in panel._timeline.later_waves(order)}
    pieces = {name: Piece(name, design, order, later) for name, design in designs(model, panel).items()}
    formulas = {name: _of_what_is_left_out(name, model, panel.directed) for name in _left_out(model, panel)}
    if formulas:
        others = changed(model, {name: as_formula(own) for name, own in formulas.items()})
        moving = _sampled(panel, later, order)
        pieces |= {
            name: Piece(name, design, order, moving) for name, design in designs(others, panel).items()
        }
    uncovered = {wave: _among(panel, wave, 0) & ~mask for wave, mask in covered.items()}
    gapped = [wave for wave, mask in uncovered.items() if (mask & gaps_of(panel)[wave]).any()]
    if gapped:
        formulas = {layer: _of_a_first_wave(layer, panel.directed) for layer in _layers(model, panel)}
        first = changed(
            Model(interaction="edges", dynamics="static"),
            {name: as_formula(own) for name, own in formulas.items()},
        )
        firsts = [span.start for span in panel._timeline.spans]
        moving = _sampled(panel, {wave: uncovered[wave] for wave in sorted({*firsts, *gapped})}, 0)
        pieces |= {FIRST + name: Piece(name, own, 0, moving) for name, own in designs(first, panel).items()}
    return pieces


def at_gaps(piece: Piece, panel: Panel) -> Piece:
    """The part of a piece that gaps can hear from. That is all there is to it, where no score is wanted."""
    gaps, moving = gaps_of(panel), {}
    for wave, mask in piece.moving.items():
        # A layer of ties has the same normalising constant whatever its own wave holds.
        is_alone = piece.name.startswith(TIE_LAYERS) and not piece.design.taper
        if gaps[wave - piece.order : wave + 1 - is_alone].any():
            moving[wave] = mask
        elif gaps[wave].any():
            moving[wave] = mask & gaps[wave]
    return piece._replace(moving=moving)


def prior_of(label: str, piece: Piece) -> Prior:
    (prior,) = resolve(None, {label: piece.design})
    loc, precision = np.zeros(prior.size), np.full(prior.size, PRIOR_SD**-2)
    return replace(prior, density=replace(prior.density, loc=loc, precision=precision))
