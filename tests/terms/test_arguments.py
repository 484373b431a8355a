"""Attributes, levels and operators: the columns that they give, and what is refused. Nothing compiles."""

import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.model.components import designs
from tests import exact

ATTRS = {
    "grade": [2, 2, 2, 3, 3, 9],
    "team": ["ants", "Bees", "Bees", "cats", "cats", "ants"],
    "sex": list("FFFMMM"),
    "age": [15, 17, 18, None, 30, 40],
}


def names(model, directed=False):
    model = b2l.Model(joint=model, dynamics="static") if not isinstance(model, b2l.Model) else model
    panel = b2l.Panel.from_arrays(exact.random_panel(1, 6, directed=directed), node_attrs=ATTRS)
    (design,) = designs(model, panel).values()
    return design.names


@pytest.mark.parametrize(
    ("levels", "here", "in_r"),
    [
        ("c(2, 3)", [2, 3], [3, 9]),
        ("2", [2], [3]),
        ("1", [2], [2]),
        ("-1", [3, 9], [3, 9]),
        ("I(3)", [3], [3]),
    ],
)
def test_a_number_is_a_label_if_it_can_be_and_in_r_a_position(levels, here, in_r):
    formula = f"nodefactor('grade', levels={levels})"
    assert names(formula) == [f"nodefactor(grade={level})" for level in here]
    assert names(b2l.Model.from_r(formula)) == [f"nodefactor(grade={level})" for level in in_r]


LABELS = {
    "nodefactor(~age >= 18)": ["nodefactor((age >= 18)=True)"],
    b2l.terms.nodefactor("~grade * 1.0", levels="~-LARGEST"): [
        "nodefactor((grade * 1.0)=3)",
        "nodefactor((grade * 1.0)=9)",
    ],
    "nodefactor(~ifelse(is.na(age), 0, age > mean(age, na.rm=TRUE)) + 1)": [
        "nodefactor((ifelse(is.na(age), 0, age > mean(age, na.rm=True)) + 1)=2)"
    ],
    "nodematch(c('sex', 'grade'), diff=TRUE, keep=2)": ["nodematch(sex.grade=M.3)"],
    "nodecov(~cbind(grade, square=grade^2))": ["nodecov(grade)", "nodecov(square)"],
    "edges:nodematch('sex') + mm(sex ~ .)": ["edges:nodematch(sex)", "mm(sex=M, .)"],
    "degrange(1, c(3, Inf), by='sex', levels='F')": ["degrange(1 to 3, sex=F)", "degrange(1+, sex=F)"],
    "F(triangle, ~!nodematch('sex')) + S(edges, ~grade > 2)": [
        "F(triangle, !nodematch('sex'))",
        "S(edges, grade > 2)",
    ],
    b2l.terms.Sum(["2 ~ edges", b2l.terms.triangle], "both"): ["Sum(both)"],
}


@pytest.mark.parametrize(("formula", "labels"), LABELS.items(), ids=str)
def test_labels(formula, labels):
    assert names(formula) == labels


class Ties(b2l.Term):
    def statistic(self, y):
        return y.sum()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("nodefactor('grade', levels=c(1, 2))", r"has the level 2, but not all .* at\(...\)"),
        ("nodefactor('grade', levels=7)", "positions from 1 to 3"),
        ("nodefactor('grade', levels=at(1, -2))", "positions from 1 to 3"),
        ("nodefactor('grade', levels=I(1))", "no level 1"),
        ("nodefactor('grade', levels=2, base=1)", "Give one"),
        ("nodefactor('team', base=2)", "by its locale"),
        ("nodefactor('sex', levels=-LARGEST)", "equal size"),
        ("nodecov(~log(grad))", "Did you mean 'grade'"),
        ("nodecov(~log(sex))", "'F' is not a number"),
        ("nodecov(~poly(grade, 2))", "'poly', which a formula cannot compute"),
        ("nodecov(~grade + c(1, 2))", "differ in length"),
        ("nodecov(~c(1, 2))", "one for each node"),
        ("absdiff(c('age', 'grade'))", "one attribute"),
        ("diff('grade')", "Use absdiff"),
        ("mm('sex', levels2=matrix(TRUE, 3, 3))", "2 by 2 matrix"),
        ("triangle(diff=TRUE)", "Name the attribute"),
        ("degree(1, 'sex', homophily=TRUE, levels='F')", "use F"),
        ("degrange(3, 2)", "at least 4"),
        ("altkstar(2, fixed=FALSE)", "cannot be estimated"),
        ("cycle(5)", "nearest is cycle"),
        ("triadcensus(4)", "from 0 to 3"),
        ("b1degree(1)", "needs two modes"),
        ("triangle:nodematch('sex')", "not a plain sum over ties"),
        ("Neg(edges):nodematch('sex')", "opposite signs"),
        ("F(edges, nodefactor('grade'))", "a filter has one statistic"),
        ("F(triangle, Neg(edges))", "cannot read present signs"),
        (b2l.terms.F(Ties(), "nodematch('sex')"), "sees the whole network"),
        ("S(edges, ~age > 17)", "true or false for every node"),
        ("S(edges, ~grade > 10)", "no node meets"),
        ("S(edges, sex == 'F' ~ grade < 9)", "overlap"),
        ("Sum(list(~edges, ~degree(1:2)), 'x')", "1 and 2 statistics"),
        ("Sum(gwesp(1, fixed=FALSE), 'x')", "Fix decays"),
    ],
    ids=str,
)
def test_bad_arguments(formula, message):
    with pytest.raises(b2l.ModelError, match=message):
        names(formula)


def test_two_sets_of_a_directed_network_take_no_dependent_term():
    with pytest.raises(b2l.ModelError, match="only terms that sum over ties"):
        names("S(odegree(1), sex == 'F' ~ sex == 'M')", directed=True)


def test_an_expression_with_no_value_names_the_node():
    panel = b2l.Panel.from_arrays(np.zeros((6, 6)), node_attrs=ATTRS)
    with pytest.raises(b2l.DataError, match="needs a number for node 0"):
        b2l.statistics(b2l.Model(joint="nodecov(~log(grade - 2))", dynamics="static"), panel)
