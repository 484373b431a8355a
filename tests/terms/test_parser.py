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
    "dgwesp(log(1), fixed=TRUE, cutoff=30) + triangles": t.gwesp(0.0, fixed=True) + t.triangle(),
    "degree1.5 + degrange(from=2, to=+Inf)": t.degree1_5() + t.degrange(from_=2, to=np.inf),
    "diff('a', sign.action='abs')": t.diff("a", sign_action="abs"),
    "timecov(values=-1:1)": t.timecov(values=[-1, 0, 1]),
    "edges + nodecov('a') + edges:nodecov('a')": t.edges() * t.nodecov("a"),
    "F(~triangle, ~nodematch('a'))": t.F(t.triangle(), t.nodematch("a")),
    "Sum(list(~edges, ~mutual), 'x')": t.Sum([t.edges, t.mutual], "x"),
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
    "text",
    [
        "nodecov(~(a + b) * -c^2 - (d - e) / (-f)^(1 / 2))",
        "nodefactor(~!(`a b` >= 1 | c %in% c('x', 'y')) & d, levels=-LARGEST(2))",
        "mm(a ~ ., levels=I(c(1, 2)))",
        "(edges + mutual):(nodecov('a'):nodecov('b')):edges",
        "S(F(edges, ~!nodematch('a')), a == 1 ~ a == 2) + Sum((2 ~ edges, mutual), 'x')",
    ],
)
def test_expressions_and_operators_keep_their_text(text):
    assert str(parse(text)) == text


def test_a_long_sum():
    assert len(parse(" + ".join(f"degree({k})" for k in range(1500)))._summands()) == 1500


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
        ("esp(1, cutoff=30)", "cutoff"),
        ("gwesp(log(1, 2, 3))", "cannot work out"),
        ("gwesp(system('ls'))", "uses 'system', which a formula cannot compute"),
        ("degree(1:100000)", "less than 10000 apart"),
        (
            "edges + threetrail",
            r"threetrail is a term of R's that this library lacks. The nearest is cycle\(4\)",
        ),
        ("net ~ edges", "use Model.from_r"),
        ("Form(~edges)", "Give that to Model.from_r"),
        ("(" * 2000 + "edges" + ")" * 2000, "Cannot read"),
        ("gwesp(decay=1, decay=2)", "twice"),
        ("degree(c(1, b=2))", "names its values"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(b2l.ModelError, match=message):
        parse(text)
