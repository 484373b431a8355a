"""What the data cannot tell: coefficients without a finite estimate, or without a unique one."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from b2l_jax.findings import Finding, finding
from b2l_jax.inference.block import Block
from b2l_jax.inference.posterior import Normal
from b2l_jax.model.constraints.degrees import PENALTY
from b2l_jax.model.priors import DEFAULT_SD
from b2l_jax.runtime import progress
from b2l_jax.sampling.loglik import LogLikelihood, Matrix, Points, Vector
from b2l_jax.sampling.simulator import NUM_PROBES, Simulator

FLAT_NOTE = "A flat prior has no posterior there, so the default prior was used for them."

# The search for a direction of separation, on rows scaled to at most 1. A network may pass the data by the
# slack, which allows for float32. One falls short only by the shortfall, and a term is part of a direction
# only from that weight on: both are far above the slack, so that rounding cannot fake a direction.
SLACK, SHORTFALL, LEAST_WEIGHT = 1e-4, 0.05, 0.02
# A small cost on each term keeps idle ones out of the direction.
TERM_COST = 1e-2
# The programme starts with about so many rows, and each round adds those that it breaks worst. A handful
# of rounds is usual.
FIRST_ROWS, ROWS_A_ROUND, MAX_ROUNDS = 300, 50, 200
# The quick proof needs information far above rounding, and a step that changes no weight by half. The prior
# holds its start a few such steps away from the maximum.
LEAST_INFORMATION, MAX_CHANGE, PROOF_STEPS = 1e-3, 0.5, 4
# Rows that agree to these decimals are the same network, as far as float32 can tell.
DECIMALS = 6
# Enough sweeps for several dyads to change together.
PROBE_SWEEPS = 16
# Information is judged against the prior, but not against one narrower than the default, which would flag
# sound terms, nor against one over this many times wider, which would flag none.
WIDEST_YARDSTICK = 10
# A direction is left to the prior if it keeps this share of the prior's variance. A prior that is bounded
# on one side by the data keeps 1 - 2/π of it.
KEPT_VARIANCE = 0.35
# With an estimated decay there is no fixed information, so a term alone must keep this share.
KEPT_VARIANCE_IF_CURVED = 0.8
# A term is named if its loading on the weak directions is over 0.3.
LEAST_SQUARED_LOADING = 0.09

Terms = Bool[np.ndarray, " term"]


def _unbounded(differences: Float[np.ndarray, "network term"]) -> Terms:
    """The terms of the directions in which no network is beyond the observed one and some fall short.

    A linear programme finds such a direction of recession (Geyer 2009), with rows added as it breaks them.
    """
    from scipy.optimize import linprog

    rows = np.unique(differences.round(DECIMALS), axis=0)
    # Only a row's direction matters. At their own size, far networks would push near ones under the slack.
    rows /= np.maximum(abs(rows).max(1, keepdims=True), 1)
    size = rows.shape[1]
    both_signs, found, open_rows = np.c_[rows, -rows], np.zeros(size, bool), np.ones(len(rows), bool)
    active = np.unique(np.r_[both_signs.argmax(0), np.arange(0, len(rows), 1 + len(rows) // FIRST_ROWS)])
    for _ in range(MAX_ROUNDS):
        cost = both_signs[open_rows].sum(0) + TERM_COST
        solution = linprog(cost, both_signs[active], np.full(len(active), SLACK), bounds=(0, 1)).x
        if solution is None:
            break
        gain = both_signs @ solution
        if gain.max() > 2 * SLACK:
            active = np.union1d(active, np.argsort(-gain)[:ROWS_A_ROUND])
        elif (gain[open_rows] < -SHORTFALL).any():
            found |= abs(solution[:size] - solution[size:]) > LEAST_WEIGHT
            open_rows &= gain > -SHORTFALL
        else:
            break
    return found


def _has_finite_maximum(pseudo: LogLikelihood, at: Vector, units: Vector) -> bool:
    """A quick proof that no direction recedes, which spares most fits the linear programme and its import.

    None does if positive weights balance the rows (Stiemke's lemma). The states' probabilities nearly do near
    the maximum, and the linear change of a Newton step makes that exact. A direction in which no row differs
    from the data by more than rounding cannot recede, and is left out.
    """
    rows = pseudo.differences.mT.reshape(-1, len(at)) / units
    directions = np.linalg.eigh(rows.T @ rows)[1]
    directions = directions[:, abs(rows @ directions).max(0) > 10.0**-DECIMALS] / units[:, None]
    for _ in range(PROOF_STEPS):
        _, gradient, information = pseudo.derivatives(at)
        information = directions.T @ information @ directions
        if (np.linalg.eigvalsh(information) < LEAST_INFORMATION).any():
            break
        step = directions @ np.linalg.solve(information, gradient @ directions)
        if np.ptp(step @ pseudo.differences, axis=1).max() < MAX_CHANGE:
            return True
        at = at + step
    return False


def separated(sampler: Simulator, at: Vector, rng: np.random.Generator) -> tuple[Terms, Terms]:
    """Terms whose statistics are as extreme as can be, and a least set of them that is so by itself."""
    rows = sampler.pseudo.differences.mT.reshape(-1, len(at))
    units = np.maximum(abs(rows).max(0), 1)
    if sampler.design.bounds:  # A network that breaks a bound does not lie beyond the data.
        rows = rows[sampler.pseudo.log_weights.ravel() > -PENALTY / 2]
    if _has_finite_maximum(sampler.pseudo, at, units):
        return np.zeros(len(at), bool), np.zeros(len(at), bool)
    found = _unbounded(rows / units)
    if found.any() and not sampler.design.is_dyad_independent:
        # No single dyad gets past the observed network, but several together may.
        points = at * np.linspace(0, 1, NUM_PROBES)[:, None]
        if sampler.design.bounds:  # There `at` may be far from the fit, so the chains look all around it.
            points = at + DEFAULT_SD * rng.standard_normal(points.shape) / units
        points[:, sampler.design.is_decay] = at[sampler.design.is_decay]
        with progress.unhurried():
            rows = np.r_[rows, sampler.run(points, rng, PROBE_SWEEPS).differences.reshape(-1, len(at))]
        found = _unbounded(rows / units)
    cause = found.copy()
    for term in np.flatnonzero(found):
        cause[term] = False
        cause[term] = not _unbounded(rows / units * cause).any()
    return found, cause


def uninformed(information: Matrix, prior_cov: Matrix, posterior_cov: Matrix | None = None) -> Terms:
    """The terms of the directions in which the data say less than a wide prior does."""
    scale = np.clip(np.sqrt(np.diag(prior_cov)), DEFAULT_SD, WIDEST_YARDSTICK * DEFAULT_SD)
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    weak = values < 1
    if posterior_cov is not None:
        along = vectors / scale[:, None]
        weak &= np.diag(along.T @ posterior_cov @ along) > KEPT_VARIANCE * np.diag(
            along.T @ prior_cov @ along
        )
    return (vectors[:, weak] ** 2).sum(1) > LEAST_SQUARED_LOADING


def _separation(name: str, terms: list[str], cause: list[str], extra: str) -> Finding:
    seen = "the statistics are as extreme as they can be, so the data bound the coefficients on one side."
    if cause != terms:
        seen += f" That holds for {' with '.join(cause)} alone, so start there."
    advice = "Read the result as a bound, not an estimate; or drop the terms, or fix them with offset()."
    return finding("separation", name, terms, seen + extra, advice)


def _unidentified(name: str, terms: list[str], extra: str = "") -> Finding:
    seen = "these statistics hardly vary, or vary together, so the data leave the coefficients to the prior."
    return finding("unidentified", name, terms, seen + extra, "Drop one of them, or do not interpret them.")


def _screened(
    block: Block, proper: Block, name: str, note: str, rng: np.random.Generator
) -> tuple[Terms, list[Finding]]:
    """One component's terms that a flat prior leaves without a posterior, and its findings."""
    sampler, at = block.samplers[name], block.prior.slices[name]
    flat, design, found = block.prior.is_flat[at], sampler.design, []
    if not sampler.num_free:
        seen = "it has no free dyads, so its posterior is its prior." + note * bool(flat.any())
        return flat, [finding("unidentified", name, design.names, seen, "Leave the component out.")]
    centre = proper.pseudo_fit.mean[at]
    extreme, cause = separated(sampler, centre, rng)
    if extreme.any():
        found.append(
            _separation(name, design.named(extreme), design.named(cause), note * bool((flat & extreme).any()))
        )
    information = sampler.pseudo.derivatives(centre)[2]
    if design.bounds and flat.any():  # At their bounds no dyad can change alone, yet the statistics vary.
        with progress.unhurried():
            ends = sampler.run(np.tile(centre, (NUM_PROBES, 1)), rng, thin=PROBE_SWEEPS).differences.sum(0)
        information = information + np.cov(ends[0].T)
    weak = uninformed(information, proper.prior.moments[1][at, at]) & flat & ~extreme
    if weak.any():
        found.append(_unidentified(name, design.named(weak), note))
    return extreme | weak, found


def screen(block: Block, rng: np.random.Generator, flat_note: str = FLAT_NOTE) -> tuple[Block, list[Finding]]:
    """The checks before a fit. Where a flat prior has no posterior, the default takes its place."""

    def with_default(where: Terms) -> Block:
        return replace(block, prior=block.prior.with_default(where)) if block.prior.is_flat.any() else block

    found, improper = [], np.zeros(block.prior.size, bool)
    proper = with_default(~improper)
    for name, sampler in block.samplers.items():
        if sampler.design.names:
            improper[block.prior.slices[name]], own = _screened(block, proper, name, " " + flat_note, rng)
            found += own
    return with_default(improper), found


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
            weak = np.diag(posterior.cov)[at] > KEPT_VARIANCE_IF_CURVED * np.diag(block.prior.moments[1])[at]
        if terms := [term for term in sampler.design.named(weak) if term not in told]:
            found.append(_unidentified(name, terms))
    return found
