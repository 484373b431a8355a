"""`b2l describe`."""

import argparse

from b2l_jax.cli import reading

SUMMARY = "Show what was understood of a panel."


def add_options(parser: argparse.ArgumentParser) -> None:
    reading.add_options(parser)


def run(args: argparse.Namespace) -> None:
    print(reading.read(args).describe())
