"""The CPU time for the Senate's interaction posterior, with means good to 0.05 sd, beside `ergmx.bergm`.

ergmx's cost is extrapolated from a shorter chain to an effective sample of 400. Its warm-up is not counted,
and its chains start at the reference means. A sweep of ergmx is as many proposals as there are free dyads.
"""

import ergmx
import numpy as np

import b2l_jax as b2l
from b2l_jax.inference.checks.aux_length import effect_of
from b2l_jax.inference.checks.convergence import effective_size
from b2l_jax.inference.posterior import Normal
from benchmarks import common, peer
from benchmarks.common import timed

NUM_CHAINS, BURN_IN, ITERATIONS = 16, 200, 400
NUM_RUNS, LONGEST = 600, 20


def num_dyads(panel: b2l.Panel) -> int:
    return (len(panel) - 1) * len(panel.nodes) * (len(panel.nodes) - 1) // 2


def shortest_length() -> int:
    """The fewest sweeps whose bias is within a match, from ergmx's own runs at posterior draws.

    A chain of `bergm` that could tell a widening of 15% from none would take hours for each length.
    """
    panel = common.senate()
    networks, dyads = peer.series(panel), num_dyads(panel)
    draws = np.hstack(list(b2l.fit(peer.MODEL, panel, progress=False).draws.values()))
    points = np.random.default_rng(0).permutation(draws)[:NUM_RUNS]
    runs = [peer.propose(networks, point, dyads, LONGEST, seed) for seed, point in enumerate(points)]
    effect = effect_of(np.stack(runs, 1) - peer.observed(networks), points, Normal.of(draws))
    shifts, widths = abs(effect.shift).max(1), effect.sd_ratio.max(1) - 1
    for length, shift, width in zip(effect.lengths, shifts, widths, strict=True):
        print(f"ergmx at {length} sweeps: worst mean {shift:.2f} sd, worst sd {width:.0%}", flush=True)
        if shift < common.MEAN_LIMIT and width < common.SD_LIMIT:
            return int(length)
    raise RuntimeError(f"no length up to {LONGEST // 2} sweeps matches; raise LONGEST")


def bergm_cost(aux_sweeps: int) -> float:
    panel, wanted = common.senate(), common.reference()
    networks = peer.series(panel)
    settings = {
        "prior_mean": [-1, 0, 0, 0] * 2,
        "prior_sigma": 25.0,
        "start": np.concatenate([wanted[name]["mean"] for name in peer.MODEL.formulas]),
        "nchains": NUM_CHAINS,
        "burn_in": BURN_IN,
        "main_iters": ITERATIONS,
        "aux_iters": aux_sweeps * num_dyads(panel),
        # Its default step, sd 0.05, is wider than the posterior's narrowest direction.
        "v_proposal": 1e-4,
        "gamma": 0.35,
        "triadic_weight": 0,
        "seed": 0,
    }
    fit, cost = timed(lambda: ergmx.bergm(networks, peer.FORMULA, **settings))
    size = np.median(effective_size(np.reshape(fit.draws, (NUM_CHAINS, ITERATIONS, -1))))
    kept = cost.cpu * ITERATIONS / (BURN_IN + ITERATIONS)
    print(f"ergmx.bergm: {kept:.0f} s CPU for a median ESS of {size:.0f}", flush=True)
    return kept * 400 / size


if __name__ == "__main__":
    common.need_shared()
    layers = {"interaction": str(peer.MODEL.formulas["interaction_formation"])}
    results = [common.cold_and_warm(common.senate_fit, layers, {"seed": seed}) for seed in range(3)]
    theirs = common.fresh(bergm_cost, common.fresh(shortest_length))
    for cache, own in zip(["cold", "warm"], zip(*results, strict=True), strict=True):
        print(*(f"b2l_jax, {cache}: {common.described(result)}" for result in own), sep="\n")
        ratios = [theirs / result["cost"].cpu for result in own]
        print(f"ergmx.bergm would take {theirs:.0f} s: {common.spread(ratios)} times as much")
