"""The CPU time for the Senate's interaction posterior, with means good to 0.05 sd, beside `ergmx.bergm`.

ergmx would take hours, so its cost is extrapolated: the time of an iteration at the full auxiliary length,
times the iterations that an effective sample of 400 takes in a chain with short auxiliary runs. Its
warm-up is not counted, and its chains start at the reference means.
"""

import ergmx
import numpy as np

from b2l_jax.inference.diagnostics import effective_size
from benchmarks import common, peer
from benchmarks.common import timed
from benchmarks.methods import SHORTEST

NUM_CHAINS = 16


def bergm_cost() -> float:
    panel, wanted = common.senate(), common.reference()
    networks = peer.series(panel)
    dyads = (len(panel) - 1) * len(panel.nodes) * (len(panel.nodes) - 1) // 2
    start = np.concatenate([wanted[name]["mean"] for name in peer.MODEL.formulas])

    def run(aux_sweeps: int, burn_in: int, iterations: int) -> tuple[np.ndarray, float]:
        settings = {"prior_mean": [-1, 0, 0, 0] * 2, "prior_sigma": 25.0, "triadic_weight": 0, "seed": 0}
        # Its default step, sd 0.05, is wider than the posterior's narrowest direction.
        settings |= {
            "start": start,
            "nchains": NUM_CHAINS,
            "aux_iters": aux_sweeps * dyads,
            "v_proposal": 1e-4,
            "gamma": 0.35,
        }
        fit, cost = timed(
            lambda: ergmx.bergm(networks, peer.FORMULA, burn_in=burn_in, main_iters=iterations, **settings)
        )
        return np.reshape(fit.draws, (NUM_CHAINS, iterations, -1)), cost.cpu

    aux_sweeps = max(SHORTEST[name] for name in peer.MODEL.formulas)
    each = (run(aux_sweeps, 0, 6)[1] - run(aux_sweeps, 0, 2)[1]) / (4 * NUM_CHAINS)
    draws, _ = run(1, 200, 400)
    needed = 400 * draws.shape[0] * draws.shape[1] / np.median(effective_size(draws))
    print(
        f"ergmx.bergm: {each:.3f} s an iteration at {aux_sweeps} sweeps, {needed:.0f} iterations", flush=True
    )
    return each * needed


if __name__ == "__main__":
    common.need_shared()
    layers = {"interaction": str(peer.MODEL.formulas["interaction_formation"])}
    results = [common.fresh(common.senate_fit, layers, {"seed": seed}) for seed in range(3)]
    for result in results:
        print("b2l_jax:", common.described(result), flush=True)
    theirs, ours = common.fresh(bergm_cost), [result["cost"].cpu for result in results]
    print(f"ergmx.bergm would take {theirs:.0f} s: {common.spread(theirs / np.array(ours))} times as much")
