"""`fit`: from a model and a panel to a checked posterior."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from b2l_jax.data import Panel
from b2l_jax.errors import ModelError, choices
from b2l_jax.findings import Finding, finding, warn
from b2l_jax.inference import checks, diagnostics
from b2l_jax.inference.block import Block, Outcome, blocks_of, refuse_curved, with_terms
from b2l_jax.inference.methods import Interrupted, Options, by_exchange, by_surface
from b2l_jax.model.components import left_out
from b2l_jax.model.model import Model
from b2l_jax.results.fit import Fit
from b2l_jax.runtime.arguments import whole
from b2l_jax.runtime.progress import progress_bar
from b2l_jax.runtime.seeds import generator
from b2l_jax.runtime.threads import concurrently, single_threaded_blas
from b2l_jax.sampling.summaries import labelled_statistics

METHODS = ("auto", "surface", "exchange", "pseudo", "variational")


def fit(
    model: Model,
    panel: Panel,
    prior: Any = None,
    method: str = "auto",
    seed: int = 0,
    progress: bool = True,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    aux_sweeps: int | str = "auto",
    thin: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Draw from the posterior, and check whether it can be trusted.

    Args:
        model: The model.
        panel: The data.
        prior: A NumPyro distribution, `"flat"`, or a dict of them by component or term. A scalar
            distribution applies to each coefficient; a vector one spans its component or, given alone,
            all components. The default is Normal(-1, 5) on `edges` and Normal(0, 5) elsewhere.
        method: `"auto"` chooses for each component. `"surface"` samples a simulated likelihood with NUTS,
            and `"exchange"` is the exchange algorithm. `"pseudo"` and `"variational"` are approximations.
        seed: Fixes the draws, on any number of cores.
        progress: Whether to show a progress bar.
        num_chains: By default 4, and 32 for exchange.
        num_warmup: Steps of each chain before the first draw.
        num_samples: Draws kept from each chain. By default 1,000; exchange runs until the effective
            sample size is 400.
        aux_sweeps: The length of exchange's auxiliary runs. A number is checked, and `"auto"` measures one.
        thin: Keep one step in so many.
        checkpoint: A file in which exchange keeps its state. Repeat the call to resume from it.

    Returns:
        The fit. Each of its findings is also raised as a `FitWarning`. After Ctrl-C, `method="exchange"`
        returns the draws that it has made.
    """
    options = checked_options(method, seed, num_chains, num_warmup, num_samples, aux_sweeps, thin)
    if checkpoint is not None and method != "exchange":
        raise ModelError("Only exchange takes a checkpoint. Add method='exchange', or leave checkpoint out.")
    result = fit_blocks(model, panel, prior, blocks_of(model, panel, prior), options, progress, checkpoint)
    warn(result.findings)
    return result


def checked_options(
    method: str = "auto",
    seed: int = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    aux_sweeps: int | str = "auto",
    thin: int = 1,
) -> Options:
    if method not in METHODS:
        raise ModelError(f"Unknown method {method!r}. {choices(method, METHODS)}")
    if aux_sweeps != "auto" and method not in ("auto", "exchange"):
        raise ModelError(
            f"method={method!r} makes no auxiliary runs. Leave aux_sweeps out, or use 'exchange'."
        )
    return Options(
        method,
        whole("seed", seed, 0),
        None if num_chains is None else whole("num_chains", num_chains, 1),
        None if num_warmup is None else whole("num_warmup", num_warmup, 0),
        None if num_samples is None else whole("num_samples", num_samples, 1),
        None if aux_sweeps == "auto" else whole("aux_sweeps, unless 'auto',", aux_sweeps, 1),
        whole("thin", thin, 1),
    )


