"""The options that say how to fit, and the run that `fit` and `demo` share."""

from __future__ import annotations

import argparse
import os
import warnings
from pathlib import Path
from typing import Any

import b2l_jax as b2l
from b2l_jax.cli.options import given, number_or_text
from b2l_jax.data.groups import Panels
from b2l_jax.names import METHODS, MISSING, SAMPLERS

# The options that go to `fit` under their own names.
FITTING = (
    "method",
    "seed",
    "num_chains",
    "num_warmup",
    "num_samples",
    "aux_sweeps",
    "thin",
    "checkpoint",
    "device",
    "sampler",
    "taper",
    "missing",
    "max_seconds",
)


def add_options(parser: argparse.ArgumentParser, out: str | None) -> None:
    add = parser.add_argument_group("fitting (as for fit)").add_argument
    add("--method", choices=METHODS, help="auto by default")
    add("--seed", type=int, help="0 by default")
    for name in ("--num-chains", "--num-warmup", "--num-samples", "--thin"):
        add(name, type=int, metavar="N")
    add(
        "--aux-sweeps",
        type=number_or_text,
        metavar="N",
        help="the sweeps for each step of exchange or langevin, or auto",
    )
    add("--checkpoint", metavar="FILE", help="where exchange keeps its state; repeat the command to resume")
    add("--taper", type=number_or_text, metavar="R", help="fit a tapered model: 2 is usual, and auto chooses")
    add("--missing", choices=MISSING, help="what to do with missing dyads; integrate by default")
    add("--repair", action="store_true", help="if a check fails, fit the nearest model that passes")
    add(
        "--max-seconds",
        type=float,
        metavar="S",
        help="stop the fit after about this long, and likewise a repair",
    )
    add("--device", help="where to run, such as cpu, gpu or gpu:1; by default a GPU for large networks only")
    add("--sampler", choices=SAMPLERS, help="how networks are simulated; by default the device decides")
    add("--out", type=Path, default=out, metavar="DIR", help="write fit.nc, summary.csv and report.html here")
    add("--quiet", action="store_true", help="show no progress bar")


def fit_and_report(
    args: argparse.Namespace, model: b2l.Model, panel: Panels, truth: dict[str, Any] | None = None
) -> None:
    if args.out:
        _prepare_folder(args.out)
    print(model, end="\n\n", flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", b2l.FitWarning)  # the fit prints its findings itself
        fit = b2l.fit(model, panel, progress=not args.quiet, **given(args, *FITTING))
        if args.repair:
            fit = b2l.repair(fit, progress=not args.quiet, **given(args, "device", "max_seconds"))
    truth = truth if fit.model.formulas == model.formulas else None
    print(fit.to_text(truth), flush=True)
    if args.out:
        from b2l_jax.analysis.report import write_results

        print("\nWrote " + ", ".join(map(str, write_results(fit, args.out, truth))))


def _prepare_folder(folder: Path) -> None:
    """Done first, so that a folder that cannot be written does not cost a whole fit."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write to {folder}. Choose another --out.")
