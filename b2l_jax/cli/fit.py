"""`b2l fit`."""

from __future__ import annotations

import argparse

import b2l_jax as b2l
from b2l_jax.cli import fitting, reading
from b2l_jax.cli.options import given
from b2l_jax.names import CONVENTIONS, DYNAMICS, LAYERS, PROCESSES, STRENGTH

SUMMARY = "Fit a model to a panel."


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--formula", help='a whole formula as typed in R, such as "net ~ Form(~edges) + Persist(~edges)"')
    add("--layer", choices=LAYERS, help="the layer that --formula models")
    for layer in (*LAYERS, STRENGTH):
        add(f"--{layer}", metavar="FORMULA", help=f'the {layer} formula, such as "edges + gwesp(0.6)"')
        for process in PROCESSES:
            add(f"--{layer}-{process}", metavar="FORMULA", help=f"the same for {process} alone")
    add("--dynamics", choices=DYNAMICS)
    add("--order", type=int, metavar="K", help="how many earlier waves to condition on")
    add("--convention", choices=CONVENTIONS)
    add("--constraints", help='as typed in R, such as "bd(maxout = 6)"')
    reading.add_options(parser)
    fitting.add_options(parser, out=None)


def run(args: argparse.Namespace) -> None:
    fitting.fit_and_report(args, _model(args), reading.read(args))


def _model(args: argparse.Namespace) -> b2l.Model:
    """The model. A formula for one process, such as --sign-formation, replaces its layer's there."""
    layers = given(args, *LAYERS, STRENGTH)
    for layer in (*LAYERS, STRENGTH):
        if own := given(args, *(f"{layer}_{process}" for process in PROCESSES)):
            both = dict.fromkeys(PROCESSES, layers[layer]) if layer in layers else {}
            layers[layer] = both | {name.partition("_")[2]: formula for name, formula in own.items()}
    settings = given(args, "dynamics", "order", "convention")
    if args.formula is not None:
        for name in layers | settings:
            raise b2l.ModelError(f"--formula gives the whole model. Leave out --{name}.")
        return b2l.Model.from_r(args.formula, layer=args.layer, constraints=args.constraints)
    if args.layer is not None:
        raise b2l.ModelError("--layer goes with --formula. Give that, or leave --layer out.")
    if args.strength_cuts is None and STRENGTH in layers and not str(layers[STRENGTH]).strip("0123456789., "):
        raise b2l.ModelError("--strength takes a formula. Give the cuts between levels as --strength-cuts.")
    if not layers:
        raise b2l.ModelError(
            'Give a formula with --sign, --interaction, --joint or --formula, such as --sign "edges".'
        )
    return b2l.Model(**layers, **settings, constraints=args.constraints)
