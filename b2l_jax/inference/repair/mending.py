"""Fitting the candidates of a repair, and joining what passes to the sound part of a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from b2l_jax.findings import FAILURES, Change, Finding, finding, warn
from b2l_jax.inference.block import blocks_of
from b2l_jax.inference.methods import Options, checked_options
from b2l_jax.inference.record import fit_blocks, joined
from b2l_jax.inference.repair.search import Candidate, Search
from b2l_jax.model.gaps import are_shared
from b2l_jax.model.model import changed
from b2l_jax.results.fit import Fit, check_fit, integrates_gaps, scaled_priors
from b2l_jax.runtime import devices
from b2l_jax.runtime import progress as watch
from b2l_jax.runtime.seeds import Seed, generator
from b2l_jax.runtime.threads import concurrently
from b2l_jax.simulation.choice import device_for

# Two fits agree if their means are within this many sds, or, where the draws are few, this many errors.
AGREEMENT, AGREEMENT_ERRORS = 0.25, 3


def repair(
    fit: Fit,
    *,
    seed: Seed | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
    device: devices.Device = None,
) -> Fit:
    """A fit of the nearest model that passes every check. Sound components stay as they are.

    For each component that failed, it tries the mildest change first: effects of the nodes, then a taper,
    then lower decays, then dropping as few dependent terms as it can. Where the fault was the method's, the
    default method is tried first, on the model as it is. A changed model was chosen on the data, and its
    intervals do not allow for that.

    Args:
        fit: The fit.
        seed: Fixes the result. By default the fit's own.
        progress: Whether to show a progress bar.
        max_seconds: When the time is up, or after Ctrl-C, components not yet mended keep their findings.
        device: Where to run, as for `fit`.

    Returns:
        A new fit, whose `changes` say what was changed and why; or the same one if nothing failed.
    """
    check_fit(fit)
    settings = fit.settings
    options = checked_options(
        "auto",
        settings["seed"] if seed is None else seed,
        settings["num_chains"],
        None,
        settings["num_samples"],
    )
    with devices.using(device_for(fit.model, fit._pooled, device)), watch.watching(progress, max_seconds):
        result = mended(fit, options, tapers_only=False)
    warn(result.findings)
    return result


def _failures(fit: Fit, names: Sequence[str]) -> list[Finding]:
    return [found for found in fit.findings if found.code in FAILURES and found.component in names]


def mended(fit: Fit, options: Options, tapers_only: bool) -> Fit:
    """Each block is searched on its own, and what it finds takes its place in the fit."""
    failed = {found.component for found in _failures(fit, list(fit.model.formulas))}
    if not failed:
        return fit
    blocks = [list(block.samplers) for block in blocks_of(fit.model, fit._pooled, fit.prior, only=failed)]
    if integrates_gaps(fit) and are_shared(fit.model, fit._pooled):  # They are all fitted together.
        blocks = [list(fit.model.formulas)]
    # The prior is one object, which each search may rewrite, so with one of the user's own they go in turn.
    for group in [blocks] if fit.prior is None else [[names] for names in blocks]:
        parts = concurrently([partial(_mended_block, fit, names, options, tapers_only) for names in group])
        for names, part in zip(group, parts, strict=True):
            fit = joined(fit, part, names)
    return fit


def _confirmed(candidate: Candidate, fit: Fit, names: list[str], options: Options) -> Fit | None:
    """The candidate's fit, if it passes the checks and a fit with another seed passes them and agrees.

    The mildest change that passes lies at the edge of failing, where one run can pass by luck.
    """
    fits, panel = [], fit._pooled
    as_before = {"integrate": integrates_gaps(fit), "scales_prior": bool(scaled_priors(fit))}
    for seed in (options.seed, int(generator(options.seed, "confirmation").integers(2**31))):
        blocks = blocks_of(candidate.model, panel, candidate.prior, None, names, **as_before)
        own = replace(options, seed=seed)
        fits.append(fit_blocks(candidate.model, panel, candidate.prior, blocks, own))
        watch.check_time()
        if _failures(fits[-1], names):
            return None
    fitted = changed(candidate.model, {name: candidate.model.formulas[name] for name in names})
    first, second = (replace(each, model=fitted).summary() for each in fits)
    noise = np.hypot(first["mcse"], second["mcse"])
    allowed = np.maximum(AGREEMENT * first["sd"], AGREEMENT_ERRORS * noise)
    return None if (abs(first["mean"] - second["mean"]) > allowed).any() else fits[0]


def _mended_block(fit: Fit, names: list[str], options: Options, tapers_only: bool) -> Fit:
    """A fit that holds at least these components: mended, or else as they were with a word on why."""
    failures = _failures(fit, names)

    def attempt(candidate: Candidate) -> Fit | None:
        part = _confirmed(candidate, fit, names, options)
        return None if part is None else replace(part, changes=_changes(fit, candidate, failures))

    start = Candidate(fit.model, fit.prior)
    with watch.task("+".join(names), is_open_ended=True):
        try:
            if not tapers_only and _is_the_methods_fault(failures) and (part := attempt(start)):
                return part
            for candidate in _candidates(
                start, sorted({found.component for found in failures}), fit, options, tapers_only
            ):
                if part := attempt(candidate):
                    return part
            seen = (
                "no taper passes the checks." if tapers_only else "no model that was tried passes the checks."
            )
        except watch.Halted as cause:
            seen = f"{cause} stopped the search for a repair."
    advice = "The draws are those of the model as it was given."
    given_up = [
        finding("not_converged", each.component, each.terms, seen, advice)
        for each in {found.component: found for found in failures}.values()
    ]
    return replace(fit, findings=[*fit.findings, *given_up], changes=[])


def _candidates(
    start: Candidate, names: list[str], fit: Fit, options: Options, tapers_only: bool
) -> Iterator[Candidate]:
    """Components that a prior ties together are changed one after another, and only the last is varied."""
    *earlier, last = names
    for name in earlier:
        start = next(Search(name, start, fit._pooled, options.seed).candidates(tapers_only), start)
    return Search(last, start, fit._pooled, options.seed).candidates(tapers_only)


def _is_the_methods_fault(failures: list[Finding]) -> bool:
    """Whether the default fit of the same model might pass, where this one was short, rough or halted."""
    return not any(found.code in ("degenerate", "surface_inaccurate") for found in failures)


def _changes(fit: Fit, candidate: Candidate, failures: list[Finding]) -> list[Change]:
    changes = []
    for name in dict.fromkeys(found.component for found in failures):
        codes = " and ".join(dict.fromkeys(found.code for found in failures if found.component == name))
        old, new = fit.model.formulas[name], candidate.model.formulas[name]
        done = [*candidate.edits, f"its formula is now {new}, and was {old}"] if str(old) != str(new) else []
        if (taper := candidate.model.tapers.get(name)) != fit.model.tapers.get(name):
            done.append(f"it is now {taper}")
        outcome = "it was fitted again by the default method. Its model is unchanged."
        if done:
            outcome = f"{'; '.join(done)}. This model was chosen on the data."
        changes.append(Change(name, f"{name} ended in {codes}, so {outcome}"))
    return changes
