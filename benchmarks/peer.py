"""The interaction model in ergmx, which is only ever run, for comparison."""

from typing import Any

import ergmx
import igraph
import numpy as np

import b2l_jax as b2l

_TERMS = "edges + nodematch('Party', levels='R') + gwdegree(0.2, fixed=TRUE) + gwesp(0.6, fixed=TRUE)"
FORMULA = f"Form(~{_TERMS}) + Persist(~{_TERMS})"
MODEL = b2l.Model(interaction=_TERMS)


def observed(networks: Any) -> np.ndarray:
    return np.array(list(dict(ergmx.summary_stats(networks, FORMULA)).values()))


def series(panel: b2l.Panel) -> Any:
    """The panel as ergmx takes it, once both libraries are seen to give the same statistics."""
    graphs = [igraph.Graph.Adjacency((wave != 0).tolist(), mode="undirected") for wave in panel.to_array()]
    for graph in graphs:
        graph.vs["Party"] = list(panel.node_attrs["Party"][0])
    networks = ergmx.NetSeries(graphs)
    ours = np.concatenate([table.sum("transition") for table in b2l.statistics(MODEL, panel).values()])
    np.testing.assert_allclose(ours, observed(networks), rtol=1e-5)
    return networks


def propose(networks: Any, coef: np.ndarray, count: int, num_records: int = 1, seed: int = 0) -> np.ndarray:
    """The statistics after every `count` proposals, in a chain that starts at the data."""
    options = {"output": "stats", "burnin": 0, "interval": count, "triadic_weight": 0, "seed": seed}
    return np.asarray(ergmx.simulate(networks, FORMULA, coef, num_records, **options))
