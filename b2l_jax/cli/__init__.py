"""The `b2l` command: a thin layer over the library."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import b2l_jax as b2l
from b2l_jax.cli import backbone, demo, describe, fit

# Each is a module with a `SUMMARY`, `add_options(parser)` and `run(args)`.
COMMANDS = {"fit": fit, "describe": describe, "backbone": backbone, "demo": demo}
EXIT_BAD_INPUT = 2  # As argparse gives for a bad option.
EXIT_INTERRUPTED = 130  # As a shell gives after Ctrl-C: 128 plus SIGINT.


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
            return EXIT_BAD_INPUT
        except KeyboardInterrupt:
            print("Stopped.", file=sys.stderr)
            return EXIT_INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "b2l", description="Bayesian inference for dynamic signed networks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"b2l_jax {b2l.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{" + ",".join(COMMANDS) + "}")
    for name, command in COMMANDS.items():
        own = commands.add_parser(name, help=command.SUMMARY, description=command.SUMMARY, allow_abbrev=False)
        own.set_defaults(run=command.run)
        command.add_options(own)
    return parser
