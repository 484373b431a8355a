"""Pajek, KONECT, UCINET, GML and GEXF, as people and other programs write them."""

import networkx as nx
import pytest

from b2l_jax.data import read_panel
from b2l_jax.errors import DataError, DataWarning
from tests.data.support import ties_of

VERTICES = '*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n'
LABELS = "labels:\na,b,c\n"


def gexf(edges, nodes='<node id="0" label="a"/><node id="1" label="b"/><node id="2" label="c"/>'):
    sign = '<attributes class="edge"><attribute id="s" title="sign">'
    sign += "<default>1</default></attribute></attributes>"
    body = f'<graph defaultedgetype="directed">{sign}<nodes>{nodes}</nodes><edges>{edges}</edges></graph>'
    return f'<?xml version="1.0"?><gexf xmlns="http://gexf.net/1.3">{body}</gexf>'


SAME = {
    "full matrix": f"dl n=3\n{LABELS}data:\n0 1 -1 1 0\n0 -1 0 0",
    "no diagonal": f"DL N = 3, FORMAT = FM DIAGONAL ABSENT\n{LABELS}DATA:\n1 -1\n1 0\n-1 0",
    "lower half": f"dl n 3 format lowerhalf diagonal=absent\n{LABELS}data:\n1\n-1 0",
    "upper half": f"dl n=3 format=uh\n{LABELS}data:\n0 1 -1\n0 0\n0",
    "embedded": "dl n=3\nlabels embedded\ndata:\na b c\na 0 1 -1\nb 1 0 0\nc -1 0 0",
    "row and column labels": 'DL\nN=3\nROW LABELS:\n"a"\n"b"\n"c"\nCOLUMN LABELS:\na b c\n'
    "DATA:\n0 1 -1 1 0 0 -1 0 0",
    "edge list": f"dl n=3 format=edgelist1\n{LABELS}data:\n1 2\n2 1 1\n1 3 -2\n3 1 -2",
    "embedded list": "dl n=3 format=el1\nlabels embedded:\ndata:\na b 1\nb a 1\na c -1\nc a -1",
    "gml": 'Creator "x"\ngraph\n[ node [ id 1 label "a" graphics [ x 1 ] ] node [ id 2 label "b" ] '
    'node [ id 3 label "c" ]\nedge [ source 1 target 2 value 1 ] edge [ source 1 target 3 value -0.5 ] ]',
}


@pytest.mark.parametrize("form", SAME)
def test_one_network_in_many_forms(write, form):
    panel = read_panel(write(SAME[form], "w.txt"))
    assert (ties_of(panel), panel.directed, panel.node_attrs) == ({"w": "a>b+ a>c-"}, False, {})


SERIES = {
    "pajek intervals": f"{VERTICES}*Arcs\n1 2 1 [1, 3-*]\n2 3 -1 c Red [1-2]",
    "pajek project": f"*Network 1\n{VERTICES}*Arcs\n1 2 1\n2 3 -1\n*Partition p\n*Vertices 3\n1\n1\n2\n"
    f"*Network 2.net (3)\n{VERTICES}*Arcs\n2 3 -1\n*Vector v\n*Vertices 3\n.1\n.2\n.3\n"
    f"*Network 3\n{VERTICES}*Arcs\n1 2 1",
    "dl matrices": f"dl n=3 nm=3\n{LABELS}data:\n0 1 0 0 0 -1 0 0 0\n0 0 0 0 0 -1 0 0 0\n0 1 0 0 0 0 0 0 0",
    "dl lists": f"dl n=3 nm=3 format=el1\n{LABELS}matrix labels:\n1 2 3\n"
    "data:\n1 2 1\n2 3 -1\n!\n2 3 -1\n!\n1 2 1",
    "gexf spells": gexf(
        '<edge source="0" target="1"><spells><spell start="1.0" endopen="2"/>'
        '<spell start="3"/></spells></edge>'
        '<edge source="1" target="2" start="1" end="2">'
        '<attvalues><attvalue for="s" value="-1"/></attvalues></edge>'
    ),
    "gexf stamps": gexf(
        '<edge source="0" target="1" timestamps="&lt;[1, 3]&gt;"/><edge source="1" target="2">'
        '<spells><spell timestamp="1"/><spell timestamp="2"/></spells>'
        '<attvalues><attvalue for="s" value="-1"/></attvalues></edge>'
    ),
}


@pytest.mark.parametrize("form", SERIES)
def test_one_series_in_many_forms(write, form):
    panel = read_panel(write(SERIES[form]))
    assert (ties_of(panel), panel.directed) == ({1: "a>b+ b>c-", 2: "b>c-", 3: "a>b+"}, True)


def test_pajek_partitions_and_vectors_are_attributes(write):
    attrs = read_panel(write(SERIES["pajek project"])).node_attrs
    assert (attrs["p"][2].tolist(), attrs["v"][0].tolist()) == ([1, 1, 2], [0.1, 0.2, 0.3])


