"""The evidence of a model whose components share gaps.

It is the likelihood times the prior, over the posterior's density, all at the posterior's mean (Chib 1995).
That density is taken as a normal's (Lewis and Raftery 1997).
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from b2l_jax.component.loglik import Vector
from b2l_jax.errors import ModelError
from b2l_jax.inference.block import Block
from b2l_jax.inference.missing.joint import JointChains
from b2l_jax.inference.missing.simulated import transitions_of
from b2l_jax.inference.posterior import Normal
from b2l_jax.model.design import STATES
from b2l_jax.model.gaps import Gaps, gaps_of
from b2l_jax.model.model import Model
from b2l_jax.model.priors import together
from b2l_jax.model.stand_ins import pieces_of
from b2l_jax.names import parts_of
from b2l_jax.results.fit import COMPLETIONS, Fit
from b2l_jax.runtime import progress

# The ladder's run is cut into so many stretches, of which the first is burn-in. They double between these
# numbers of rounds, until the error is under the next figure, in nats, or the run has done about this work.
NUM_STRETCHES, FEWEST_ROUNDS, MOST_ROUNDS, LADDER_ERROR, LADDER_WORK = 8, 2, 8, 0.1, 2 * 10**11
# A posterior that is not normal is off by about this many nats times each squared skewness. That is the error
# for half a normal, as a separated term has it.
SKEW_ERROR = 0.13


def check(fit: Fit, blocks: Sequence[Block]) -> None:
    designs = {name: own.design for block in blocks for name, own in block.samplers.items()}
    for name in (name for name, design in designs.items() if design.offsets or design.taper):
        raise ModelError(
            f"{name} has an offset, a bound or a taper. With missing dyads that tie the components together, "
            "its evidence cannot be found. Leave that out, or fit with missing='fill'."
        )
    if COMPLETIONS not in fit.groups:
        raise ModelError("This fit did not draw its missing dyads, as its evidence needs. Fit it again.")


def _log_likelihood_at_zero(model: Model, gaps: Gaps) -> float:
    """Where every coefficient is 0, each known dyad has even chances, whatever the gaps hold.

    If the model leaves a process out, a dyad that follows a gap counts as if it had been no tie.
    """
    panel, total = gaps.panel, 0.0
    is_tie = panel._unsigned_mask()
    waves, pieces = gaps.placed(is_tie[gaps.waves, gaps.tails, gaps.heads, None]), pieces_of(model, panel)
    for name in model.formulas:
        layer = parts_of(name).layer
        is_known = ~gaps_of(panel) | is_tie & (layer == "interaction")
        for each in transitions_of(pieces[name], gaps, waves):
            count = np.count_nonzero(each.free[0] & is_known[each.wave][np.ix_(each.nodes, each.nodes)])
            total -= count * np.log(len(STATES[layer])) / (1 if panel.directed else 2)
    return total


def _climb(
    model: Model, gaps: Gaps, point: Mapping[str, Vector], rng: np.random.Generator
) -> tuple[float, float]:
    """The log-likelihood at `point` less that at 0, and its error. Each chain is at a Gauss-Legendre node."""
    chains = JointChains(model, gaps, [], rng)
    nodes, weights = np.polynomial.legendre.leggauss(chains.width)
    chains.held = {name: np.outer((nodes + 1) / 2, own) for name, own in point.items()}
    chains.approach()
    chains.tune()
    slopes: list[Float[np.ndarray, " chain"]] = []
    length = FEWEST_ROUNDS
    while True:
        progress.plan("climbing from even chances")
        while len(slopes) < NUM_STRETCHES * length:
            scores = chains.advance(share=1, scored=list(point)).scores
            slopes.append(np.sum([scores[name] @ own for name, own in point.items()], axis=0))
        stretches = np.reshape(slopes, (NUM_STRETCHES, length, -1))[1:].mean(1)
        error = float(np.sqrt(stretches.var(0, ddof=1) @ (weights / 2) ** 2 / len(stretches)))
        work = chains.num_steps * chains.width * chains.work
        if error < LADDER_ERROR or length >= MOST_ROUNDS or 2 * work > LADDER_WORK:
            return float(stretches.mean(0) @ weights / 2), error
        length *= 2


def evidence(fit: Fit, blocks: Sequence[Block], rng: np.random.Generator) -> tuple[float, float]:
    """Its log, and the error of that. It is conditional on all that the stand-ins model."""
    gaps, prior = Gaps.of(fit.model, fit._pooled), together([block.prior for block in blocks])
    draws = np.hstack([fit.draws[name] for name in prior.slices])
    normal, size, count = Normal.of(draws), prior.size, fit.summary()["ess"].median()
    value, error = _climb(fit.model, gaps, {name: normal.mean[at] for name, at in prior.slices.items()}, rng)
    value += _log_likelihood_at_zero(fit.model, gaps) + prior.log_prob(normal.mean[None])[0]
    # The log determinant of a sample's covariance falls short, by about size (size + 1) / 2 over its count.
    value += (np.linalg.slogdet(2 * np.pi * normal.cov)[1] + size * (size + 1) / 2 / count) / 2
    skews = (((draws - normal.mean) / normal.sd) ** 3).mean(0)
    shape = SKEW_ERROR * max((skews**2 - 6 / count).sum(), 0)
    return float(value), float(np.sqrt(error**2 + size / 2 / count + shape**2))
