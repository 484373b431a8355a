"""What all the commands share: the types of options, and which were typed."""

import argparse
from typing import Any


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that were typed. The library holds the defaults."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def number_or_text(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def comma_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def pairs_by_name(text: str) -> dict[str, Any]:
    if not all("=" in item for item in comma_list(text)):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE,NAME=VALUE, not {text!r}")
    pairs = (item.rpartition("=") for item in comma_list(text))
    return {
        name: None if value.lower() in ("", "none") else number_or_text(value) for name, _, value in pairs
    }
