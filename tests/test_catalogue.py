"""The docs' catalogue of terms follows the code."""

import runpy
from pathlib import Path

from b2l_jax import terms
from b2l_jax.terms.formula import usage
from b2l_jax.terms.parser import MAKERS

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "docs/make_terms.py"))
PAGE = (Path(__file__).parents[1] / "docs/model/terms.md").read_text("utf-8")


def test_the_pages_are_current():
    for path in SCRIPT["PAGES"]:
        assert SCRIPT["updated"](path) == path.read_text("utf-8"), "run: python docs/make_terms.py"


def test_every_term_is_listed_and_exported():
    assert [name for name in MAKERS if f"| `{usage(name)}` |" not in PAGE] == []
    assert {name: getattr(terms, name) for name in terms.__all__} == MAKERS
