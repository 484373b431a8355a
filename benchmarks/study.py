"""Time `b2l.study` on the simulation design of Caimo and Gollini, against a loop over `b2l.fit`.

Run `python -m benchmarks.study`. Both fit the same panels with the same options, and both include their
own compilations, apart from those that the study, which runs first, leaves for the loop.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

import b2l_jax as b2l
from b2l_jax.studies.plan import make_plan
from b2l_jax.studies.replicates import simulate_batch

T = TypeVar("T")

NUM_NODES = 40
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


def first_panels(count: int) -> list[b2l.Panel]:
    """The panels of the study's first replicates."""
    shared = {"model": GENERATING, "panel": first_wave, "coef": COEF, "prior": None, "steps": 1}
    ((scenario, starts),) = make_plan(shared, None, None, count, 0).items()
    return [replicate.panel for replicate in simulate_batch(scenario, dict(enumerate(starts)))]


def timed(work: Callable[[], T]) -> tuple[T, float, float]:
    """The result, the wall time in seconds, and the CPU time over the wall time."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    wall = time.perf_counter() - wall
    return result, wall, (time.process_time() - cpu) / wall


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--loop", type=int, default=20, help="how many of the panels the loop fits")
    args = parser.parse_args(argv)
    count, looped = args.replicates, min(args.loop, args.replicates)

    result, wall, busy = timed(
        lambda: b2l.study(GENERATING, first_wave, COEF, fits={"2-layer": FIT}, num_replicates=count)
    )
    print(result)
    print(f"\nstudy: {count} replicates simulated and fitted in {wall:.1f} s, CPU/wall {busy:.2f}")

    panels = first_panels(looped)

    def loop() -> None:
        with warnings.catch_warnings(action="ignore", category=b2l.FitWarning):
            for panel in panels:
                b2l.fit(panel=panel, progress=False, **FIT)

    _, total, busy = timed(loop)
    print(f"loop:  the first {looped} fitted in {total:.1f} s, CPU/wall {busy:.2f}")
    if looped < count:
        # A second pass compiles nothing, so that only work that recurs is scaled up.
        _, again, busy = timed(loop)
        total += again * (count - looped) / looped
        print(f"       again in {again:.1f} s, CPU/wall {busy:.2f}")
        print(f"       so {total:.1f} s for {count}, if the other panels compile nothing")
    print(f"ratio: {total / wall:.2f}")


if __name__ == "__main__":
    main()
