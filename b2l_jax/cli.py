"""The `b2l` command: a thin layer over the library."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import b2l_jax as b2l
from b2l_jax import demo
from b2l_jax.analysis.report import write_results
from b2l_jax.inference.fitting import METHODS
from b2l_jax.model.model import CONVENTIONS, DYNAMICS, PROCESSES

LAYERS = ("interaction", "sign", "joint")
READING = ("nodes", "presence", "key", "directed", "waves", "period", "breaks", "repeats", "threshold")
READING_TEXT = ("signs", "columns", "layout", "header", "sheets", "dayfirst", "decimal", "encoding")
FITTING = ("method", "seed", "num_chains", "num_warmup", "num_samples", "aux_sweeps", "thin", "checkpoint")


def _number_or_text(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _pairs(text: str) -> dict[str, Any]:
    if not all("=" in item for item in _list(text)):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE,NAME=VALUE, not {text!r}")
    pairs = (item.rpartition("=") for item in _list(text))
    return {name: _number_or_text(value) if value else None for name, _, value in pairs}


def _key(pattern: str) -> Callable[[str], str]:
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{pattern!r} is not a regular expression: {error}") from None

    def key(label: str) -> str:
        if not (match := compiled.search(label)):
            raise b2l.DataError(f"--key {pattern!r} does not match the label {label!r}. Widen the pattern.")
        return match.group(min(compiled.groups, 1))

    return key


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="tie lists or matrices: one file, or one a wave"
    )
    add, switch = (
        parser.add_argument_group("reading (as for read_panel)").add_argument,
        argparse.BooleanOptionalAction,
    )
    add("--nodes", metavar="FILE", help="a table of node attributes")
    add("--presence", metavar="FILE", help="a table of who is in each wave")
    add(
        "--dyad-attr",
        nargs=2,
        action="append",
        metavar=("NAME", "FILE"),
        help="a dyadic covariate; may be repeated",
    )
    add(
        "--key",
        type=_key,
        metavar="REGEX",
        help="the part of a label that identifies its node, such as '[^_]+$'",
    )
    add("--directed", action=switch, help="by default, as the data show")
    add(
        "--undirected-by",
        metavar="RULE",
        help="merge directions by the rule mutual, sum, negative or positive",
    )
    add("--waves", type=_list, metavar="A,B,C", help="the waves to keep")
    add(
        "--period",
        type=_number_or_text,
        help="cut events into waves: year, quarter, month, week, day or a number",
    )
    add(
        "--breaks",
        type=lambda text: list(map(_number_or_text, _list(text))),
        metavar="A,B,C",
        help="cut events here",
    )
    add("--repeats", help="what a pair with both signs becomes: sum, last, negative or positive")
    add("--threshold", type=float, help="smaller weights are no tie")
    add("--signs", type=_pairs, metavar="WORD=1,...", help="the weights of your own words; none for missing")
    add(
        "--columns",
        type=_pairs,
        metavar="source=NAME,...",
        help="the columns of source, target, sign, wave, node",
    )
    add("--layout", help="ties or matrix")
    add("--header", action=switch, help="whether the first row holds names")
    add("--sheets", type=_list, metavar="A,B", help="the sheets or R objects that hold the networks")
    add("--dayfirst", action=switch, help="whether 01/02 is the first of February")
    add("--decimal", help="the decimal mark")
    add("--encoding", help="the encoding of text files")


def _add_running(parser: argparse.ArgumentParser, out: str | None) -> None:
    add = parser.add_argument_group("fitting (as for fit)").add_argument
    add("--method", choices=METHODS, help="auto by default")
    add("--seed", type=int, help="0 by default")
    for name in ("--num-chains", "--num-warmup", "--num-samples", "--thin"):
        add(name, type=int, metavar="N")
    add(
        "--aux-sweeps",
        type=_number_or_text,
        metavar="N",
        help="the length of exchange's auxiliary runs, or auto",
    )
    add("--checkpoint", metavar="FILE", help="where exchange keeps its state; repeat the command to resume")
    add("--out", type=Path, default=out, metavar="DIR", help="write fit.nc, summary.csv and report.html here")
    add("--quiet", action="store_true", help="show no progress bar")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "b2l", description="Bayesian inference for dynamic signed networks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"b2l_jax {b2l.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{fit,describe,demo}")

    def command(
        name: str, run: Callable[[argparse.Namespace], None], summary: str
    ) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(run=run)
        return own

    fit = command("fit", _fit, "Fit a model to a panel.")
    add = fit.add_argument_group("the model").add_argument
    for layer in LAYERS:
        add(f"--{layer}", metavar="FORMULA", help=f'the {layer} formula, such as "edges + gwesp(0.6)"')
        for process in PROCESSES:
            add(f"--{layer}-{process}", metavar="FORMULA", help=f"the same for {process} alone")
    add("--dynamics", choices=DYNAMICS)
    add("--order", type=int, metavar="K", help="how many earlier waves to condition on")
    add("--convention", choices=CONVENTIONS)
    _add_reading(fit)
    _add_running(fit, None)
    _add_reading(command("describe", _describe, "Show what was understood of a panel."))
    example = command("demo", _demo, "Fit the simulated example panel, and write a report to b2l-demo.")
    example.add_argument(
        "--senate", action="store_true", help="fit the paper's model to the US Senate instead"
    )
    _add_running(example, "b2l-demo")
    return parser


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that were typed. The library holds the defaults."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _read(args: argparse.Namespace) -> b2l.Panel:
    files = args.files[0] if len(args.files) == 1 else args.files
    dyad_attrs = dict(args.dyad_attr) if args.dyad_attr else None
    panel = b2l.read_panel(files, dyad_attrs=dyad_attrs, **_given(args, *READING, *READING_TEXT))
    return panel.to_undirected(args.undirected_by) if args.undirected_by else panel


def _model(args: argparse.Namespace) -> b2l.Model:
    layers = _given(args, *LAYERS)
    for layer in LAYERS:
        if own := _given(args, *(f"{layer}_{process}" for process in PROCESSES)):
            both = dict.fromkeys(PROCESSES, layers[layer]) if layer in layers else {}
            layers[layer] = both | {name.partition("_")[2]: formula for name, formula in own.items()}
    if not layers:
        raise b2l.ModelError('Give a formula with --sign, --interaction or --joint, such as --sign "edges".')
    return b2l.Model(**layers, **_given(args, "dynamics", "order", "convention"))


def _run(
    args: argparse.Namespace, model: b2l.Model, panel: b2l.Panel, truth: dict[str, Any] | None = None
) -> None:
    if args.out:
        # Now, so that a folder that cannot be written does not cost a whole fit.
        args.out.mkdir(parents=True, exist_ok=True)
        if not os.access(args.out, os.W_OK):
            raise PermissionError(f"Cannot write to {args.out}. Choose another --out.")
    try:
        b2l.enable_compilation_cache()
    except OSError as error:
        print(f"warning: compiled code will not be kept ({error})", file=sys.stderr)
    print(model, end="\n\n", flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", b2l.FitWarning)  # the fit prints its findings itself
        fit = b2l.fit(model, panel, progress=not args.quiet, **_given(args, *FITTING))
    print(fit.to_text(truth), flush=True)
    if args.out:
        print("\nWrote " + ", ".join(map(str, write_results(fit, args.out, truth))))


def _fit(args: argparse.Namespace) -> None:
    _run(args, _model(args), _read(args))


def _describe(args: argparse.Namespace) -> None:
    print(_read(args).describe())


def _demo(args: argparse.Namespace) -> None:
    if args.senate:
        _run(args, demo.SENATE_MODEL, b2l.datasets.senate()[:3])
    else:
        print("The example panel is simulated: 40 nodes in two factions, over three waves.\n")
        _run(args, demo.EXAMPLE_MODEL, b2l.datasets.example(), demo.EXAMPLE_TRUTH)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 2 for bad input and 130 after Ctrl-C."""
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", b2l.B2LWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            args.run(args)
        except (b2l.DataError, b2l.ModelError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("Stopped.", file=sys.stderr)
            return 130
    return 0
