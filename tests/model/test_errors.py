"""A bad model is refused with its reason, before anything compiles."""

import numpy as np
import pytest

import b2l_jax as b2l
from tests import exact
from tests.sampling.compilations import compilations

NODE_ATTRS = {
    "Party": ["Dem", "Rep"] * 3,
    "age": [30, 40, None, 60, 70, 80],
    "country": ["US"] * 6,
}


def panel(num_waves=3, directed=False):
    y = exact.random_panel(num_waves, 6, directed=directed)
    return b2l.Panel.from_arrays(y, node_attrs=NODE_ATTRS, dyad_attrs={"trade": np.triu(np.ones((6, 6)))})


@pytest.fixture(autouse=True)
def nothing_compiles():
    with compilations() as seen:
        yield
    assert not seen


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("nodematch('party')", "In sign_formation, nodematch.*attribute 'party'. Did you mean 'Party'"),
        ("nodematch('Party', levels='Repu')", "no level 'Repu'. Did you mean 'Rep'"),
        ("nodematch('Party', levels=-(1:2))", "nothing is left"),
        ("nodematch('Party', levels=c())", "empty list"),
        ("nodematch('Party', diff='yes')", "True or False"),
        ("edges + nodemix('country')", "nothing is left"),
        ("nodefactor('country')", "no level of 'country'"),
        ("nodecov('Party')", "needs numbers"),
        ("nodecov('age')", "needs a number for node 2"),
        ("absdiff('age', pow=0)", "above 0"),
        ("edgecov('trad')", "Did you mean 'trade'"),
        ("edgecov('trade')", "symmetric"),
        ("edges + edges", "appears 2 times"),
        ("gwesp(-1)", "from 0 to 20"),
        ("gwesp(0, fixed=False)", "start above 0"),
        ("degree(1.5)", "whole number"),
        ("kstar(0)", "at least 1"),
        ("gwesp(1, type='OPT')", "unknown type 'OPT'. Did you mean .*'OTP'"),
        ("shared_partners", "either a decay or d"),
        ("shared_partners(1, over='edge')", "Did you mean 'edges'"),
        ("shared_partners(1, over='dyads', base='neg')", "Leave out base"),
        ("shared_partners(1, path=c('pos', 'any'))", "both be 'any'"),
        ("shared_partners(1, path=c('pos', 'neg', 'pos'))", "two legs"),
        ("lagged('poss')", "Did you mean 'pos'"),
        ("lagged('pos', lag=2)", "order=2"),
        ("Pos(Neg(edges))", "cannot be nested"),
        ("Neg(gwesf_pos(1))", "contradict"),
        ("Pos(triangle_ppn)", "contradict"),
        ("offset(triangle, -Inf)", "Use -30 or 30"),
        ("offset(edges, c(1, 2))", "1 coefficients but 2 values"),
        ("offset(gwesp(1, fixed=False), 1)", "cannot estimate a decay"),
        ("timecov(values=1)", "transition 2 needs one"),
        ("timecov(start=9)", "no wave 9"),
        ("timecov(start=1, values=c(0, 1))", "not both"),
    ],
)
def test_bad_terms(formula, message):
    with pytest.raises((b2l.ModelError, b2l.DataError), match=message):
        b2l.statistics(b2l.Model(sign=formula), panel())


OUT_OF_PLACE = {
    "needs directed ties": (
        {"layer": "sign"},
        "mutual mutual_mixed idegree(1) odegree(1) istar(2) ostar(2) gwidegree(1) gwodegree(1)"
        " sender receiver delrecip nodeicov('age') nodeocov('age') nodeifactor('Party') nodeofactor('Party')"
        " gwesp(1,type='ITP')",
    ),
    "needs undirected ties": ({"layer": "sign", "directed": True}, "degree(1) kstar(2) gwdegree(1)"),
    "past signs only": (
        {"layer": "interaction", "directed": True},
        "Pos(edges) Neg(edges) gwesf_pos(1) gwese(1) dsf(1) esm(1) triangle_ppp triangle_pnn mutual_mixed"
        " shared_partners(1,base='pos') timecov(Neg(edges)) offset(gwdse(1),1)",
    ),
    "a static model has none": (
        {"layer": "joint", "directed": True, "dynamics": "static"},
        "lagged('pos') stability change delrecip",
    ),
}


@pytest.mark.parametrize(
    ("message", "formula"),
    [(why, term) for why, (_, terms) in OUT_OF_PLACE.items() for term in terms.split()],
)
def test_terms_out_of_place(message, formula):
    place = OUT_OF_PLACE[message][0]
    model = b2l.Model(**{place["layer"]: formula}, dynamics=place.get("dynamics", "separable"))
    with pytest.raises(b2l.ModelError, match=message):
        b2l.statistics(model, panel(directed=place.get("directed", False)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "model is empty"),
        ({"sign": {}, "interaction": "edges"}, "sign= is empty"),
        ({"sign": ["edges"]}, "A formula is text"),
        ({"sign": "edges", "joint": "edges"}, "Give it alone"),
        ({"sign": {"dissolution": "edges"}}, "Unknown process"),
        ({"sign": {"formation": "edges"}, "dynamics": "markov"}, "one formula"),
        ({"sign": "edges", "dynamics": "seperable"}, "Did you mean 'separable'"),
        ({"sign": "edges", "order": 0}, "at least 1"),
        ({"sign": "edges", "order": 2, "dynamics": "static"}, "no order"),
        ({"joint": "edges", "convention": "bstergm"}, "sign layer"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(b2l.ModelError, match=message):
        b2l.Model(**arguments)


@pytest.mark.parametrize("order", [1, 2])
def test_too_few_waves(order):
    with pytest.raises(b2l.DataError, match=f"at least {order + 1} waves"):
        b2l.statistics(b2l.Model(sign="edges", order=order), panel(order))


def test_arguments_the_wrong_way_round():
    with pytest.raises(b2l.ModelError, match="Expected a Model, not Panel"):
        b2l.statistics(panel(), b2l.Model(sign="edges"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coef": [0, 0, 1]}, "must be a dict"),
        ({"coef": {"signs": [0, 0, 1]}}, "Did you mean 'sign'"),
        ({"coef": {}}, "3 finite numbers"),
        ({"coef": {"sign": [0, 1]}}, "3 finite numbers"),
        ({"coef": {"sign": [0, np.nan, 1]}}, "3 finite numbers"),
        ({"coef": {"sign": [0, 0, -1]}}, "negative decay"),
        ({"coef": {"sign": np.ones((5, 3))}}, "5 rows"),
        ({"num_chains": 0}, "num_chains"),
        ({"num_sweeps": 1.5}, "num_sweeps"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_simulation_settings(arguments, message):
    model = b2l.Model(sign="edges + gwesp(0.5, fixed=False)", dynamics="markov")
    with pytest.raises(b2l.ModelError, match=message):
        b2l.simulate_statistics(model, panel(), **{"coef": {"sign": [0, 0, 1]}, **arguments})
