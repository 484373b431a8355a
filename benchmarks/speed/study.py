"""`b2l.study` on the simulation design of Caimo and Gollini, against a loop over `b2l.fit`.

Both simulate and fit the same number of panels with the same options, each in a new process. The first
round fills the cache for the others.
"""

import tempfile
from collections.abc import Callable

import numpy as np

import b2l_jax as b2l
from benchmarks import common

NUM_NODES, NUM_REPLICATES, NUM_ROUNDS = 40, 200, 2
SIGN = "edges + gwesf_pos(0.6)"
GENERATING = b2l.Model(interaction="edges", sign=SIGN)
# The paper's interaction model, edges -2 and change -2, gives a new tie log odds of -4 and an old one of 0.
COEF = {
    "interaction_formation": [-4.0],
    "interaction_persistence": [0.0],
    "sign_formation": [0.0, 0.2],
    "sign_persistence": [0.0, 0.0],
}
FIT = {"model": b2l.Model(sign=SIGN), "prior": "flat"}


def first_wave(rng: np.random.Generator) -> b2l.Panel:
    upper = np.triu(rng.choice([-1, 0, 1], (NUM_NODES, NUM_NODES), p=[0.1, 0.8, 0.1]), 1)
    return b2l.Panel.from_arrays(upper + upper.T)


def study() -> None:
    b2l.study(
        GENERATING, first_wave, COEF, fits={"2-layer": FIT}, num_replicates=NUM_REPLICATES, progress=False
    )


def loop() -> None:
    for seed in range(NUM_REPLICATES):
        (panel,) = b2l.simulate(GENERATING, first_wave(np.random.default_rng(seed)), COEF, seed=seed)
        b2l.fit(panel=panel, seed=seed, progress=False, **FIT)


def elapsed(work: Callable[[], None]) -> float:
    return common.timed(work)[1].wall


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        rounds = [
            [common.fresh(elapsed, work, cache=cache) for work in (study, loop)]
            for _ in range(1 + NUM_ROUNDS)
        ]
    (ours, theirs), warm = rounds[0], np.transpose(rounds[1:])
    print(f"cold: the study takes {ours:.0f} s, and the loop {theirs / ours:.2f} times as long")
    print(f"warm: {common.spread(warm[0])} s, and {common.spread(warm[1] / warm[0], 2)} times as long")
