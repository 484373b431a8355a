"""Small studies that the tests share, so that they share compilations too."""

import numpy as np

import b2l_jax as b2l

NUM_NODES = 12
# Maximum likelihood on independent dyads has a closed form, and compiles little.
EDGES = b2l.Model(interaction="edges")
COEF = {"interaction_formation": [-0.5], "interaction_persistence": [0.5]}
MLE = {"mle": {"method": "mle"}}


def first_wave(rng, num_nodes=NUM_NODES):
    upper = np.triu(rng.random((num_nodes, num_nodes)) < 0.5, 1).astype(int)
    return b2l.Panel.from_arrays(upper + upper.T)


def small_study(**changes):
    arguments = {"model": EDGES, "panel": first_wave, "coef": COEF, "fits": MLE, "num_replicates": 6}
    return b2l.study(**arguments | {"progress": False} | changes)


def assert_same(first, second):
    for table in ("estimates", "findings", "failures"):
        assert getattr(first, table).equals(getattr(second, table)), table
