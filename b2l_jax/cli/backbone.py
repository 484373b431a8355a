"""`b2l backbone`."""

import argparse

import b2l_jax as b2l
from b2l_jax.cli.options import comma_list, given, number_or_text, pairs_by_name
from b2l_jax.cli.reading import break_list, label_key
from b2l_jax.names import CORRECTIONS

SUMMARY = "Make a signed panel from records of who backed what."
# The options that go to `backbone` under their own names.
_TESTING = ("nodes", "alpha", "correction", "missing_as_zero", "columns")
_READING = ("key", "waves", "period", "breaks", "dayfirst", "encoding", "separator", "skip_rows", "decimal")


def add_options(parser: argparse.ArgumentParser) -> None:
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("files", nargs="+", metavar="FILE", help="records or matrices: one file, or one a wave")
    add("--out", metavar="FILE", help="write the panel and its p-values, as .csv or .graphml")
    add("--nodes", metavar="FILE", help="a table of node attributes")
    add("--alpha", type=float, help="the level of each pair's two-sided test; 0.05 by default")
    add("--correction", choices=CORRECTIONS, help="for the number of pairs; none by default")
    add(
        "--missing-as-zero", action=switch, help="whether pairs that share nothing are tested; yes by default"
    )
    add("--columns", type=pairs_by_name, metavar="node=NAME,...", help="the columns of node, item, wave")
    add = parser.add_argument_group("reading (as for b2l describe)").add_argument
    add("--key", type=label_key, metavar="REGEX")
    add("--waves", type=comma_list, metavar="A,B,C")
    add("--period", type=number_or_text)
    add("--breaks", type=break_list, metavar="A,B,C")
    add("--dayfirst", action=switch)
    add("--skip-rows", type=int, metavar="N")
    add("--na-values", type=comma_list, metavar="A,B")
    for name in ("--encoding", "--separator", "--decimal"):
        add(name)


def run(args: argparse.Namespace) -> None:
    panel = b2l.backbone(args.files, **given(args, *_TESTING, *_READING, "na_values"))
    print(panel.describe())
    if args.out:
        print("\nWrote " + ", ".join(map(str, b2l.write_panel(panel, args.out))))
