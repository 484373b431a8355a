"""Reading formulas. Expected values are the same formulas written with term objects."""

import numpy as np
import pandas as pd
import pytest

import b2l_jax as b2l
from b2l_jax import terms as t
from b2l_jax.terms.parser import parse
from tests.terms.test_definitions import everything

SPELLINGS = {
    "~ edges + triangle": t.edges() + t.triangle(),
    "edges() +\n\t(triangle + isolates)": t.edges() + t.triangle() + t.isolates(),
    "edges  # it's the density\n + triangle  # closure": t.edges() + t.triangle(),
    "gwesp(.5, fixed = TRUE)": t.gwesp(0.5, fixed=True),
    "gwesp(decay=5e-1, fixed=F)": t.gwesp(decay=0.5, fixed=False),
    'nodematch("Party", diff = T, levels = c("D", "R"))': t.nodematch("Party", diff=True, levels=["D", "R"]),
    "nodematch('a', levels=NULL)": t.nodematch("a", levels=None),
    "nodematch('a', levels=c('b', 'c'))": t.nodematch("a", levels=pd.Series(["b", "c"])),
    "nodematch(“Party”)": t.nodematch("Party"),
    "nodematch('#1 ~ 2:3 4L', levels='l’un')": t.nodematch("#1 ~ 2:3 4L", levels="l’un"),
    "degree(0:2)": t.degree(range(3)),
    "degree(c(1L, 5:3))": t.degree(np.array([1, 5, 4, 3])),
    "nodefactor('a', levels=-(1:2))": t.nodefactor("a", levels=[-1, -2]),
    "Neg(~edges + gwesp(1))": t.Neg(t.edges() + t.gwesp(1)),
    "Pos(edges)": t.Pos(t.edges),
    "offset(edges, -30)": t.offset(t.edges(), np.int64(-30)),
    "edges + triangle + isolates + mutual": "edges" + t.triangle() + "isolates" + t.mutual,
}


@pytest.mark.parametrize(("text", "formula"), SPELLINGS.items())
def test_spellings(text, formula):
    assert parse(text) == formula
    assert parse(str(formula)) == formula


@pytest.mark.parametrize("directed", [False, True])
def test_the_text_of_every_term_parses_back(directed):
    formula = parse(everything("joint", directed))
    assert parse(str(formula)) == formula


@pytest.mark.parametrize(
    "template", ["{}", "edges + {}", "gwesp({})", "gwesp(decay=[{}])", 'nodematch(f"{{{}}}")']
)
def test_nothing_is_evaluated(template, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(b2l.ModelError):
        parse(template.format("open('made', 'w').close()"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ~ ", "it is empty"),
        ("edges +", "Cannot read"),
        ("edges triangle", "Join terms with"),
        ("edges - triangle", "only adds terms"),
        ("edges + gwsep(0.5)", "Unknown term 'gwsep'. Did you mean .*'gwesp'"),
        ("Pos(edgs)", "Did you mean 'edges'"),
        ("nodematch(Party)", "put it in quotes"),
        ("gwesp", r"Write it as gwesp\(decay"),
        ("gwesp(0.5, cutoff=30)", "cutoff"),
        ("gwesp(decay=1, decay=2)", "twice"),
        ("degree(c(1, b=2))", "names its values"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(b2l.ModelError, match=message):
        parse(text)
