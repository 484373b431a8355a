"""Rewrite the catalogue in terms.md from the terms' signatures and docstrings."""

import inspect
from pathlib import Path

import b2l_jax.terms  # noqa: F401 (registers the terms)
from b2l_jax.terms.formula import usage
from b2l_jax.terms.parser import MAKERS

PAGE = Path(__file__).with_name("terms.md")
START, END = "<!-- catalogue: written by docs/make_terms.py -->", "<!-- end of catalogue -->"
FAMILIES = {
    "attributes": "Ties and attributes",
    "degrees": "Degrees",
    "motifs": "Triangles and mutual pairs",
    "partners": "Shared partners",
    "history": "Time",
    "operators": "Wrappers",
}


def row(name: str) -> str:
    definition, _, place = " ".join((inspect.getdoc(MAKERS[name]) or "").split()).partition(" Applies to: ")
    if not definition:
        raise ValueError(f"The term {name} has no docstring.")
    return f"| `{usage(name)}` | {definition} | {place.removesuffix('.') or 'every formula'} |"


def catalogue() -> str:
    rows: dict[str, list[str]] = {title: [] for title in FAMILIES.values()}
    for name, maker in MAKERS.items():
        rows[FAMILIES[maker.__module__.rpartition(".")[2]]].append(row(name))
    head = ["| Term | Definition | Applies to |", "|---|---|---|"]
    return "\n\n".join("\n".join([f"### {title}", "", *head, *found]) for title, found in rows.items())


def updated(page: str) -> str:
    return f"{page[: page.index(START)]}{START}\n\n{catalogue()}\n\n{page[page.index(END) :]}"


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text("utf-8")), "utf-8")
