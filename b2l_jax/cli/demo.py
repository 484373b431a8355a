"""`b2l demo`."""

import argparse

import b2l_jax as b2l
from b2l_jax.cli import fitting

SUMMARY = "Fit the simulated example panel, and write a report to b2l-demo."
_SENATE_WAVES = 3  # The paper fits Congresses 99 to 101.


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--senate", action="store_true", help="fit the paper's model to the US Senate instead"
    )
    fitting.add_options(parser, out="b2l-demo")


def run(args: argparse.Namespace) -> None:
    from b2l_jax import demo

    if args.senate:
        fitting.fit_and_report(args, demo.SENATE_MODEL, b2l.datasets.senate()[:_SENATE_WAVES])
    else:
        print("The example panel is simulated: 40 nodes in two factions, over three waves.\n")
        fitting.fit_and_report(args, demo.EXAMPLE_MODEL, b2l.datasets.example(), demo.EXAMPLE_TRUTH)