def test_pajek_vertices_come_and_go(write):
    panel = read_panel(write("*Vertices 3\n1 a [1-2]\n2 b [1-*]\n3 c [2]\n*Edges\n1 2 1\n2 3 -1"))
    assert ties_of(panel) == {1: "a>b+", 2: "a>b+ b>c-"}
    assert panel.present[:, 2].tolist() == [False, True]


@pytest.mark.parametrize(
    "content",
    [f"{VERTICES}*Arcs\n1 2", f"{VERTICES}*Arcslist\n1 2", f"dl n=3 format=nl1\n{LABELS}data:\n1 2"],
)
def test_a_file_without_weights_says_so(write, content):
    with pytest.warns(DataWarning, match="no signs"):
        assert ties_of(read_panel(write(content))) == {"ties": "a>b+"}
    assert ties_of(read_panel(write(content), columns={"sign": None})) == {"ties": "a>b+"}


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1 2 +1 10\n1 3 +1 10\n2 1 -1 20\n1 2 +1 35", {10: "1>2+ 1>3+", 20: "1>3+", 35: "1>2+ 1>3+"}),
        ("1 2 +1 10\n1 3 +1 10\n1 2 -1 20", {10: "1>2+ 1>3+", 20: "1>3+"}),
        ("1 2 +1\n1 3 +1\n1 2 -1", {"ties": "1>3+"}),
    ],
)
def test_konect_removes_a_tie_at_minus_one(write, rows, expected):
    assert ties_of(read_panel(write(f"% sym dynamic\n{rows}"), columns={"sign": None})) == expected


def test_a_sign_that_changes_within_a_wave_needs_a_rule(tmp_path):
    graph = nx.Graph(mode="dynamic")
    graph.add_node("a", age=[(30, 2000, 2000), (31, 2001, 2001)])
    graph.add_edge("a", "b", sign=[(1, 2000, 2000), (-1, 2001, 2001)], start=2000, end=2001)
    nx.write_gexf(graph, path := tmp_path / "w.gexf")
    panel = read_panel(path)
    assert (ties_of(panel), panel.node_attrs["age"][:, 0].tolist()) == (
        {2000: "a>b+", 2001: "a>b-"},
        [30, 31],
    )
    with pytest.raises(DataError, match="repeats="):
        read_panel(path, period=2)
    with pytest.warns(DataWarning, match="Merged"):
        assert ties_of(read_panel(path, period=2, repeats="last")) == {2000: "a>b-"}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("% bip signed\n% 2 1 3\n1 1 1\n1 2 -1", "1:1>2:1+ 1:1>2:2-"),
        ("*Vertices 4 1\n*Edges\n1 2 1\n1 3 -1", "1>2+ 1>3-"),
        ("*Vertices 4 1\n*Matrix\n1 -1 0", "1>2+ 1>3-"),
        ("dl nr=1 nc=3\nrow labels:\na\ncol labels:\nx y z\ndata:\n1 -1 0", "a>x+ a>y-"),
        ("dl nr=1 nc=3 format=edgelist2\ndata:\n1 1 1\n1 2 -1", "1:1>2:1+ 1:1>2:2-"),
    ],
)
def test_two_modes(write, content, expected):
    panel = read_panel(write(content))
    assert (panel.mode, ties_of(panel), panel.directed) == ((1, 2, 2, 2), {"ties": expected}, False)


def test_an_edge_attribute_that_may_be_no_sign_warns():
    with pytest.warns(DataWarning, match="took 'length'"):
        read_panel(nx.Graph([("a", "b", {"length": 3})]))


def test_networkx_keeps_modes_in_an_attribute():
    graph = nx.complete_bipartite_graph(1, 2)
    assert read_panel(graph, columns={"sign": None}).mode == (1, 2, 2)
    assert read_panel(graph, columns={"sign": None}, two_mode=False).mode is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("dl n=3\ndata:\n0 1 1\n1 0", "fewer values"),
        ("dl n=2\ndata:\n0 1\n1 0\n1", "row 5: more values"),
        ("dl n=3\nlabels:\na b\ndata:", "2 labels where it declares 3"),
        ("dl n=2 format=el1\ndata:\na b", "row 3.*LABELS EMBEDDED"),
        ("dl n=2 format=blockmatrix\ndata:", "'blockmatrix' is not read"),
        ("dl n=2\n0 1 1 0", "DATA:"),
        ("dl n=99999\ndata:", "GB of memory"),
        (f"{VERTICES}*Arcs\n1 2 1 [1-999999999]", "period="),
        (f"{VERTICES}*Arcs\n1 2 1 [3-1]", "before it"),
        (f"{VERTICES}*Matrix\n0 1 0", "only 1 row"),
        (f"{VERTICES}*Arcs\n1: 1 2 1\n2: 1 3 1", "several relations"),
        ("% sym dynamic\n1 2 5 10", r"row 2.*\+1 or -1"),
        ("graph [ node [ id 1", "as GML"),
        (gexf('<edge source="0" target="7"/>'), "'7', which is no node"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><gexf/>', "entities"),
    ],
)
def test_bad_files(write, content, message):
    with pytest.raises(DataError, match=message):
        read_panel(write(content))