def fit_blocks(
    model: Model,
    panel: Panel,
    prior: Any,
    blocks: Sequence[Block],
    options: Options,
    progress: bool = False,
    checkpoint: Any = None,
) -> Fit:
    """`fit` for blocks that are laid out already. It raises no warnings."""
    idle, active = [block for block in blocks if not block.prior.size], with_terms(blocks)
    if options.method not in ("auto", "exchange"):
        refuse_curved(active, f"method={options.method!r}")
    if options.method == "pseudo" and any(block.simulated and block.prior.is_bounded for block in active):
        raise ModelError(
            "method='pseudo' moves its draws, and could leave a bounded prior. Use 'variational'."
        )

    shares = [1.0] if options.method == "exchange" else [1.0 + block.work for block in active]
    with single_threaded_blas, progress_bar(progress, shares) as reports:
        screened = concurrently(
            [partial(checks.screen, b, generator(options.seed, b.name, "screen")) for b in active]
        )
        active = [block for block, _ in screened]
        if options.method != "exchange":
            outcomes = concurrently(
                [partial(by_surface, b, options, r) for b, r in zip(active, reports, strict=True)]
            )
        else:
            try:
                outcomes = by_exchange(active, options, reports[0], checkpoint)
            except Interrupted as stop:
                outcomes = stop.outcomes
                for block, outcome in zip(active, outcomes, strict=True):
                    outcome.findings = _stopped(block, outcome)
        findings = []
        for (block, early), outcome in zip(screened, outcomes, strict=True):
            found = early + outcome.findings
            stopped = any(old.code == "not_converged" for old in found)
            found += [] if stopped else diagnostics.convergence(block, outcome)
            findings += found + checks.identification(
                block, outcome.draws.reshape(-1, block.prior.size), found
            )
    outcomes += [Outcome(outcomes[0].draws[..., :0], "none", "it has only offsets") for _ in idle]
    groups = _groups(model, panel, list(zip(active + idle, outcomes, strict=True)), options)
    return Fit(model=model, panel=panel, prior=prior, findings=findings, _groups=groups)


def _stopped(block: Block, outcome: Outcome) -> list[Finding]:
    seen = (
        f"the run was stopped after {outcome.draws.shape[1]} draws, and its auxiliary length was not checked."
    )
    advice = "Fit again; with checkpoint= a run resumes where it stopped."
    return [
        finding("not_converged", name, each.design.names, seen, advice)
        for name, each in block.samplers.items()
    ]


def _groups(
    model: Model, panel: Panel, done: list[tuple[Block, Outcome]], options: Options
) -> dict[str, xr.Dataset]:
    num_chains, num_samples = done[0][1].draws.shape[:2]
    draws = {"chain": np.arange(num_chains), "draw": np.arange(num_samples)}
    groups = {name: xr.Dataset(coords=draws) for name in ("posterior", "sample_stats")}
    groups |= {"observed_data": xr.Dataset(), "diagnostics": xr.Dataset()}
    methods = {}
    by_name = {name: (block, outcome) for block, outcome in done for name in block.samplers}
    for name in model.formulas:
        block, outcome = by_name[name]
        sampler, at, dim = block.samplers[name], block.prior.slices[name], f"{name}_term"
        terms = {dim: np.array(sampler.design.names, str)}
        groups["posterior"][name] = xr.DataArray(outcome.draws[..., at], draws | terms)
        groups["observed_data"][name] = labelled_statistics(sampler).rename(term=dim)
        table = diagnostics.diagnose(outcome)[at]
        groups["diagnostics"][name] = xr.DataArray(table, terms | {"diagnostic": list(diagnostics.COLUMNS)})
        for stat, values in outcome.stats.items():
            groups["sample_stats"][f"{name}_{stat}"] = list(draws), values
        method, reason = outcome.method, outcome.reason
        if method == "surface" and name not in block.simulated:
            method, reason = "exact", "its dyads are independent" if sampler.num_free else "no dyad is free"
        methods[name] = {"method": method, "reason": reason, "free_dyads": sampler.num_free}
        methods[name] |= {"aux_sweeps": outcome.aux_sweeps, "sweeps": sampler.sweeps_run}
    if flags := [outcome.stats["diverging"] for _, outcome in done if "diverging" in outcome.stats]:
        groups["sample_stats"]["diverging"] = list(draws), np.any(flags, axis=0)

    settings = asdict(options) | {"num_chains": num_chains, "num_samples": num_samples}
    settings |= {"aux_sweeps": options.aux_sweeps or "auto", "left_out": left_out(model, panel)}
    groups["posterior"].attrs = {
        "inference_library": "b2l_jax",
        "inference_library_version": version("b2l-jax"),
        **{f"{library}_version": version(library) for library in ("jax", "numpy", "numpyro")},
        "seed": options.seed if options.seed < 2**63 else str(options.seed),
        "settings": json.dumps(settings),
        "methods": json.dumps(methods),
    }
    return groups
