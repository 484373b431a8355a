"""`b2l.study` on the simulation design of Caimo and Gollini, against a loop over `b2l.fit`.

Both simulate and fit the same number of panels with the same options, each in a new process.
"""

from collections.abc import Callable

import numpy as np

import b2l_jax as b2l
from benchmarks import common

NUM_NODES, NUM_REPLICATES = 40, 200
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
    fits = {"2-layer": FIT}
    print(b2l.study(GENERATING, first_wave, COEF, fits=fits, num_replicates=NUM_REPLICATES, progress=False))


def loop() -> None:
    for seed in range(NUM_REPLICATES):
        (panel,) = b2l.simulate(GENERATING, first_wave(np.random.default_rng(seed)), COEF, seed=seed)
        b2l.fit(panel=panel, seed=seed, progress=False, **FIT)


def elapsed(work: Callable[[], None]) -> float:
    _, cost = common.timed(work)
    busy, peak = cost.cpu / cost.wall, common.peak_megabytes()
    print(f"{work.__name__}: {cost.wall:.0f} s elapsed, {busy:.2f} cores busy, {peak:.0f} MB", flush=True)
    return cost.wall


if __name__ == "__main__":
    ours, theirs = (common.fresh(elapsed, work) for work in (study, loop))
    print(f"the loop takes {theirs / ours:.2f} times as long")
