"""Turning the methods' outcomes into the groups that a `Fit` holds."""

import json
from dataclasses import asdict
from importlib.metadata import version

import numpy as np
import xarray as xr

from b2l_jax.data import Panel
from b2l_jax.inference.block import Block, Outcome
from b2l_jax.inference.checks.convergence import COLUMNS, diagnose
from b2l_jax.inference.methods import Options
from b2l_jax.model.components import left_out
from b2l_jax.model.model import Model
from b2l_jax.sampling.summaries import labelled_statistics

# A netCDF attribute holds no larger whole number.
MAX_STORED_INTEGER = 2**63 - 1


def groups_of(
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
        table = diagnose(outcome)[at]
        groups["diagnostics"][name] = xr.DataArray(table, terms | {"diagnostic": list(COLUMNS)})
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
        "seed": options.seed if options.seed <= MAX_STORED_INTEGER else str(options.seed),
        "settings": json.dumps(settings),
        "methods": json.dumps(methods),
    }
    return groups
