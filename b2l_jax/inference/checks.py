"""Checks of a model against its data: what the data cannot tell, and what the model cannot produce."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import eigh
from scipy.optimize import linprog

from b2l_jax.findings import Finding, finding
from b2l_jax.inference import auxiliary
from b2l_jax.inference.block import Block
from b2l_jax.inference.loglik import LogLikelihood, Matrix, Normal, Points, Vector, pseudo_likelihood
from b2l_jax.inference.replicas import memory
from b2l_jax.inference.surfaces import Surfaces
from b2l_jax.model.priors import DEFAULT_SD
from b2l_jax.sampling.sampler import BATCH, Run, Sampler

FLAT_NOTE = "A flat prior has no posterior there, so the default prior was used for them."

Terms = Bool[np.ndarray, " term"]


def _unbounded(differences: Float[np.ndarray, "network term"]) -> Terms:
    """The terms of the directions in which no network is beyond the observed one and some fall short."""
    rows = np.unique(differences.round(6), axis=0)
    # Only a row's direction matters. At their own size, far networks would push near ones under the slack.
    rows /= np.maximum(abs(rows).max(1, keepdims=True), 1)
    size = rows.shape[1]
    both, found, open_rows = np.c_[rows, -rows], np.zeros(size, bool), np.ones(len(rows), bool)
    active = np.unique(np.r_[both.argmax(0), np.arange(0, len(rows), 1 + len(rows) // 300)])
    for _ in range(200):
        # The small cost keeps idle terms out of the direction.
        cost = both[open_rows].sum(0) + 1e-2
        solution = linprog(cost, both[active], np.full(len(active), 1e-4), bounds=(0, 1)).x
        if solution is None:
            break
        gain = both @ solution
        if gain.max() > 2e-4:
            active = np.union1d(active, np.argsort(-gain)[:50])
        elif (gain[open_rows] < -0.05).any():
            found |= abs(solution[:size] - solution[size:]) > 0.02
            open_rows &= gain > -0.05
        else:
            break
    return found


def separated(
    sampler: Sampler, pseudo: LogLikelihood, at: Vector, rng: np.random.Generator
) -> tuple[Terms, Terms]:
    """Terms whose statistics are as extreme as can be, and a least set of them that is so by itself."""
    rows = pseudo.differences.mT.reshape(-1, len(at))
    units = np.maximum(abs(rows).max(0), 1)
    found = _unbounded(rows / units)
    if found.any() and not sampler.design.is_dyad_independent:
        # No single dyad gets past the observed network, but several together may.
        points = at * np.linspace(0, 1, BATCH)[:, None]
        points[:, sampler.design.is_decay] = at[sampler.design.is_decay]
        rows = np.r_[rows, sampler.run(points, rng, 16).differences.reshape(-1, len(at))]
        found = _unbounded(rows / units)
    cause = found.copy()
    for term in np.flatnonzero(found):
        cause[term] = False
        cause[term] = not _unbounded(rows / units * cause).any()
    return found, cause


def uninformed(information: Matrix, prior_cov: Matrix, posterior_cov: Matrix | None = None) -> Terms:
    """The terms of the directions in which the data say less than a wide prior does."""
    scale = np.clip(np.sqrt(np.diag(prior_cov)), DEFAULT_SD, 10 * DEFAULT_SD)
    values, vectors = eigh(information * np.outer(scale, scale))
    weak = values < 1
    if posterior_cov is not None:
        along = vectors / scale[:, None]
        weak &= np.diag(along.T @ posterior_cov @ along) > 0.35 * np.diag(along.T @ prior_cov @ along)
    return (vectors[:, weak] ** 2).sum(1) > 0.09


def _separation(name: str, terms: list[str], cause: list[str], extra: str) -> Finding:
    seen = "the statistics are as extreme as they can be, so the data bound the coefficients on one side."
    if cause != terms:
        seen += f" That holds for {' with '.join(cause)} alone, so start there."
    advice = "Read the result as a bound, not an estimate; or drop the terms, or fix them with offset()."
    return finding("separation", name, terms, seen + extra, advice)


def _unidentified(name: str, terms: list[str], extra: str = "") -> Finding:
    seen = "these statistics hardly vary, or vary together, so the data leave the coefficients to the prior."
    return finding("unidentified", name, terms, seen + extra, "Drop one of them, or do not interpret them.")


def screen(block: Block, rng: np.random.Generator, flat_note: str = FLAT_NOTE) -> tuple[Block, list[Finding]]:
    """The checks before a fit. Where a flat prior has no posterior, the default takes its place."""
    found, improper = [], np.zeros(block.prior.size, bool)
    proper = replace(block, prior=block.prior.with_default(~improper)) if block.prior.is_flat.any() else block
    for name, sampler in block.samplers.items():
        at, flat = block.prior.slices[name], block.prior.is_flat[block.prior.slices[name]]
        note = " " + flat_note
        if not sampler.design.names:
            continue
        if not sampler.num_free:
            improper[at] = True
            seen = "it has no free dyads, so its posterior is its prior." + note * bool(flat.any())
            found.append(
                finding("unidentified", name, sampler.design.names, seen, "Leave the component out.")
            )
            continue
        pseudo, centre = proper.pseudo.parts[name], proper.pseudo_fit.mean[at]
        extreme, cause = separated(sampler, pseudo, centre, rng)
        if extreme.any():
            terms, least = sampler.design.named(extreme), sampler.design.named(cause)
            found.append(_separation(name, terms, least, note * bool((flat & extreme).any())))
        weak = uninformed(pseudo.derivatives(centre)[2], proper.prior.moments[1][at, at]) & flat & ~extreme
        if weak.any():
            found.append(_unidentified(name, sampler.design.named(weak), note))
        improper[at] = extreme | weak
    return replace(
        block, prior=block.prior.with_default(improper)
    ) if block.prior.is_flat.any() else block, found


def identification(block: Block, draws: Points, known: list[Finding]) -> list[Finding]:
    """Terms that the data say too little about, leaving out those that `known` has explained."""
    found = []
    posterior = Normal.of(draws)
    for name, sampler in block.samplers.items():
        at = block.prior.slices[name]
        told = {
            term
            for old in known
            if old.component == name and old.code != "not_converged"
            for term in old.terms
        }
        if sampler.design.names and not sampler.design.is_curved:
            information = block.pseudo.parts[name].derivatives(posterior.mean[at])[2]
            weak = uninformed(information, block.prior.moments[1][at, at], posterior.cov[at, at])
        else:
            weak = np.diag(posterior.cov)[at] > 0.8 * np.diag(block.prior.moments[1])[at]
        if terms := [term for term in sampler.design.named(weak) if term not in told]:
            found.append(_unidentified(name, terms))
    return found


def _far(sampler: Sampler, run: Run) -> Bool[np.ndarray, " chain"]:
    """Whether a chain's free dyads are split between the states in a wholly different way from the data's."""
    observed, ended = sampler.state_counts() + 2.0, sampler.state_counts(run) + 2.0
    log_odds = np.log(ended / (ended.sum(1, keepdims=True) - ended) * (observed.sum() - observed) / observed)
    return ((abs(log_odds) > 2) & (abs(ended - observed) > 20)).any(1)


def degeneracy(sampler: Sampler, draws: Points, rng: np.random.Generator, suspect: bool) -> list[Finding]:
    """Whether the fitted model puts its weight on networks that are nothing like the observed ones.

    Half of the chains start at the data, and half at the extreme networks. One of the latter counts only
    if its network alone outweighs all those near the data, as the pseudo-likelihood counts them. A model
    is `suspect` where no coefficients were found that reproduce the data; it gets a longer, stricter look.
    """
    points = draws[rng.integers(len(draws), size=BATCH)]
    extreme = np.arange(BATCH) % 2 == 1
    start = sampler.run(
        points, rng, pull=np.where(extreme, np.arange(BATCH) // 2 % len(sampler.kernel.states), -1)
    )
    run = sampler.run(points.copy(), rng, 1, 96 if suspect else 16, previous=start)
    pseudo, ends = pseudo_likelihood(sampler), run.differences[:, 0]
    far = _far(sampler, run)
    if suspect:
        # In sds as they would be if the dyads were independent. Dependence widens them several times.
        far |= (abs(ends.sum(0)) > 25 * np.sqrt(np.diag(pseudo.derivatives(points.mean(0))[2]) + 1)).any(1)
    gain = np.maximum((ends * points).sum(2) + run.offsets[:, 0], 0).sum(0)
    left, stayed = far[~extreme].mean(), (far & (gain > 10 - 1.25 * pseudo.values(points)))[extreme].mean()
    if left < 0.5 and stayed < 0.25:
        return []
    seen = (
        f"{left:.0%} of the chains that began at the data ran off to networks unlike them."
        if left >= 0.5
        else "nearly empty, full or one-signed networks outweigh all networks like the observed ones."
    )
    terms = sampler.design.named(~sampler.design.is_dyadic & ~sampler.design.is_decay) or sampler.design.names
    advice = (
        "The model cannot reproduce the data, so do not use these estimates. Lower the decays, replace "
        "triangle and star counts by geometrically weighted terms, or explain the groups with nodematch."
    )
    return [
        finding("degenerate", sampler.component.name, terms, f"at the fitted coefficients, {seen}", advice)
    ]


def surface_error(block: Block, surfaces: Surfaces) -> list[Finding]:
    if surfaces.trusted:
        return []
    seen = "the simulations never settled where the posterior lies."
    if not surfaces.mixed:
        seen = "the simulated networks were still drifting when the work allowed was spent."
    elif surfaces.settled and surfaces.accuracy is not None:
        seen = surfaces.accuracy.described()
    advice = "Try fewer terms, a tighter prior, or b2l.fit with method='exchange'."
    return [
        finding("surface_inaccurate", name, each.design.names, seen, advice)
        for name, each in block.simulated.items()
    ]


def aux_length(sampler: Sampler, draws: Points, length: int, rng: np.random.Generator) -> list[Finding]:
    # Where chains forget quickly, longer runs than these would show nothing new.
    slow = memory(sampler.run(draws[rng.integers(len(draws), size=BATCH)], rng, 32).differences) > 1.2
    effect = auxiliary.length_effect(
        sampler, draws, rng, max(3 * length, 128) if slow else max(2 * length, 24)
    )
    biased = effect.exceeds(0.1, 0.1, 2.5)[length - 1]
    if not biased.any():
        return []
    shift, ratio = abs(effect.shift[length - 1]).max(), effect.sd_ratio[length - 1].max()
    seen = (
        f"aux_sweeps={length} moves the means by up to {shift:.2f} sd and makes the sds up to {ratio:.2f} "
        "times too large, whatever R-hat says."
    )
    advice = f"Use aux_sweeps='auto', or at least {4 * length}."
    return [finding("aux_too_short", sampler.component.name, sampler.design.named(biased), seen, advice)]
